"""Estimating an n-gram model by interpolated modified Kneser-Ney smoothing.

Chen and Goodman, An Empirical Study of Smoothing Techniques for Language Modeling. The details are
those of Heafield, Pouzyrevsky, Clark and Koehn, Scalable Modified Kneser-Ney Language Model
Estimation.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.lang.ngrams import MARKS, START, UNKNOWN, NgramModel, Order, join_sentences

# For counts of 0, 1, 2 and more, where a text is too small or too regular to give its own.
_FALLBACK_DISCOUNTS = np.array([0.0, 0.5, 1.0, 1.5])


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
