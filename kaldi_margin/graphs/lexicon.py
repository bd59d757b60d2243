"""Pronunciation lexicons, as people have them."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.text import Line, read_lines
from kaldi_margin.base.types import PathLike
from kaldi_margin.kaldi.lang import composed

log = logging.getLogger(__name__)

SENTENCE_MARKS = ("<s>", "</s>")
_RESERVED = re.compile(r"<eps>|#[0-9]+")
_VARIANT = re.compile(r"(?<=.)\([0-9]+\)$")
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


class Pronunciation(NamedTuple):
    word: str
    phones: tuple[str, ...]
    cost: float = 0.0


def whole_words(words: Iterable[str], source: object) -> list[Pronunciation]:
    """Each word is a phone of its own."""
    vocabulary = sorted({composed(word) for word in words} - set(SENTENCE_MARKS))
    for word in filter(_RESERVED.fullmatch, vocabulary):
        raise InputError(f"{source}: {word} is reserved, and cannot be a word")
    if not vocabulary:
        raise InputError(f"{source}: there are no words")
    return [Pronunciation(word, (word,)) for word in vocabulary]


def read_lexicon(path: PathLike) -> list[Pronunciation]:
    """`lexicon.txt`, `lexiconp.txt`, a CMU dictionary, or a bare list of words. Sorted."""
    rows = [
        (line, composed(re.sub(r"\s#(\s.*)?$", "", line.text)).split())
        for line in read_lines(path)
        if not line.text.startswith((";;;", "## "))
    ]
    if all(len(fields) == 1 for _, fields in rows):
        return whole_words((fields[0] for _, fields in rows), path)
    # Phones can be named by whole numbers, so only all lines together tell.
    seconds = [(line, "".join(fields[1:2])) for line, fields in rows]
    weighted = all(second == "1" for _, second in seconds) or any(
        _NUMBER.fullmatch(second) and not second.isdigit() for _, second in seconds
    )
    entries: dict[tuple[str, tuple[str, ...]], float] = {}
    for line, (word, *phones) in rows:
        cost = _cost(line, phones.pop(0) if phones else "") if weighted else 0.0
        if not phones:
            raise line.error(f"{word} has no pronunciation")
        for symbol in filter(_RESERVED.fullmatch, [word, *phones]):
            raise line.error(f"{symbol} is reserved, and cannot be a word or a phone")
        if _NUMBER.fullmatch(phones[0]) and not phones[0].isdigit():
            raise line.error("more than one number follows the word; only lexiconp.txt's is read")
        entry = (_VARIANT.sub("", word), tuple(phones))
        if entry in entries:
            log.warning("%s", line.error(f"this pronunciation of {word} is there twice"))
        if word not in SENTENCE_MARKS:
            entries[entry] = min(cost, entries.get(entry, math.inf))
    if not entries:
        raise InputError(f"{path}: there are no words")
    return sorted(Pronunciation(*entry, cost) for entry, cost in entries.items())


def _cost(line: Line, text: str) -> float:
    if not _NUMBER.fullmatch(text) or "," in text or not 0 < float(text) <= 1:
        raise line.error(f"expected a probability above 0 and up to 1, found {text!r}")
    return 0.0 - math.log(float(text))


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
