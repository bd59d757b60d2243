"""Dividing typed text into words: those of a vocabulary first, and the rest by a rule.

The rule divides each stretch between spaces into units. A vocabulary's word may span several units
and the punctuation around them, or be a part of one. The best division is a shortest path.
"""

import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from kaldi_margin.data import characters
from kaldi_margin.data.characters import KINDS, has_turkic_i, is_spellable, plain
from kaldi_margin.data.word_index import WordIndex

_BRACKETS = str.maketrans("\uff3b\uff3d\uff5b\uff5d\uff1c\uff1e", "[]{}<>")
_NOTE = re.compile(
    r"\[(?:[^\[\]]|\[[^\[\]]*+\])++\]|\{[^{}]++\}|<[^\s<>]++>"
    r"|(?<![0-9A-Za-z])<[^\W\d][^<>]*+(?<!\s)>"  # not a comparison, as in a < b or c > d
)
# These match the codes of `KINDS`. Beyond those, n is of a number, K opens a note and k is in one.
_NUMBER, _DASH = re.compile(r"(?<!d)d++(?:[.:]d++)++"), re.compile("--+")
_UNIT = re.compile(r"n+|Kk*|[sh]m*|t[tmj]*|[amd](?:[amdj'-]*[amd])?")
_PUNCTUATION, _ORDINARY = "'-.:joip", ".o"
# In Thai, Lao, Khmer and Burmese, no word ends between these.
_BINDS_NEXT = re.compile("[\u0e40-\u0e44\u0ec0-\u0ec4\u17d2\u1039]")
_BINDS_BACK = re.compile("[\u0e30\u0e32\u0e33\u0e45\u0eb0\u0eb2\u0eb3]|.\u1037?[\u103a\u0e4c]")
_FRAGMENT = 3  # characters. A new word stays whole, unless known words leave very little of it.
_TURKIC = 0.1  # of the words have a Turkic i. In Turkish, about a third do.
_CACHED = 1 << 17


class Token(NamedTuple):
    word: str
    label: str  # as it was typed


class _Step(NamedTuple):
    start: int
    end: int
    word: str | None  # if the vocabulary has it
    unknown: int = 0  # its cost in characters that no known word covers
    is_word: bool = True  # or else punctuation that is dropped


class _Edge(NamedTuple):
    """The apostrophes at one end of a word."""

    is_quote: bool = False  # One was dropped there.
    may_be_quote: bool = False  # One was taken for a part of the word.


class _Found(NamedTuple):
    token: Token
    before: _Edge = _Edge()
    after: _Edge = _Edge()


