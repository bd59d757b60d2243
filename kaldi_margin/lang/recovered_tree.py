"""The tree that a graph was made with, read off the contexts of its arcs.

A context that the graph lacks gets the state of the most similar one that it has. Two phones are
similar as neighbours if they mostly lead to the same states.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import sparse

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.formats.graph import FstArrays
from kaldi_margin.search.transitions import TransitionModel
from kaldi_margin.search.tree import PDF_CLASS, Node, Split, Table, Tree

_LEFT, _CENTRE, _RIGHT, _STATE = range(4)  # the columns of an observation
_BITS = 20  # of a phone


def recover_tree(fst: FstArrays, transitions: TransitionModel) -> Tree | None:
    """For a model of one state a phone. None if its contexts are wider than triphones."""
    start, finals, sources, targets, tids, _, _ = fst
    is_phone = np.append(~transitions.is_self_loop, False)[tids.clip(max=transitions.num_tids + 1)]
    tids, first = tids * is_phone, sources.searchsorted(np.arange(len(finals) + 1))
    graph = start, np.isfinite(finals), first, targets, transitions.phone[tids]
    for width in (2, 3):
        if len(seen := _observe(*graph, transitions.state[tids], width == 3)):
            break
    else:
        return None
    size = max(transitions.topology.entry_of) + 1
    likeness = {side: _likeness(seen, side, size) for side in (_LEFT, _RIGHT)}
    roots: list[Node] = [None] * size
    for phone in transitions.topology.entry_of:
        own = seen[seen[:, _CENTRE] == phone].tolist()
        unheard = [[0, phone, 0, int((transitions.states[:, 0] == phone).argmax())]]
        roots[phone] = _root(own or unheard, likeness, transitions)
    return Tree(width, _CENTRE, Table(_CENTRE, roots))


def _likeness(seen: Array, side: int, size: int) -> Array:
    """[phones, phones]: how often two of them on this side, with all else equal, give one state."""

    def meetings(column: int) -> Array:
        codes = seen[:, column] * size + seen[:, _LEFT + _RIGHT - side]
        table = sparse.csr_array((np.ones(len(seen)), (seen[:, side], codes)))
        return np.pad((table @ table.T).toarray(), (0, size - table.shape[0]))

    return (meetings(_STATE) + 0.5) / (meetings(_CENTRE) + 2)


def _root(
    seen: list[list[int]], likeness: Mapping[int, Array], transitions: TransitionModel
) -> Node:
    """Phones on the left go together if they never disagree. Each group then asks the right."""
    by_left: dict[int, dict[int, int]] = {}
    for left, _, right, state in sorted(seen):
        by_left.setdefault(left, {})[right] = state
    groups: list[tuple[list[int], dict[int, int]]] = []
    for left, own in sorted(by_left.items(), key=lambda item: -len(item[1])):
        agreeing = [
            g for g in groups if all(g[1].get(r, state) == state for r, state in own.items())
        ]
        groups += [] if agreeing else [([], {})]
        lefts, states = max(agreeing or groups[-1:], key=lambda g: len(g[1].keys() & own.keys()))
        lefts.append(left)
        states |= own

    def by_right(states: Mapping[int, int]) -> Node:
        answers = (
            (
                [r for r in states if states[r] == state],
                Table(PDF_CLASS, transitions.states[state, 2:].tolist()),
            )
            for state in sorted(set(states.values()))
        )
        return _questions(_RIGHT, answers, likeness[_RIGHT])

    return _questions(
        _LEFT, ((lefts, by_right(states)) for lefts, states in groups), likeness[_LEFT]
    )


def _questions(key: int, answers: Iterable[tuple[list[int], Node]], likeness: Array) -> Node:
    """Each answer has the phones that lead to it. Any other phone follows the one most like it."""
    groups, nodes = zip(*answers, strict=True)
    known, owners = np.concatenate(groups), np.repeat(range(len(groups)), [*map(len, groups)])
    chosen = owners[likeness[:, known].argmax(axis=1)]
    chosen[known], node = owners, nodes[0]
    for number in range(1, len(nodes)):
        node = Split(
            key, frozenset(np.flatnonzero(chosen == number).tolist()), [nodes[number], node]
        )
    return node


@kernel
def _observe(
    start: int,
    is_final: Array,  # [graph states]
    first: Array,  # [graph states + 1] into the next three
    targets: Array,
    phones: Array,  # 0 unless the arc begins one
    states: Array,  # its transition state
    looks_right: bool,
) -> Array:
    """[contexts, 4]: left, centre, right or 0, and state. Empty if one context has two states."""
    found, others = {np.int64(-1): np.int64(0)}, {np.int64(-1)}
    lefts, marks = np.full(len(is_final), -1, np.int32), np.full(len(is_final), -1, np.int64)
    pending, lefts[start], visit = [(np.int64(start), np.int64(0))], 0, 0
    rights, ahead = [np.int64(0)], [np.int64(0)]
    while pending:
        source, left = pending.pop()
        for arc in range(first[source], first[source + 1]):
            target, phone = np.int64(targets[arc]), np.int64(phones[arc])
            if phone and looks_right:  # Find the phones that can come next.
                visit += 1
                rights.clear()
                ahead[:], marks[target] = [target], visit
                while ahead:
                    near = ahead.pop()
                    rights.extend([np.int64(0)] * int(is_final[near]))
                    for step in range(first[near], first[near + 1]):
                        if phones[step]:
                            rights.append(np.int64(phones[step]))
                        elif marks[targets[step]] != visit:
                            marks[targets[step]] = visit
                            ahead.append(np.int64(targets[step]))
            for right in rights if phone else rights[:0]:
                code = (left << _BITS | phone) << _BITS | right
                if found.setdefault(code, np.int64(states[arc])) != states[arc]:
                    return np.zeros((0, 4), np.int64)
            last = phone if phone else left
            if lefts[target] < 0:
                lefts[target] = last
            elif lefts[target] == last or (target << _BITS | last) in others:
                continue
            else:
                others.add(target << _BITS | last)
            pending.append((target, last))
    del found[np.int64(-1)]
    rows, mask = np.empty((len(found), 4), np.int64), (1 << _BITS) - 1
    for at, (code, state) in enumerate(found.items()):
        rows[at] = code >> 2 * _BITS, code >> _BITS & mask, code & mask, state
    return rows
