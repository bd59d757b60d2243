"""Guessing pronunciations from those of other words, by a joint-sequence model.

Bisani and Ney, Joint-Sequence Models for Grapheme-to-Phoneme Conversion. Here a graphone is one
letter with the phones that it stands for, which may be none.
"""

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.data.characters import is_spellable
from kaldi_margin.lang.letters import APOSTROPHE, Phones, base_letter, letters_of
from kaldi_margin.lang.ngrams import END, MARKS, estimate

Graphone = tuple[str, Phones]

_ORDER, _BEAM, _EM_ITERATIONS = 7, 16, 10
_MOST_ENTRIES, _WORDS_AT_ONCE = 60_000, 500


class Guesser:
    def __init__(
        self, lexicon: Iterable[tuple[str, Phones]], declared: Collection[str] = ()
    ) -> None:
        self._declared = declared
        spellable = ((word, phones) for word, phones in lexicon if is_spellable(word, declared))
        pairs = sorted({(letters_of(word, declared), phones) for word, phones in spellable})
        pairs = pairs[:: math.ceil(len(pairs) / _MOST_ENTRIES) or 1]
        self._graphones: list[Graphone] = []
        self._of_letter: dict[str, list[int]] = {}
        if not (aligned := _align(pairs) if pairs else []):
            return
        named = {repr(graphone): graphone for word in aligned for graphone in word}
        self._model = estimate(([*map(repr, word)] for word in aligned), _ORDER)
        self._graphones = [named.get(name, ("", ())) for name in self._model.vocabulary]
        for number, (letter, _) in list(enumerate(self._graphones))[len(MARKS) :]:
            self._of_letter.setdefault(letter, []).append(number)

    def __call__(self, words: Iterable[str]) -> dict[str, Phones]:
        """The likeliest phones of each word whose letters the lexicon has."""
        spelled = {w: letters for w in words if (letters := self._known(w))}
        guesses: dict[str, Phones] = {}
        by_length = sorted(spelled, key=lambda word: (len(spelled[word]), word))
        for _, group in itertools.groupby(by_length, lambda word: len(spelled[word])):
            while batch := list(itertools.islice(group, _WORDS_AT_ONCE)):
                guesses |= dict(zip(batch, self._search([spelled[w] for w in batch]), strict=True))
        return {word: guesses[word] for word in sorted(guesses) if guesses[word]}

    def _known(self, word: str) -> Sequence[str]:
        """Its letters, without the accents and apostrophes that the lexicon never has."""
        known, declared = self._of_letter, self._declared
        letters = [x if x in known else base_letter(x) for x in letters_of(word, declared)]
        letters = [x for x in letters if x in known or x in declared or x != APOSTROPHE]
        return letters if is_spellable(word, declared) and all(x in known for x in letters) else ()

    def _search(self, words: Sequence[Sequence[str]]) -> list[Phones]:
        """A beam search of words of one length, all in step. Each row is a hypothesis."""
        owners, scores = np.arange(len(words)), np.zeros(len(words))
        paths, states = np.zeros((len(words), 0), np.int64), self._model.start(len(words))
        for letters in zip(*words, strict=True):
            choices = [self._of_letter[letters[owner]] for owner in owners.tolist()]
            rows = np.repeat(np.arange(len(owners)), [*map(len, choices)])
            graphones = np.fromiter(itertools.chain(*choices), np.int64)
            logs, states = self._model.advance(states[rows], graphones)
            owners, scores = owners[rows], scores[rows] + logs
            ranked = np.lexsort((-scores, owners))
            best = ranked[np.arange(len(ranked)) - np.searchsorted(owners, owners[ranked]) < _BEAM]
            owners, scores, states = owners[best], scores[best], states[best]
            paths = np.column_stack([paths[rows[best]], graphones[best]])
        scores += self._model.advance(states, np.full(len(owners), END))[0]
        # Several paths may give the same phones.
        chances = [defaultdict[Phones, float](float) for _ in words]
        for owner, path, chance in zip(owners, paths.tolist(), np.exp(scores), strict=True):
            phones = tuple(phone for number in path for phone in self._graphones[number][1])
            chances[owner][phones] += chance * bool(phones)
        return [max(own, key=own.__getitem__) for own in chances]


