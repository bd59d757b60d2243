"""Dividing a lexicon's lines into fields, so that nothing becomes a word or a phone unnoticed."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from kaldi_margin._util.text import Line, read_lines
from kaldi_margin._util.types import PathLike

log = logging.getLogger(__name__)

Row = tuple[Line, list[str]]  # the word, any numbers, and the phones

NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_HASH = re.compile(r"\s#(?=\s|$)")
_ENCLOSED = re.compile(r"/.+/|\[.*\]")
_MARKS = frozenset('."%-|,;ˈˌ‿')  # of stress and of syllables
_MANY_PHONES = 1000  # Among so many, a phone that comes once is a slip.


def read_rows(path: PathLike) -> list[Row]:
    """Each line without its comment. Those whose word has a space are left out, with a warning."""
    lines = [line for line in read_lines(path) if not line.text.startswith((";;;", "## "))]
    texts = [_HASH.split(line.text)[0].strip() for line in lines]
    _check_layout(lines, texts)
    has_tabs = sum("\t" in text for text in texts) > len(texts) / 2
    heads = [_head(text, has_tabs) for text in texts]
    phones = {p for text, head in zip(texts, heads, strict=True) for p in text[len(head) :].split()}
    rows, spaced, joined = [], [], []
    for line, text, head in zip(lines, texts, heads, strict=True):
        parts = head.split()[1:]
        if not all(NUMBER.fullmatch(p) or (p in phones and not has_tabs) for p in parts):
            spaced.append(line)
            continue
        rest = _after_joints(line.text, phones)
        joined += [line] * bool(rest)
        rows.append((line, [*text.split(), *rest]))
    _warn(spaced, "the word has a space in it, so it is left out; join its parts with _")
    _warn(joined, "phones follow the #, so it is taken for a joint in the word, and dropped")
    return rows


def _head(text: str, has_tabs: bool) -> str:
    """What stands where the word should: before the first tab, or the first plain space."""
    head = re.split("\t" if has_tabs and "\t" in text else "[ \t]", text, maxsplit=1)[0]
    return text.split()[0] if head == text else head


def _after_joints(text: str, phones: Collection[str]) -> list[str]:
    """The phones that follow a lone #, if that marks a compound's joint and not a comment."""
    rest = " ".join(_HASH.split(text)[1:]).split()
    return rest if 2 * sum(field in phones for field in rest) > len(rest) else []


def _check_layout(lines: Sequence[Line], texts: Sequence[str]) -> None:
    """Refuse columns that Kaldi's lexicons do not have."""
    separated, enclosed = [], []
    for line, text in zip(lines, texts, strict=True):
        word, *fields = text.split()
        columns = [c.split() for c in text.split("\t")[1:] if c.strip()]
        columns = [column for column in columns if not all(map(NUMBER.fullmatch, column))]
        if len(columns) > 1 and any(len(column) > 1 for column in columns):
            raise line.error(
                "several columns follow the word, and it is not clear which are its phones; keep "
                "the word and one pronunciation on a line"
            )
        if re.search(r"\w\"?[,;|]", word):
            separated.append(line)
        if fields and (_ENCLOSED.fullmatch(fields[0]) or _ENCLOSED.fullmatch(" ".join(fields))):
            enclosed.append(line)
    for found, cause in (
        (separated, "put a space or a tab between the word and its phones, not punctuation"),
        (enclosed, "remove the slashes or brackets after the word, and put spaces between phones"),
    ):
        if len(found) > len(lines) / 2:
            raise found[0].error(cause)


def warn_of_odd_phones(lines: Mapping[tuple[str, tuple[str, ...]], Line]) -> None:
    """Name the symbols that are taken for phones, but look like something else."""
    uses = Counter(phone for _, phones in lines for phone in phones)
    longest = max((len(phone) for phone, count in uses.items() if count > 1), default=99)
    is_large = uses.total() >= _MANY_PHONES
    rare = {p for p, n in uses.items() if n == 1 and (is_large or len(p) > max(longest, 3))}
    for odd, cause in (
        (_MARKS, "{} is taken for a phone; remove it if it marks stress or a syllable"),
        (rare, "{} is taken for a phone, but no other word has it"),
    ):
        # A word of one phone, such as a noise, may well have a phone of its own.
        found = [
            (line, phone)
            for (_, phones), line in lines.items()
            for phone in sorted(odd & set(phones))[:1]
            if len(phones) > 1
        ]
        if found:
            _warn([line for line, _ in found], cause.format(found[0][1]))


def _warn(lines: Sequence[Line], cause: str) -> None:
    if lines:
        count = f" ({len(lines)} lines are like this)" * (len(lines) > 1)
        log.warning("%s%s", lines[0].error(cause), count)
