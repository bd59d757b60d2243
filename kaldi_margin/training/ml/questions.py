"""The questions that a tree may ask of a phone: sets of phones that sound alike."""

from collections.abc import Sequence

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.training.ml.tree_statistics import log_likelihood

_TRIES = 10


def cluster_phones(
    events: Array, sums: Array, centre: int, sets: Sequence[Sequence[int]]
) -> list[list[int]]:
    """Halve the phone sets again and again, by likelihood. Each cluster is a question."""
    # A phone's second state depends least on its neighbours.
    steady = events[:, -1] == min(1, events[:, -1].max())
    by_set = np.array([sums[steady & np.isin(events[:, centre], s)].sum(axis=0) for s in sets])
    random, clusters = np.random.default_rng(0), [np.arange(len(sets))]
    for members in clusters:
        if len(members) > 1:
            side = _halve(by_set[members], random)
            clusters += [members[side], members[~side]]
    return [
        sorted(phone for member in members.tolist() for phone in sets[member])
        for members in clusters[1:]
    ]


def _halve(sums: Array, random: np.random.Generator) -> Array:
    """The best of several random halves, each improved by moving one member at a time."""
    total, best, best_value = sums.sum(axis=0), np.zeros(0, bool), -np.inf
    for _ in range(_TRIES):
        side, value = random.permutation(len(sums)) % 2 == 0, -np.inf
        while True:
            # Row i is the first half with member i moved, and the last row the half as it is.
            moves = np.vstack([np.where(side[:, None], -sums, sums), 0 * total]) + sums[side].sum(
                axis=0
            )
            values = log_likelihood(moves) + log_likelihood(total - moves)
            values[:-1][np.where(side, side.sum(), (~side).sum()) == 1] = -np.inf
            value, move = values[-1], values.argmax()
            if values[move] <= value + 1e-6:
                break
            side[move] = not side[move]
        if value > best_value:
            best, best_value = side, value
    return best