def _align(pairs: Sequence[tuple[Phones, Phones]]) -> list[list[Graphone]]:
    """Each word as graphones, by EM on their unigram. One with too many phones is left out."""
    most = 1 + math.ceil(statistics.median(len(phones) / len(word) for word, phones in pairs))
    if not (pairs := [(word, phones) for word, phones in pairs if len(phones) <= most * len(word)]):
        return []
    tables, graphones = _graphone_tables(pairs, most)
    # Left to itself, EM would rather have few, long graphones.
    prior = np.array([1.0 if len(phones) == 1 else 0.2 for _, phones in graphones])
    weights = prior
    for _ in range(_EM_ITERATIONS):
        counts = np.full(len(graphones), 1e-9)
        for table in tables:
            _count_graphones(table, weights, counts)
        weights = prior * counts / counts.mean()
    return [[graphones[n] for n in _best_graphones(table, np.log(weights))] for table in tables]


def _graphone_tables(
    pairs: Sequence[tuple[Phones, Phones]], most: int
) -> tuple[list[Array], list[Graphone]]:
    """A table for each word, and the graphones by their numbers.

    The graphone that gives letter i the k phones from j on is at [i, j, k].
    """
    letters = sorted({letter for word, _ in pairs for letter in word})
    letter_ids = {letter: number for number, letter in enumerate(letters)}
    chunk_ids, codes = defaultdict[Phones, int](itertools.count().__next__), []
    for word, phones in pairs:
        starts, lengths = range(len(phones) + 1), range(most + 1)
        own = np.array([[chunk_ids[phones[j : j + k]] for k in lengths] for j in starts])
        codes.append(np.add.outer([letter_ids[letter] for letter in word], len(letters) * own))
    used, numbers = np.unique(np.concatenate([own.ravel() for own in codes]), return_inverse=True)
    parts = np.split(numbers.astype(np.int32), np.cumsum([own.size for own in codes])[:-1])
    chunks = list(chunk_ids)
    graphones = [(letters[n % len(letters)], chunks[n // len(letters)]) for n in used.tolist()]
    return [part.reshape(own.shape) for part, own in zip(parts, codes, strict=True)], graphones


@kernel
def _count_graphones(table: Array, weights: Array, counts: Array) -> None:
    # table [letters, phones + 1, most + 1]; weights, counts [graphones]
    letters, ends, lengths = table.shape
    before, after = np.zeros((letters + 1, ends)), np.zeros((letters + 1, ends))
    before[0, 0] = after[letters, ends - 1] = 1
    for i in range(letters):
        for j in range(ends):
            for k in range(min(lengths, ends - j)):
                before[i + 1, j + k] += before[i, j] * weights[table[i, j, k]]
    total = before[letters, ends - 1]
    for i in range(letters - 1, -1, -1):
        for j in range(ends):
            for k in range(min(lengths, ends - j)):
                rest = weights[table[i, j, k]] * after[i + 1, j + k]
                after[i, j] += rest
                if 0 < total < np.inf:
                    counts[table[i, j, k]] += before[i, j] * rest / total


@kernel
def _best_graphones(table: Array, log_weights: Array) -> Array:
    # table [letters, phones + 1, most + 1]; log_weights [graphones]
    letters, ends, lengths = table.shape
    best, taken = np.full((letters + 1, ends), -np.inf), np.zeros((letters + 1, ends), np.int64)
    best[0, 0] = 0
    for i in range(letters):
        for j in range(ends):
            for k in range(min(lengths, ends - j)):
                score = best[i, j] + log_weights[table[i, j, k]]
                # Equal paths, as through a doubled letter, must be settled the same way each time.
                if score > best[i + 1, j + k] + 1e-9:
                    best[i + 1, j + k], taken[i + 1, j + k] = score, k
    path, j = np.empty(letters, np.int32), ends - 1
    for i in range(letters - 1, -1, -1):
        k = taken[i + 1, j]
        j -= k
        path[i] = table[i, j, k]
    return path
