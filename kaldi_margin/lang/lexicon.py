"""Pronunciation lexicons, as people have them."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.text import Line
from kaldi_margin._util.types import PathLike
from kaldi_margin.formats.lang import SENTENCE_MARKS, composed
from kaldi_margin.lang.lexicon_lines import NUMBER, Row, read_rows, warn_of_odd_phones

log = logging.getLogger(__name__)

Spelling = tuple[str, tuple[str, ...]]  # a word and its phones

START: Spelling = ("<s>", ())
END: Spelling = ("</s>", ())
_RESERVED = re.compile(r"<eps>|#[0-9]+")
_VARIANT = re.compile(r"(?<=.)\([0-9]+\)$")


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
