"""HCL: the graph of a lexicon alone, which a decoder composes with the grammar as it goes.

Words that begin alike share their arcs, and a word is named as soon as no other is left. That is
what determinizing would give, at a small part of its time and memory. It has no epsilon to spare,
because the token behind each counts against the decoder's --max-active.
"""

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.formats.graph import FstArrays
from kaldi_margin.lang.compiler import add_self_loops
from kaldi_margin.lang.recovered_lexicon import PackedLexicon
from kaldi_margin.lang.transcripts import add_context
from kaldi_margin.search.graph import Graph, make_graph
from kaldi_margin.search.transitions import TransitionModel
from kaldi_margin.search.tree import FlatTree, Tree

_START, _ROOT = range(2)
_SAME = 0.01  # Costs that are read off a graph have its rounding.


def lexicon_graph(
    lexicon: PackedLexicon, silence: int, tree: Tree, transitions: TransitionModel
) -> FstArrays:
    """For a model of one state a phone. Raises ValueError if the tree is another model's."""
    flat = FlatTree.of(tree, transitions.topology)
    ends, windows, costs, words, finals = add_context(_prefix_tree(lexicon, silence), flat)
    codes = np.ravel_multi_index(tuple(windows.T), [len(flat.classes)] * flat.width)
    _, examples, numbers = np.unique(codes, return_index=True, return_inverse=True)
    firsts = flat.first_tids(windows[examples], transitions)[:, 0]
    tids = (firsts + (transitions.is_self_loop[firsts] & (firsts > 0)))[numbers]
    is_last = (tids == 0) & np.isfinite(finals[ends[:, 1]])
    finals[ends[is_last, 0]] = costs[is_last]
    columns = (own[~is_last] for own in (*ends.T, tids, words, costs))
    looped = add_self_loops((0, finals, *columns), transitions)  # type: ignore[arg-type]
    return *looped[:-1], looped[-1] + transitions.costs(1.0)[looped[4]]


def _prefix_tree(lexicon: PackedLexicon, silence: int) -> Graph:
    """With phones in place of transition-ids, and an optional pause after each word."""
    packed, places = lexicon.phones.astype(">u4").tobytes(), (4 * lexicon.offsets).tolist()
    order = sorted(range(len(lexicon.words)), key=lambda n: packed[places[n] : places[n + 1]])
    ordered = lexicon.take(np.array(order))
    arcs, named, own, ends = _branches(ordered.offsets, ordered.phones, ordered.words)
    words, size = np.zeros(len(arcs), np.int32), _ROOT + 1 + len(arcs)
    words[named], resuming = ordered.words, ordered.resuming_costs
    # After a pause, some words cost more or less. The states on the way to those get twins.
    is_special = _least(arcs, own, np.where(np.abs(resuming) > _SAME, 0.0, np.inf)) == 0
    is_special[arcs[own, 1]], is_special[_ROOT] = False, True
    twins = np.where(is_special, size - 1 + is_special.cumsum(), np.arange(size))
    has_twin, resuming = is_special[arcs[:, 0]], np.where(np.abs(resuming) > _SAME, resuming, 0.0)
    ends, pause_costs = np.append(ends, _START), np.append(ordered.pause_costs, lexicon.first_pause)
    early = np.minimum(pause_costs, 0.0)  # A word's cost is that with its cheaper ending.
    usual, of_twins = (_pushed(arcs, own, ordered.costs + early[:-1] + x) for x in (0, resuming))
    early[-1], finals = 0.0, np.full(size + is_special.sum(), np.inf)
    finals[[twins[_ROOT], _ROOT]] = lexicon.last_pause, 0.0
    parts = [
        (*arcs.T, words, usual),
        (*twins[arcs[has_twin, :2]].T, arcs[has_twin, 2], words[has_twin], of_twins[has_twin]),
        (ends, twins[_ROOT], silence, 0, pause_costs - early),
        (ends, _ROOT, 0, 0, -early),
    ]
    columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    return make_graph(_START, finals, *map(np.concatenate, columns))


def _pushed(arcs: Array, own: Array, costs: Array) -> Array:
    """The arcs' costs. Each entry's is paid as early as may be, so that a beam can go by it."""
    least = _least(arcs, own, costs)
    least[_ROOT], is_before = 0.0, np.isfinite(least[arcs[:, 1]])
    pushed = np.zeros(len(arcs))
    pushed[is_before] = least[arcs[is_before, 1]] - least[arcs[is_before, 0]]
    return pushed


@kernel
def _least(arcs: Array, own: Array, values: Array) -> Array:
    """By state, the least value of the entries whose own first arc leads to it, or beyond it."""
    least = np.full(_ROOT + 1 + len(arcs), np.inf)
    least[_ROOT + 1 + own] = values
    for source, target, _ in arcs[::-1]:
        least[source] = min(least[source], least[target])
    return least


@kernel
def _branches(offsets: Array, phones: Array, words: Array) -> tuple[Array, Array, Array, Array]:
    """For sorted entries: the arcs' sources, targets and phones, [arcs, 3]; and for each entry, the
    arc that names its word, the first that is its own, and its last state.

    An entry that is all shared gets an arc without a phone.
    """
    count = len(offsets) - 1
    shared = np.zeros(count + 1, np.int64)  # phones, with the entry before
    for n in range(1, count):
        one, other = phones[offsets[n - 1] : offsets[n]], phones[offsets[n] : offsets[n + 1]]
        while shared[n] < min(len(one), len(other)) and one[shared[n]] == other[shared[n]]:
            shared[n] += 1
    before, after = shared[:-1].copy(), shared[1:].copy()  # The same with other words' entries.
    for n in range(1, count):
        if words[n] == words[n - 1]:
            before[n] = min(before[n], before[n - 1])
        if words[count - n] == words[count - n - 1]:
            after[count - n - 1] = min(after[count - n - 1], after[count - n])
    arcs, size = np.empty((len(phones) + count, 3), np.int32), 0
    named, firsts, ends = np.empty((3, count), np.int32)
    states = np.full(np.diff(offsets).max() + 2, _ROOT, np.int32)  # along the last entry
    for n in range(count):
        own, common = phones[offsets[n] : offsets[n + 1]], max(shared[n], shared[n + 1])
        firsts[n] = size + common - shared[n]
        for at in range(shared[n], max(len(own), common + 1)):
            states[at + 1] = ends[n] = _ROOT + 1 + size
            arcs[size] = states[at], states[at + 1], np.int32(own[at] if at < len(own) else 0)
            size += 1
        named[n] = states[max(before[n], after[n]) + 1] - _ROOT - 1
    return arcs[:size], named, firsts, ends
