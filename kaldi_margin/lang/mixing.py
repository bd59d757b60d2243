"""Mixing back-off language models into one, and their other forms.

The mixture has the n-grams of both, each with the weighted sum of its two probabilities. Its
back-offs are then made anew, so that it sums to one.
"""

from collections.abc import Sequence

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.formats.graph import FstArrays
from kaldi_margin.formats.ngram_fst import EDGE, NgramFst
from kaldi_margin.lang.ngrams import START, NgramModel

_NONE = -1  # fills a history that is shorter than others
_LEAST = 1e-6  # of the probability that is left for backing off. Costs have single precision.
_MOST_WORDS = 10  # in a history


def _keys(states: Array, words: Array) -> Array:
    return states.astype(np.int64) << 32 | words


def _find(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Places in the sorted keys, and whether each holds what was wanted."""
    places = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    return places, keys[places] == wanted


def _histories(model: NgramFst) -> Array:
    """[states, longest]: each one's words, newest first."""
    states, columns = np.arange(len(model.parents)), []
    while states.any():
        columns.append(np.where(states > 0, model.oldest[states], _NONE))
        states = model.parents[states]
    rows = np.column_stack(columns)
    lengths = (rows != _NONE).sum(axis=1, keepdims=True)
    return np.take_along_axis(rows, lengths - 1 - np.arange(rows.shape[1]), axis=1)


def _tree(histories: Array) -> tuple[Array, Array, Array]:
    """The parents and oldest words of these and all shorter histories, and each row's state."""
    rows = np.vstack([histories, [EDGE] + [_NONE] * (histories.shape[1] - 1)])
    states, levels = np.zeros(len(rows), np.int64), [np.zeros(1, np.int64)]
    for column in rows.T:
        has = column != _NONE
        keys, numbers = np.unique(_keys(states[has], column[has]), return_inverse=True)
        states[has] = sum(map(len, levels)) + numbers
        levels.append(keys)
    keys = np.concatenate(levels)
    return keys >> 32, keys.astype(np.int32), states[:-1]


def _assemble(
    histories: Array, back_offs: Array, rows: Array, words: Array, costs: Array
) -> NgramFst:
    """Each n-gram has a row of `histories`, which has its back-off's cost."""
    parents, oldest, states = _tree(histories)
    own, order = np.zeros(len(parents)), _keys(states[rows], words).argsort()
    own[states] = back_offs
    return NgramFst(parents, oldest, own, states[rows][order], words[order], costs[order])


def _longest_known(model: NgramFst, histories: Array) -> Array:
    keys, states = _keys(model.parents[1:], model.oldest[1:]), np.zeros(len(histories), np.int64)
    goes_on = np.ones(len(histories), bool)
    for column in histories.T:
        places, is_found = _find(keys, _keys(states, column))
        goes_on &= is_found
        states[goes_on] = 1 + places[goes_on]
    return states


def probabilities(model: NgramFst, states: Array, words: Array) -> Array:
    keys, costs = _keys(model.states, model.words), np.zeros(len(words))
    left, states = np.arange(len(words)), states.copy()
    while len(left):
        places, is_found = _find(keys, _keys(states[left], words[left]))
        costs[left[is_found]] += model.costs[places[is_found]]
        left = left[~is_found]
        costs[left] += np.where(states[left] > 0, model.back_offs[states[left]], np.inf)
        left = left[states[left] > 0]
        states[left] = model.parents[states[left]]
    return np.exp(-costs)


def _stacked(parts: Sequence[Array]) -> Array:
    width = max(part.shape[1] for part in parts)
    return np.vstack(
        [np.pad(p, ((0, 0), (0, width - p.shape[1])), constant_values=_NONE) for p in parts]
    )


def mixed(models: Sequence[NgramFst], weights: Sequence[float]) -> NgramFst:
    """Their words must have the same numbers."""
    parts = [*map(_histories, models)]
    parents, oldest, places = _tree(_stacked(parts))
    renumbered = np.split(places, np.cumsum([*map(len, parts)]))
    keys = np.unique(
        np.concatenate(
            [_keys(new[m.states], m.words) for m, new in zip(models, renumbered, strict=False)]
        )
    )
    states, words, shares = keys >> 32, keys.astype(np.int32), np.zeros(len(keys))
    result = NgramFst(parents, oldest, np.zeros(len(parents)), states, words, shares)
    histories = _histories(result)
    for model, weight in zip(models, weights, strict=True):
        shares += weight * probabilities(model, _longest_known(model, histories)[states], words)
    result = result._replace(costs=-np.log(np.maximum(shares, 1e-38)))
    lengths = (histories != _NONE).sum(axis=1)
    for length in range(1, histories.shape[1] + 1):  # Each needs the back-offs of the shorter.
        own = lengths[states] == length
        below = probabilities(result, parents[states[own]], words[own])
        left, left_below = (
            np.maximum(1 - np.bincount(states[own], taken, len(parents)), _LEAST)
            for taken in (shares[own], below)
        )
        result.back_offs[:] += np.log(left_below / left)
    return result


def relabelled(model: NgramFst, labels: Array) -> NgramFst:
    """`labels` has each word's new number, and keeps EDGE."""
    histories = np.append(labels, _NONE)[_histories(model)]
    return _assemble(histories, model.back_offs, model.states, labels[model.words], model.costs)


def uniform(words: Sequence[int]) -> NgramFst:
    costs, rows = np.full(len(words), np.log(len(words))), np.zeros(len(words), int)
    return _assemble(np.full((1, 1), _NONE), np.zeros(1), rows, np.array(words), costs)


def from_ngrams(model: NgramModel, labels: Array) -> NgramFst:
    """`labels` has a number for each word: EDGE for both marks, and -1 for a word to leave out."""
    histories, back_offs = [np.zeros((1, 0), int)], [np.zeros(1)]
    rows, words, costs, is_kept = [], [], [], np.ones(1, bool)
    for order in model.orders:
        own = labels[order.words]
        is_kept = is_kept[order.histories] & (own >= 0)
        is_said = is_kept & (order.words != START)
        rows.append(sum(map(len, histories[:-1])) + order.histories[is_said])
        words.append(own[is_said])
        costs.append(-np.log(order.probabilities[is_said]))
        histories.append(np.column_stack([own, histories[-1][order.histories]]))
        back_offs.append(-np.log(order.back_offs))
    used, numbers = np.unique(np.concatenate(rows), return_inverse=True)
    states = _stacked(histories)[used], np.concatenate(back_offs)[used]
    return _assemble(*states, numbers, np.concatenate(words), np.concatenate(costs))


def from_fst(fst: FstArrays) -> NgramFst | None:
    """From an acceptor whose back-offs have the input 0. None if it is no n-gram model."""
    start, finals, sources, targets, words, _, costs = fst
    is_word, size = words != 0, len(finals)
    (roots,) = np.nonzero(np.bincount(sources[~is_word], minlength=size) != 1)
    keys = _keys(sources, words)
    if len(roots) != 1 or len(np.unique(keys)) < len(keys):
        return None
    # A state's history is the shortest way to it from the unigrams.
    histories, is_known = np.full((size, _MOST_WORDS), _NONE, np.int32), np.zeros(size, bool)
    histories[start, 0], histories[roots[0], 0], is_known[[start, roots[0]]] = EDGE, _NONE, True
    for length in range(_MOST_WORDS):
        is_due = is_known & ((histories != _NONE).sum(axis=1) == length)
        new = is_word & is_due[sources] & ~is_known[targets]
        histories[targets[new]] = np.column_stack([words[new], histories[sources[new], :-1]])
        is_known[targets[new]] = True
    back_offs, (ends,) = np.zeros(size), np.nonzero(np.isfinite(finals) & is_known)
    back_offs[sources[~is_word]], is_word = costs[~is_word], is_word & is_known[sources]
    rows = (is_known.cumsum() - 1)[np.append(sources[is_word], ends)]
    own = (
        np.append(words[is_word], np.full(len(ends), EDGE)),
        np.append(costs[is_word], finals[ends]),
    )
    return _assemble(histories[is_known], back_offs[is_known], rows, *own)


def to_fst(model: NgramFst, back_off: int) -> FstArrays:
    """As Kaldi's `G.fst`, in which a back-off has this input and no output."""
    is_word, finals = model.words != EDGE, np.full(len(model.parents), np.inf)
    finals[model.states[~is_word]] = model.costs[~is_word]
    sources, words = model.states[is_word], model.words[is_word]
    targets = _longest_known(model, np.column_stack([words, _histories(model)[sources]]))
    others = np.arange(1, len(finals))
    return (
        1,
        finals,
        np.append(sources, others),
        np.append(targets, model.parents[1:]),
        np.append(words, np.full(len(others), back_off)),
        np.append(words, np.zeros_like(others)),
        np.append(model.costs[is_word], model.back_offs[1:]),
    )
