"""Typed transcripts as a directory's words, by the rule in docs/reference/data.md.

A directory's file `normalization` says whether its words have been through the rule, and which
letters were declared. A data directory's file `typed` has its transcripts from before the rule.
"""

import contextlib
import dataclasses
import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from kaldi_margin._util.errors import InputError, Skip, check_skips
from kaldi_margin._util.files import remove, write_lines
from kaldi_margin._util.text import read_keyed
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.characters import KINDS
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.tokenizer import Tokenizer
from kaldi_margin.formats.lang import CONTINUES, SENTENCE_MARKS, Lang, Strings, composed

log = logging.getLogger(__name__)

FILE, _TYPED = "normalization", "typed"
_NORMALIZED = {"true": True, "false": False, "unknown": None}
_STRAY_BRACKET = re.compile(r"[\[\]{}\u3010\u3011()\uff08\uff09]|<(?=[^\W\d])")
_RULE = Tokenizer()


_MAX_MISCASED = 0.02


def normalize(text: str) -> list[str]:
    """The words of a text by the rule alone: in lower case, composed, and without punctuation."""
    return _RULE(text)


def _read(directory: Path) -> tuple[bool | None, list[str]]:
    if not (path := directory / FILE).exists():
        return None, []
    fields = {key: line.text for key, line in read_keyed(path, empty_ok=True).items()}
    if fields == {"none": ""}:
        return False, []
    if fields.get("version") not in ("1", "2") or (
        (normalized := fields.get("normalized", "true")) not in _NORMALIZED
    ):
        raise InputError(f"{path}: written by a newer kaldi-margin, or damaged; upgrade this one")
    return _NORMALIZED[normalized], fields.get("letters", "").split()


def read_normalization(directory: Path) -> bool | None:
    """Whether a directory's words are normalized. None if it does not say."""
    return _read(directory)[0]


def read_letters(directory: Path) -> list[str]:
    """The further letters and digraphs that were declared for a directory's words."""
    return _read(directory)[1]


def write_normalization(
    directory: Path, is_normalized: bool | None, letters: Sequence[str] = ()
) -> None:
    if is_normalized is None and not letters:
        remove(directory / FILE)
        return
    (normalized,) = (name for name, value in _NORMALIZED.items() if value is is_normalized)
    declared = [" ".join(["letters", *letters])] if letters else []
    write_lines(directory / FILE, ["version 2", f"normalized {normalized}", *declared])


def write_typed(directory: Path, typed: Mapping[str, str]) -> None:
    """Keep what a data directory's `text` has lost, for the lexicons that it will meet."""
    write_normalization(directory, True if typed else None)
    if typed:
        write_lines(directory / _TYPED, (" ".join([k, *text.split()]) for k, text in typed.items()))
    else:
        remove(directory / _TYPED)


def read_typed(directory: Path, texts: Mapping[str, str]) -> dict[str, str]:
    """The typed form of the lines of a data directory's `text`. An edited line is its own."""
    if not read_normalization(directory):
        return {}
    kept = read_keyed(path, empty_ok=True) if (path := directory / _TYPED).exists() else {}
    return {
        key: kept[key].text if key in kept and normalize(kept[key].text) == text.split() else text
        for key, text in texts.items()
    }


def as_typed(data: DataSet) -> DataSet:
    """With any typed transcripts only divided at their spaces."""
    if not data.typed:
        return data
    transcripts = {key: text.split() for key, text in data.typed.items()}
    return dataclasses.replace(data, transcripts=transcripts, typed={})


def spelled_for(data: DataSet, vocabulary: Collection[str], directory: Path) -> DataSet:
    """With any typed transcripts in the words of a lang directory or a graph's directory."""
    if not data.typed or read_normalization(directory) is False:
        return as_typed(data)
    tokenizer = Tokenizer(vocabulary, read_letters(directory))
    transcripts = {key: tokenizer(text) for key, text in data.typed.items()}
    return dataclasses.replace(data, transcripts=transcripts)


