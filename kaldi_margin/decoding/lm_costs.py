"""The cost of each next word, under a graph's grammar and under an ARPA model."""

import functools
import math
import unicodedata
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin.formats.lang import SENTENCE_MARKS, Symbols, composed
from kaldi_margin.lang.fst import read_arrays
from kaldi_margin.lang.grammar import read_arpa

END_OF_SENTENCE = -1
_UNKNOWN = ("<unk>", "<UNK>")


class WordCosts(Protocol):
    start: Hashable

    def step(self, state: Any, word: int) -> tuple[Hashable, float]:
        """The state after a word, and its cost. That is infinite if the word cannot follow."""


# Each state of the grammar that a string may be in, with its cost above that of the best.
_States = tuple[tuple[int, float], ...]


class GrammarCosts:
    """A graph lets a path back off even where it need not, so a string costs what its best does."""

    def __init__(self, path: Path) -> None:
        start, self._finals, sources, self._targets, _, words, self._costs = read_arrays(path)
        self._arcs = np.argsort(sources, kind="stable")
        self._first = np.searchsorted(sources[self._arcs], np.arange(len(self._finals) + 1))
        self._words, self._path = words, path
        self._leaving = functools.cache(self._arcs_by_word)
        self.start: Hashable = self._closure({start: 0.0})

    def _arcs_by_word(self, state: int) -> dict[int, list[tuple[int, float]]]:
        own = self._arcs[self._first[state] : self._first[state + 1]]
        arcs: dict[int, list[tuple[int, float]]] = {}
        columns = (column[own].tolist() for column in (self._words, self._targets, self._costs))
        for word, target, cost in zip(*columns, strict=True):
            arcs.setdefault(word, []).append((target, cost))
        return arcs

    def _closure(self, costs: dict[int, float]) -> _States:
        pending = [(state, 0) for state in costs]
        while pending:
            state, depth = pending.pop()
            if depth > len(self._finals):
                raise InputError(f"{self._path} has a loop without words")
            for target, cost in self._leaving(state).get(0, ()):
                if costs[state] + cost < costs.get(target, math.inf):
                    costs[target] = costs[state] + cost
                    pending.append((target, depth + 1))
        return tuple(sorted((state, round(cost, 4)) for state, cost in costs.items()))

    def step(self, state: _States, word: int) -> tuple[Hashable, float]:
        if word == END_OF_SENTENCE:
            return (), min(cost + float(self._finals[own]) for own, cost in state)
        reached: dict[int, float] = {}
        for own, before in state:
            for target, cost in self._leaving(own).get(word, ()):
                reached[target] = min(before + cost, reached.get(target, math.inf))
        best = min(reached.values(), default=math.inf)
        return self._closure({target: cost - best for target, cost in reached.items()}), best


class ArpaCosts:
    """Only what concerns the words `used` is kept. A word that the model lacks is its <unk>."""

    def __init__(self, path: Path, words: Symbols, used: Collection[int]) -> None:
        names = dict(zip(used, words.spell(used), strict=True))
        forms = {unicodedata.normalize(f, w) for w in names.values() for f in ("NFC", "NFD")}
        self._orders = read_arpa(path, {*forms, *names.values(), *SENTENCE_MARKS, *_UNKNOWN})
        theirs = {composed(word): word for (word,) in self._orders[0]}
        unknown = next((word for word in _UNKNOWN if word in theirs), None)
        self.unknown = sorted(word for word in names.values() if composed(word) not in theirs)
        self._names = {n: theirs.get(composed(word), unknown) for n, word in names.items()}
        self._names[END_OF_SENTENCE] = SENTENCE_MARKS[1]
        self.start: Hashable = SENTENCE_MARKS[:1][: len(self._orders) - 1]

    def step(self, state: tuple[str, ...], word: int) -> tuple[Hashable, float]:
        if (name := self._names[word]) is None:
            return (), math.inf
        score = 0.0
        while (ngram := (*state, name)) not in self._orders[len(state)]:
            score += self._orders[len(state) - 1].get(state, (0.0, 0.0))[1]
            state = state[1:]
        score += self._orders[len(state)][ngram][0]
        history = ngram[len(ngram) == len(self._orders) :]
        while history and history not in self._orders[len(history) - 1]:
            history = history[1:]
        return history, -score * math.log(10)
