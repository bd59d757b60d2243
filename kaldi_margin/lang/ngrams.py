"""Back-off n-gram models as arrays, and their estimation.

Chen and Goodman, An Empirical Study of Smoothing Techniques for Language Modeling. The details are
those of Heafield, Pouzyrevsky, Clark and Koehn, Scalable Modified Kneser-Ney Language Model
Estimation.
"""

import contextlib
import gzip
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from kaldi_margin._util.files import replacing
from kaldi_margin._util.types import Array, PathLike

UNKNOWN, START, END = range(3)
MARKS = ("<unk>", "<s>", "</s>")
_LINES = 200_000  # that are formatted at once

# For counts of 0, 1, 2 and more, where a text is too small or too regular to give its own.
_FALLBACK_DISCOUNTS = np.array([0.0, 0.5, 1.0, 1.5])


@dataclass(frozen=True)
class Order:
    """The n-grams of one length, sorted by history and then by word. Each array is [n-grams]."""

    histories: Array  # The number of the n-gram without its last word, in the order below.
    words: Array  # the last
    suffixes: Array  # The number of the n-gram without its first word.
    counts: Array  # in the text
    probabilities: Array  # of the word after the history
    back_offs: Array  # the weight of the order below, where this n-gram is the history


class Perplexity(NamedTuple):
    value: float  # over the known words and the ends of sentences
    words: int
    unknown: int


def join_sentences(sentences: Iterator[Sequence[int]]) -> Array:
    """[tokens]: the sentences' word numbers, each between START and END."""
    return np.fromiter((n for words in sentences for n in (START, *words, END)), np.int32)


@dataclass(frozen=True)
class NgramModel:
    vocabulary: Sequence[str]  # It begins with MARKS. Word i is unigram i.
    orders: Sequence[Order]

    @property
    def size(self) -> int:
        return sum(len(order.words) for order in self.orders)

    def log_probabilities(self, tokens: Array) -> Array:
        """[tokens]: the natural log of each one's probability, for `join_sentences`."""
        found, logs = tokens.astype(np.int64), np.log(self.orders[0].probabilities[tokens])
        for n in range(1, len(self.orders)):
            found = self._extend(n, np.where(tokens == START, -1, np.roll(found, 1)), tokens, logs)
        return logs

    def start(self, count: int) -> Array:
        """The states of so many sentences at their start, as `advance` takes them."""
        states = np.full((count, len(self.orders)), -1, np.int64)
        states[:, 0] = START
        return states

    def advance(self, states: Array, words: Array) -> tuple[Array, Array]:
        """The log probability of each sentence's next word, [sentences], and the states after it.

        A state, [orders], has the n-gram of each length that ends the sentence so far, or -1.
        """
        logs = np.log(self.orders[0].probabilities[words])
        found = [self._extend(n, states[:, n - 1], words, logs) for n in range(1, len(self.orders))]
        return logs, np.column_stack([words, *found])

    @cached_property
    def _keys(self) -> list[Array]:
        size = np.int64(len(self.vocabulary))
        return [np.r_[order.histories * size + order.words, 2**62] for order in self.orders]

    def _extend(self, n: int, histories: Array, words: Array, logs: Array) -> Array:
        """The n-grams of order n that these make, or -1. `logs` becomes that order's estimate."""
        wanted = histories * len(self.vocabulary) + words
        places = np.searchsorted(self._keys[n], wanted)
        found = np.where(self._keys[n][places] == wanted, places, -1)
        logs[histories >= 0] += np.log(self.orders[n - 1].back_offs[histories[histories >= 0]])
        logs[found >= 0] = np.log(self.orders[n].probabilities[found[found >= 0]])
        return found

    def perplexity(self, sentences: Sequence[Sequence[str]]) -> Perplexity:
        ids = {word: number for number, word in enumerate(self.vocabulary)}
        spoken = ([ids.get(w, UNKNOWN) for w in words if w not in MARKS[1:]] for words in sentences)
        tokens = join_sentences(spoken)
        logs = self.log_probabilities(tokens)[(tokens != UNKNOWN) & (tokens != START)]
        words, unknown = len(tokens) - 2 * len(sentences), int((tokens == UNKNOWN).sum())
        return Perplexity(math.exp(-logs.mean()), words, unknown)

    def pruned(self, size: int) -> "NgramModel":
        """With at most `size` n-grams, or just the unigrams: those that the text would miss most.

        Seymore and Rosenfeld, Scalable Backoff Language Models.
        """
        if self.size <= size:
            return self
        losses = [np.full(len(self.vocabulary), np.inf)]
        for below, order in zip(self.orders, self.orders[1:], strict=False):
            backed_off = below.back_offs[order.histories] * below.probabilities[order.suffixes]
            losses.append(order.counts * np.log(order.probabilities / backed_off))
        # An n-gram that stays needs its history and its suffix.
        for n in range(len(losses) - 1, 0, -1):
            for parts in (self.orders[n].histories, self.orders[n].suffixes):
                np.maximum.at(losses[n - 1], parts, losses[n])
        everything = np.concatenate(losses)
        bound = np.partition(everything, -size - 1)[-size - 1]
        return self._only([(loss > bound) | np.isinf(loss) for loss in losses])

    def _only(self, kept: Sequence[Array]) -> "NgramModel":
        """With the n-grams that are marked in each order, and back-offs that make it sum to 1."""
        orders = [self.orders[0]]
        for order, own, of_below in zip(self.orders[1:], kept[1:], kept, strict=False):
            below, numbers = orders[-1], np.cumsum(of_below) - 1
            order = Order(**{name: array[own] for name, array in vars(order).items()})
            histories, suffixes = numbers[order.histories], numbers[order.suffixes]
            left, left_below = (
                np.maximum(1 - np.bincount(histories, taken, len(below.words)), 1e-12)
                for taken in (order.probabilities, below.probabilities[suffixes])
            )
            orders[-1] = replace(below, back_offs=left / left_below)
            if not own.any():
                break
            orders.append(replace(order, histories=histories, suffixes=suffixes))
        return NgramModel(self.vocabulary, orders)

    def write_arpa(self, path: PathLike) -> None:
        with replacing(path) as file, _compressing(file, path) as out:
            out.writelines(text.encode() for text in self._arpa())

    def _arpa(self) -> Iterator[str]:
        yield "\\data\\\n"
        yield from (f"ngram {n}={len(order.words)}\n" for n, order in enumerate(self.orders, 1))
        names = np.array(self.vocabulary, object)
        for n, order in enumerate(self.orders, 1):
            yield f"\n\\{n}-grams:\n"
            has_back_off = n < len(self.orders)
            line = "%.6f\t" + " ".join(["%s"] * n) + "\t%.6f" * has_back_off + "\n"
            for first in range(0, len(order.words), _LINES):
                own = rows = np.arange(first, min(first + _LINES, len(order.words)))
                columns = [np.log10(order.back_offs[own])] * has_back_off
                for part in reversed(self.orders[:n]):
                    columns.insert(0, names[part.words[rows]])
                    rows = part.histories[rows]
                columns.insert(0, np.log10(order.probabilities[own]))
                yield "".join(
                    line % row for row in zip(*(c.tolist() for c in columns), strict=True)
                )
        yield "\n\\end\\\n"


