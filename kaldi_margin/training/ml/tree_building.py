"""Growing a decision tree by likelihood, and merging its leaves.

Young, Odell and Woodland, Tree-Based State Tying for High Accuracy Acoustic Modelling.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.formats.lang import Root
from kaldi_margin.search.posterior import Posterior
from kaldi_margin.search.transitions import Topology
from kaldi_margin.search.tree import PDF_CLASS, Node, Split, Table, Tree
from kaldi_margin.training.ml.tree_statistics import UNKNOWN, log_likelihood

_TRIES = 10

MIN_GAIN = 300.0  # in log-likelihood, for a split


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


@dataclass(eq=False)
class _Branch:
    members: Array  # events
    question: tuple[int, frozenset[int]] = (0, frozenset())  # the best, if `gain` is positive
    gain: float = 0.0
    children: list["_Branch"] = field(default_factory=list)
    pdf: int = -1

    def leaves(self) -> list["_Branch"]:
        branches = [self]
        for branch in branches:
            branches += branch.children
        return [branch for branch in branches if not branch.children]

    def node(self) -> Node:
        if not self.children:
            return self.pdf
        return Split(*self.question, [child.node() for child in self.children])


class TreeBuilder:
    """`events` and `sums` are as in `tree_statistics`."""

    def __init__(
        self, events: Array, sums: Array, centre: int, questions: Sequence[Sequence[int]]
    ) -> None:
        self._events, self._sums, self._centre = events, sums, centre
        size = 1 + max([int(events.max()), *(phone for q in questions for phone in q)])
        about_phones = np.array([np.isin(np.arange(size), q) for q in questions], float).reshape(
            -1, size
        )
        # By key, a row for each question: 1 for the values that answer yes.
        self._questions = dict.fromkeys(range(events.shape[1] - 1), about_phones)
        self._questions[PDF_CLASS] = np.tri(events[:, PDF_CLASS].max(), size)

    def build(
        self, roots: Sequence[Root], topology: Topology, max_leaves: int, merge_below: float
    ) -> tuple[Tree, Array]:
        """The tree, and the sums of each pdf.

        Leaves under one root are merged while that loses at most `merge_below` or, if that is
        negative, what the least split gained.
        """
        trunks = [self._trunks(root, topology) for root in roots]
        everything = [trunk for some in trunks for trunk in some]
        growing = [t for root, some in zip(roots, trunks, strict=True) if root.split for t in some]
        least = self._grow(growing, max_leaves - len(everything))
        pdfs: list[Array] = []
        for trunk in everything:
            leaves = trunk.leaves()
            sums = np.array([self._sums[leaf.members].sum(axis=0) for leaf in leaves])
            for cluster in _merge(sums, least if merge_below < 0 else merge_below):
                for member in cluster:
                    leaves[member].pdf = len(pdfs)
                pdfs.append(sums[cluster].sum(axis=0))
        nodes = [
            some[0].node() if root.shared else Table(PDF_CLASS, [trunk.node() for trunk in some])
            for root, some in zip(roots, trunks, strict=True)
        ]
        return Tree(self._events.shape[1] - 1, self._centre, self._join(roots, nodes)), np.array(
            pdfs
        )

    def _trunks(self, root: Root, topology: Topology) -> list[_Branch]:
        own = np.isin(self._events[:, self._centre], root.phones)
        if root.shared:
            return [_Branch(np.flatnonzero(own))]
        size = 1 + max(max(state[:2]) for phone in root.phones for state in topology[phone])
        return [_Branch(np.flatnonzero(own & (self._events[:, -1] == c))) for c in range(size)]

    def _join(self, roots: Sequence[Root], nodes: Sequence[Node]) -> Node:
        if len(nodes) == 1:
            return nodes[0]
        half = len(nodes) // 2
        phones = frozenset(phone for root in roots[:half] for phone in root.phones)
        children = [self._join(roots[:half], nodes[:half]), self._join(roots[half:], nodes[half:])]
        return Split(self._centre, phones, children)

    def _grow(self, trunks: list[_Branch], splits: int) -> float:
        """Split the leaf that gains most, so many times. Returns the least gain."""
        queue: list[tuple[float, int, _Branch]] = []
        new, order, gains = trunks, count(), []
        for _ in range(splits):
            for leaf in new:
                self._choose_question(leaf)
                heapq.heappush(queue, (-leaf.gain, next(order), leaf))
            if not queue or (best := heapq.heappop(queue)[2]).gain <= MIN_GAIN:
                break
            yes = np.isin(self._events[best.members, best.question[0]], list(best.question[1]))
            best.children = new = [_Branch(best.members[yes]), _Branch(best.members[~yes])]
            gains.append(best.gain)
        return min(gains, default=0.0)

    def _choose_question(self, leaf: _Branch) -> None:
        for key, questions in self._questions.items():
            values, places = np.unique(self._events[leaf.members, key], return_inverse=True)
            if len(values) < 2 or values[0] == UNKNOWN or not len(questions):
                continue
            by_value = np.zeros((len(values), self._sums.shape[1]))
            Posterior(leaf.members, places, np.ones(len(places))).add_to(self._sums, by_value)
            yes, total = questions[:, values] @ by_value, by_value.sum(axis=0)
            gains = log_likelihood(yes) + log_likelihood(total - yes) - log_likelihood(total)
            # Questions that divide these events alike tie, and the first is the most general.
            best = int(np.argmax(gains > gains.max() - 1e-4))
            if gains[best] > leaf.gain:
                leaf.gain = float(gains[best])
                leaf.question = key, frozenset(np.flatnonzero(questions[best]).tolist())


def _merge(sums: Array, threshold: float) -> list[list[int]]:
    """Clusters of the rows, from joining the pair that loses least while that is little."""
    sums, clusters = sums.copy(), {row: [row] for row in range(len(sums))}
    values, losses = log_likelihood(sums), np.full((len(sums), len(sums)), np.inf)

    def measure(row: int) -> None:
        others = [other for other in clusters if other != row]
        joined = log_likelihood(sums[row] + sums[others])
        losses[row, others] = losses[others, row] = values[row] + values[others] - joined

    for row in clusters:
        measure(row)
    while threshold and losses.min() <= threshold + 1e-3:
        kept, gone = divmod(int(losses.argmin()), len(sums))
        clusters[kept] += clusters.pop(gone)
        sums[kept] += sums[gone]
        values[kept], losses[gone], losses[:, gone] = log_likelihood(sums[kept]), np.inf, np.inf
        measure(kept)
    return list(clusters.values())
