"""Pronunciation lexicons, as people have them."""

import logging
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.ledger import digested_as
from kaldi_margin._util.text import Line, read_lines
from kaldi_margin._util.types import PathLike
from kaldi_margin.formats.lang import SENTENCE_MARKS, composed

log = logging.getLogger(__name__)

Row = tuple[Line, list[str]]  # the word, any numbers, and the phones

NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_HASH = re.compile(r"\s#(?=\s|$)")
_ENCLOSED = re.compile(r"/.+/|\[.*\]")
_MARKS = frozenset('."%-|,;ˈˌ‿')  # of stress and of syllables
_MANY_PHONES = 1000  # Among so many, a phone that comes once is a slip.

Spelling = tuple[str, tuple[str, ...]]  # a word and its phones

START: Spelling = ("<s>", ())
END: Spelling = ("</s>", ())
_RESERVED = re.compile(r"<eps>|#[0-9]+")
_VARIANT = re.compile(r"(?<=.)\([0-9]+\)$")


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


@digested_as("Pronunciation")
class Pronunciation(NamedTuple):
    word: str
    phones: tuple[str, ...]
    cost: float = 0.0

    @property
    def spelling(self) -> Spelling:
        return self.word, self.phones


class Pauses(NamedTuple):
    """Silence beside a pronunciation, in the order of Kaldi's `lexiconp_silprob.txt`."""

    probability: float  # that silence follows
    after_silence: float = 1.0  # a factor on the pronunciation's probability there
    after_speech: float = 1.0


class Lexicon(NamedTuple):
    """Words keep their bytes, by which Kaldi looks them up. Phones are composed."""

    entries: list[Pronunciation]  # sorted
    pauses: Mapping[Spelling, Pauses]  # of the entries that have them
    lines: Mapping[Spelling, Line]  # empty for whole words


def whole_words(words: Iterable[str], source: object) -> Lexicon:
    """Each word is a phone of its own."""
    vocabulary = sorted(set(words) - set(SENTENCE_MARKS))
    for word in filter(_RESERVED.fullmatch, vocabulary):
        raise InputError(f"{source}: {word} is reserved, and cannot be a word")
    if not vocabulary:
        raise InputError(f"{source}: there are no words")
    return Lexicon([Pronunciation(word, (composed(word),)) for word in vocabulary], {}, {})


def read_lexicon(path: PathLike, *, is_addition: bool = False) -> Lexicon:
    """A lexicon of Kaldi, CMU or the Montreal Forced Aligner, or a bare list of words.

    In an addition to another lexicon, a phone that occurs only once is nothing odd.
    """
    rows = read_rows(path)
    if all(len(fields) == 1 for _, fields in rows):
        return whole_words((fields[0] for _, fields in rows), path)
    return _from_rows(rows, path, is_addition)


def read_word_list(path: PathLike) -> tuple[Lexicon, list[str]]:
    """An addition to a lexicon: the entries that have phones, and the words that have none."""
    rows = read_rows(path)
    full, bare = [row for row in rows if row[1][1:]], [row[1][0] for row in rows if not row[1][1:]]
    words = [entry.word for entry in whole_words(bare, path).entries] if bare or not full else []
    return _from_rows(full, path, True) if full else Lexicon([], {}, {}), words


def _from_rows(rows: Sequence[Row], path: PathLike, is_addition: bool) -> Lexicon:
    least, most = _count_numbers(Path(path).name, [fields[1:] for _, fields in rows])
    costs: dict[Spelling, float] = {}
    pauses: dict[Spelling, Pauses] = {}
    lines: dict[Spelling, Line] = {}
    repeated = []
    for line, (word, *fields) in rows:
        if word == "<eps>" and "".join(fields[-1:]).casefold() == "sil":
            continue  # It spells the silence between words, which is no word here.
        count = next(n for n in (most, 1, 0) if n <= least or (n <= most and _numbers(fields, n)))
        cost = _cost(line, "".join(fields[:1])) if count else 0.0
        beside = _pauses(line, fields[1:count]) if count > 1 else None
        phones = tuple(map(composed, fields[count:]))
        if not phones:
            raise line.error(f"{word} has no pronunciation")
        for symbol in filter(_RESERVED.fullmatch, [word, *phones]):
            raise line.error(f"{symbol} is reserved, and cannot be a word or a phone")
        if _is_fraction(phones[0]):
            raise line.error("expected one number after the word, or four, or none")
        spelling = (_VARIANT.sub("", word), phones)
        if spelling in costs:
            repeated.append(line.error(f"this pronunciation of {word} is there twice"))
        if word not in SENTENCE_MARKS and cost < costs.get(spelling, math.inf):
            costs[spelling], lines[spelling] = cost, line
            if beside:
                pauses[spelling] = beside
    if not costs:
        raise InputError(f"{path}: there are no words")
    if not is_addition:
        warn_of_odd_phones(lines)
    if repeated:
        log.warning("%s%s", repeated[0], f" ({len(repeated)} are like this)" * (len(repeated) > 1))
    return Lexicon(sorted(Pronunciation(*key, cost) for key, cost in costs.items()), pauses, lines)


def _is_fraction(text: str) -> bool:
    return bool(NUMBER.fullmatch(text)) and not text.isdigit()


def _numbers(fields: Sequence[str], count: int) -> bool:
    return len(fields) >= count and all(map(NUMBER.fullmatch, fields[:count]))


def _count_numbers(name: str, rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """The least and the most numbers that come before the phones of a line.

    Phones can be named by whole numbers, so only all lines together tell.
    """
    if name == "lexiconp_silprob.txt":
        return 4, 4
    if any(_numbers(row, 4) and any(map(_is_fraction, row[1:4])) for row in rows):
        return 0, 4
    firsts = ["".join(row[:1]) for row in rows]
    if set(firsts) == {"1"} or any(map(_is_fraction, firsts)):
        return int(name == "lexiconp.txt"), 1
    return 0, 0


def _number(text: str) -> float:
    return float(text) if NUMBER.fullmatch(text) and "," not in text else math.nan


def _cost(line: Line, text: str) -> float:
    if not 0 < _number(text) <= 1:
        raise line.error(f"expected a probability above 0 and up to 1, found {text!r}")
    return 0.0 - math.log(float(text))


def _pauses(line: Line, fields: Sequence[str]) -> Pauses | None:
    numbers = [*map(_number, fields)]
    if numbers == [0, 0, 0]:  # These hold the place of estimates.
        return None
    if len(numbers) < 3 or not (
        0 <= numbers[0] <= 1 and all(0 < n < math.inf for n in numbers[1:])
    ):
        raise line.error(
            f"expected a probability of silence and two factors above 0, found {' '.join(fields)!r}"
        )
    return Pauses(*numbers)


def disambiguators(lexicon: Sequence[Pronunciation]) -> list[int]:
    """For each entry, 0 or the N of the #N that parts it from its homophones and extensions."""
    uses = Counter(entry.phones for entry in lexicon)
    prefixes = {phones[:length] for phones in uses for length in range(1, len(phones))}
    given: Counter[tuple[str, ...]] = Counter()
    numbers = []
    for _, phones, _ in lexicon:
        given[phones] += uses[phones] > 1 or phones in prefixes
        numbers.append(given[phones])
    return numbers