def own_spellings(data: DataSet, lang: Lang) -> dict[str, list[str]]:
    """Each transcript's words, one for each that is aligned, as the user wrote them."""
    if data.typed and read_normalization(lang.path) is not False:
        tokenizer = Tokenizer(lang.words.ids, read_letters(lang.path))
        report_doubts(data, tokenizer)
        return {
            key: [label for word, label in tokenizer.tokens(text) if word not in SENTENCE_MARKS]
            for key, text in data.typed.items()
        }
    transcripts = as_typed(data).transcripts
    return {k: [w for w in words if w not in SENTENCE_MARKS] for k, words in transcripts.items()}


def encode_transcripts(data: DataSet, lang: Lang) -> Strings:
    data = spelled_for(data, lang.words.ids, lang.path)
    if not data.transcripts:
        raise InputError(
            f"{data.name}: there are no transcripts (a file named text, or supervisions with text)"
        )
    check_vocabulary(data, lang.word_table, lang.words.path, lang.max_unknown)
    strings, skipped = {}, {}
    for key in data.speakers:
        try:
            if (words := data.transcripts.get(key)) is None or {*words} <= {*SENTENCE_MARKS}:
                raise Skip("no transcript" if words is None else "an empty transcript")
            strings[key] = lang.word_ids(words)
        except Skip as skip:
            skipped[key] = str(skip)
    if not strings:
        check_skips(skipped, len(skipped), data.name, 1.0)
    return Strings(strings, skipped)


def report_doubts(data: DataSet, tokenizer: Tokenizer = _RULE) -> None:
    """Say where the typed transcripts could have been divided otherwise."""
    texts = {key: data.typed[key] for key in data.speakers if key in data.typed}
    if any("t" in text.translate(KINDS) for text in texts.values()):
        log.info(
            "%s: the script has no spaces between words, so it is divided by the known words, and "
            "else by ICU's dictionaries",
            data.name,
        )

    def has_stray_bracket(text: str) -> bool:
        if not (found := len(_STRAY_BRACKET.findall(text))):
            return False
        labels = (label for _, label in tokenizer.tokens(text))
        return found > sum(len(_STRAY_BRACKET.findall(label)) for label in labels)

    if stray := [key for key, text in texts.items() if has_stray_bracket(text)]:
        log.warning(
            "%s: words in parentheses, or beside a bracket that has no partner, are taken for "
            "speech (%d transcripts are like this). Write a note as [door slams]",
            *(data.origins.get(stray[0], data.name), len(stray)),
        )


def check_vocabulary(
    data: DataSet,
    known: Mapping[str, int],
    table: PathLike,
    max_unknown: float,
    *,
    refuse: bool = True,
) -> None:
    """Warn of a few words that are not in the table, and `refuse` many."""
    if any(word.startswith(CONTINUES) for word in known):  # They make any word.
        return
    total = sum(len(data.transcripts.get(key, ())) for key in data.speakers)
    forms = {*known, *map(composed, known), *SENTENCE_MARKS}
    unknown = [
        (key, word)
        for key in data.speakers
        for word in data.transcripts.get(key, ())
        if word not in forms and composed(word) not in forms
    ]
    if not unknown:
        return
    folded = {composed(word).casefold(): word for word in known}
    miscased = [(key, word) for key, word in unknown if composed(word).casefold() in folded]
    for words, limit in ((miscased, _MAX_MISCASED), (unknown, max_unknown)):
        if not words:
            continue
        key, word = words[0]
        message = f"{data.origins.get(key, data.name)}: {key}: {word!r} is not in {table}"
        if words is miscased:
            message += f", which has {folded[composed(word).casefold()]!r}: the letter case differs"
        message += f" ({len(words)} of {total} words are like this)"
        if refuse and len(words) > limit * total:
            raise InputError(message)
        log.warning("%s", message, extra={"unknown_words": tuple(words)})


@contextlib.contextmanager
def warning_once_of_unknown_words() -> Iterator[None]:
    """For a command of many steps, each of which would find the same words missing."""
    seen = set()

    def is_new(record: logging.LogRecord) -> bool:
        words = getattr(record, "unknown_words", None)
        is_repeat = words is not None and words in seen
        seen.add(words)
        return not is_repeat

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