def _compressing(file: BinaryIO, path: PathLike) -> contextlib.AbstractContextManager[Any]:
    if str(path).endswith(".gz"):
        return gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0)
    return contextlib.nullcontext(file)


def estimate(
    sentences: Iterable[Sequence[str]], length: int, unseen: Iterable[str] = ()
) -> NgramModel:
    """The model with n-grams of up to `length` words. It also knows the `unseen` words."""
    ids = defaultdict(itertools.count(len(MARKS)).__next__, {m: n for n, m in enumerate(MARKS)})
    ids["<UNK>"] = UNKNOWN
    tokens = join_sentences([ids[w] for w in words if w not in MARKS[1:]] for words in sentences)
    vocabulary = [word for word in dict.fromkeys([*ids, *sorted(unseen)]) if word != "<UNK>"]
    orders = _count(tokens, len(vocabulary), length)
    lower = np.array([1 / (len(vocabulary) - 1)])  # Every word but START is as likely.
    for n, counts in enumerate(_adjusted_counts(orders)):
        order, discounts = orders[n], _discounts(counts)[np.minimum(counts, 3)]
        totals, spared = (np.bincount(order.histories, c, len(lower)) for c in (counts, discounts))
        back_offs = np.where(totals > 0, spared / np.maximum(totals, 1), 1.0)
        own = (counts - discounts) / totals[order.histories]
        lower = own + back_offs[order.histories] * lower[order.suffixes]
        orders[n] = replace(order, probabilities=lower)
        if n:
            orders[n - 1] = replace(orders[n - 1], back_offs=back_offs)
    orders[0].probabilities[START] = 1e-99
    return NgramModel(vocabulary, orders)


def _count(tokens: Array, num_words: int, length: int) -> list[Order]:
    """The n-grams of the text, whose probabilities and back-offs are all still 1."""

    def order(histories: Array, words: Array, suffixes: Array, counts: Array) -> Order:
        ones = np.broadcast_to(1.0, len(words))
        numbers = (array.astype(np.int32) for array in (histories, words, suffixes, counts))
        return Order(*numbers, ones, ones)  # type: ignore[call-arg]

    zeros = np.zeros(num_words)
    orders = [order(zeros, np.arange(num_words), zeros, np.bincount(tokens, None, num_words))]
    ending = tokens  # The n-gram that ends at each token, or -1 if the sentence is too short.
    while len(orders) < length:
        places = np.flatnonzero((ending[:-1] >= 0) & (tokens[1:] != START)).astype(np.int32) + 1
        if not len(places):
            break
        keys = ending[places - 1].astype(np.int64) * num_words + tokens[places]
        ranks = np.argsort(keys)
        keys, places = keys[ranks], places[ranks]
        is_new = np.r_[True, keys[1:] != keys[:-1]]
        firsts = places[is_new]
        counts = np.diff(np.flatnonzero(is_new), append=len(places))
        orders.append(order(ending[firsts - 1], tokens[firsts], ending[firsts], counts))
        ending = np.full(len(tokens), -1, np.int32)
        ending[places] = np.cumsum(is_new, dtype=np.int32) - 1
    return orders


def _adjusted_counts(orders: Sequence[Order]) -> list[Array]:
    """Below the top order, an n-gram counts the different words that come before it, if any can."""
    adjusted = []
    for order, above in itertools.pairwise(orders):
        before = np.bincount(above.suffixes, minlength=len(order.words)).astype(np.int32)
        adjusted.append(np.where(before > 0, before, order.counts))
    adjusted.append(orders[-1].counts.copy())
    adjusted[0][START] = 0  # It is never predicted.
    return adjusted


def _discounts(counts: Array) -> Array:
    """[4]: what is taken from counts of 0, 1, 2 and more."""
    seen = np.bincount(np.minimum(counts, 5), minlength=6)[1:5]  # How many n-grams have each count.
    if not seen[:3].all():
        return _FALLBACK_DISCOUNTS
    steps = np.arange(1, 4)
    discounts = steps - (steps + 1) * seen[0] / (seen[0] + 2 * seen[1]) * seen[1:] / seen[:-1]
    return np.r_[0.0, discounts] if (discounts > 0).all() else _FALLBACK_DISCOUNTS