class Tokenizer:
    """`letters` are never punctuation. `sample` shows the language, if no vocabulary does."""

    def __init__(
        self,
        vocabulary: Collection[str] = (),
        letters: Collection[str] = (),
        sample: Collection[str] = (),
    ) -> None:
        self._index = WordIndex(vocabulary)
        self._letters = letters
        self._declared = re.compile(characters.letter_pattern(letters), re.IGNORECASE)
        sample = vocabulary or sample
        self._is_turkic = sum(map(has_turkic_i, sample)) > _TURKIC * len(sample)
        small = (word for word in vocabulary if not word.isupper() and word.lower() != word.upper())
        self._is_upper = not any(map(is_spellable, small)) and any(
            word.isupper() and is_spellable(word) for word in vocabulary
        )
        self._divided: Callable[[str], list[_Found]] = functools.lru_cache(_CACHED)(self._divide)

    def __call__(self, text: str) -> list[str]:
        return [token.word for token in self.tokens(text)]

    def tokens(self, text: str) -> list[Token]:
        text = _NOTE.sub(self._joined, text.translate(_BRACKETS))
        return self._unquoted([found for part in text.split() for found in self._divided(part)])

    def entry(self, listed: str) -> str:
        """The one word that a line of a list of words names, whatever is within it."""
        kinds = self._kinds(listed := characters.visible(listed))
        start, end = len(kinds) - len(kinds.lstrip(_ORDINARY)), len(kinds.rstrip(_ORDINARY))
        bare = listed[start:end] or listed
        return self._index.find(listed) or self._index.find(bare) or self._normalized(bare)

    def _joined(self, note: re.Match[str]) -> str:
        """A note as one mark. In some alphabets, a word may begin with a bracket."""
        if self._index.find(note[0].split()[0]) and len(note[0].split()[0]) > 1:
            return note[0]
        return note[0][0] + "_".join(note[0][1:-1].split()) + note[0][-1]

    def _normalized(self, typed: str) -> str:
        word = plain(typed)
        is_turkic = self._is_turkic or has_turkic_i(word)
        word = "_".join(characters.lower(word, is_turkic).split())  # Some ligatures hold spaces.
        is_upper = self._is_upper and is_spellable(word, self._letters)
        return characters.upper(word, is_turkic) if is_upper else word

    def _kinds(self, part: str) -> str:
        kinds = list(part.translate(KINDS))
        for found in self._declared.finditer(part.translate(characters.PLAIN_SIGNS)):
            own = "".join(kinds[slice(*found.span())])
            kinds[slice(*found.span())] = re.sub("[^htm]", "a", own)
        for found in _NOTE.finditer(part):
            kinds[slice(*found.span())] = "K".ljust(len(found[0]), "k")
        numbered = _NUMBER.sub(lambda found: "n" * len(found[0]), "".join(kinds))
        return _DASH.sub(lambda found: "o" * len(found[0]), numbered)

    def _divide(self, part: str) -> list[_Found]:
        """The words of a stretch without spaces."""
        kinds = self._kinds(part := characters.visible(part))
        if kinds and not kinds.strip("amd"):  # Most are one word, and need no search.
            return [_Found(Token(self._index.find(part) or self._normalized(part), part))]
        units = list(_units(part, kinds))
        steps = _best_words(self._steps(part, kinds, units), len(part), {end for _, end in units})
        edges = [0, *(at for step in steps for at in (step.start, step.end)), len(part)]
        gaps = [kinds[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True)]
        found = []
        for at, (start, end, word, *_) in enumerate(steps):
            opens = "'" in (gaps[at][-1:] if at else gaps[0])
            closes = "'" in (gaps[at + 1][:1] if at + 1 < len(steps) else gaps[-1])
            found.append(
                _Found(
                    Token(word or self._normalized(part[start:end]), part[start:end]),
                    _Edge(opens and bool(word), kinds[start] == "'"),
                    _Edge(closes and bool(word), kinds[end - 1] == "'"),
                )
            )
        return found

    def _steps(self, part: str, kinds: str, units: Sequence[tuple[int, int]]) -> Iterator[_Step]:
        """All that a division may be made of, in the order of their starts."""
        ends, cuts = dict(units), list(_cuts(part, kinds, units))
        for at, (start, following) in enumerate(itertools.pairwise(cuts)):
            for end in (cuts[later] for later in range(at + 1, len(cuts))):
                if not self._index.may_begin(part[start:end]):
                    break
                word = self._index.find(part[start:end])
                if word and not self._takes_punctuation(part, kinds, start, end):
                    yield _Step(start, end, word)
            if start in ends:
                yield _Step(start, ends[start], None, ends[start] - start)
            if kinds[start] == "t":
                yield _Step(start, following, None, following - start + _FRAGMENT)
            elif kinds[start] in _PUNCTUATION:
                yield _Step(start, following, None, is_word=False)

    def _takes_punctuation(self, part: str, kinds: str, start: int, end: int) -> bool:
        """Whether a word such as A. or "QUOTE would take the sentence's own punctuation.

        It does so only if the word without it is known too.
        """
        if not kinds[start:end].strip(_PUNCTUATION):
            return True
        for edge, outside, rest in (
            (start, kinds[start - 1 : start], part[start + 1 : end]),
            (end - 1, kinds[end : end + 1], part[start : end - 1]),
        ):
            joins = kinds[edge] in _PUNCTUATION and outside in ("a", "m", "d", "n")
            # No full stop comes first, and the last point of U.S. is like the others.
            is_own = kinds[edge] == "." and (edge == 0 or part[edge] in rest.strip(part[edge]))
            if (joins or (kinds[edge] in _ORDINARY and not is_own)) and self._index.find(rest):
                return True
        return False

    def _unquoted(self, found: Sequence[_Found]) -> list[Token]:
        """An apostrophe that pairs with a quotation mark is one too, as in 'no more cats'."""
        tokens = [own.token for own in found]

        def peel(at: int | None, rest: slice) -> None:
            if at is not None and (word := self._index.find(label := tokens[at].label[rest])):
                tokens[at] = Token(word, label)

        is_open, opener, closer = False, None, None
        for at, (_, before, after) in enumerate(found):
            if before.is_quote:
                peel(closer, slice(-1))
                is_open, opener, closer = True, None, None
            elif before.may_be_quote and (closer is not None or not is_open):
                opener = at
            if after.is_quote:
                peel(None if opener is None else closer, slice(-1))  # It ended an earlier one.
                peel(opener, slice(1, None))
                is_open, opener, closer = False, None, None
            elif after.may_be_quote and is_open:
                closer = at
        peel(closer, slice(-1))
        return tokens


def _units(part: str, kinds: str) -> Iterator[tuple[int, int]]:
    """The start and the end of each word that the rule alone would make."""
    for unit in _UNIT.finditer(kinds):
        if unit[0][0] == "t":
            from icu4py.breakers import WordBreaker

            lengths = map(len, WordBreaker(part[slice(*unit.span())], "und"))
            yield from itertools.pairwise(itertools.accumulate(lengths, initial=unit.start()))
        else:
            yield unit.span()


def _cuts(part: str, kinds: str, units: Sequence[tuple[int, int]]) -> Iterator[int]:
    """Where a word may begin or end: between units, at hyphens, and between Thai's clusters."""
    inner = {at for start, end in units for at in range(start + 1, end)}
    for at in range(len(part) + 1):
        if at not in inner or "-" in kinds[at - 1 : at + 1]:
            yield at
        elif kinds[at] == "t" and not _BINDS_NEXT.match(part, at - 1):
            yield from () if _BINDS_BACK.match(part, at) else (at,)


def _best_words(steps: Iterator[_Step], length: int, unit_ends: Collection[int]) -> list[_Step]:
    """The path with the least that is unknown, then the fewest words, then the least dropped."""
    costs, last = {0: (0, 0, 0, 0)}, dict[int, _Step]()
    for step in (step for step in steps if step.start in costs):
        unknown, words, dropped, inner = costs[step.start]
        cost = (
            unknown + step.unknown,
            words + step.is_word,
            dropped + (not step.is_word),
            inner + (step.end not in unit_ends),
        )
        if step.end not in costs or cost < costs[step.end]:
            costs[step.end], last[step.end] = cost, step
    path: list[_Step] = []
    while length:
        step, length = last[length], last[length].start
        if path and not (step.word or path[-1].word) and step.is_word and step.end not in unit_ends:
            path[-1] = path[-1]._replace(start=step.start)  # Fragments of a unit are one word.
        elif step.is_word:
            path.append(step)
    return path[::-1]
