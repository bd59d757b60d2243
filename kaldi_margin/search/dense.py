"""Sums over every path, for HMMs in which a phone emits one pdf first and another while it lasts.

Povey et al., Purely Sequence-Trained Neural Networks for ASR Based on Lattice-Free MMI. There is no
search and no pruning, and memory grows linearly with the frames.
"""

from typing import NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.search.graph import Graph
from kaldi_margin.search.posterior import Posterior

_BAND = 64  # phones
_NEGLIGIBLE = 1e-16


class DenseGraph(NamedTuple):
    """A node is a state, or beyond those a unit: a phone in context, which leads to one state.

    All arcs into a state come before those out of it.
    """

    start: int
    finals: Array  # [states] probabilities
    sources: Array  # [arcs] uint32 states
    targets: Array  # [arcs] uint32 nodes
    weights: Array  # [arcs] probabilities
    exits: Array  # [units] uint32 states
    pdfs: Array  # [units, 2] uint32: at the first frame, and at later ones

    @staticmethod
    def of(graph: Graph, pdfs: Array) -> "DenseGraph":
        """From a graph with one arc for a phone. `pdfs` has those of each label, [labels, 2]."""
        emits, targets = graph.tids != 0, graph.targets.copy()
        rows = np.column_stack([targets[emits], pdfs[graph.tids[emits]]])
        units, numbers = np.unique(rows, axis=0, return_inverse=True)
        targets[emits] = graph.num_states + numbers.ravel()
        # Neighbouring arcs then seldom share a node, so no sum waits for the one before it.
        ranks = np.arange(graph.num_arcs) - graph.first[graph.sources]
        order = np.lexsort((ranks, graph.levels[graph.sources]))
        return DenseGraph(
            graph.start,
            np.exp(-graph.final_costs.astype(float)),
            graph.sources[order].astype(np.uint32),
            targets[order].astype(np.uint32),
            np.exp(-graph.costs[order].astype(float)),
            units[:, 0].astype(np.uint32),
            units[:, 1:].astype(np.uint32, order="C"),
        )

    def stages(self) -> Array:
        """By arc, the most arcs that can come before it within a frame."""
        depths = np.zeros(len(self.finals) + len(self.exits), np.int64)
        bare = self.targets < len(self.finals)
        for source, target in zip(self.sources[bare], self.targets[bare], strict=True):
            depths[target] = max(depths[target], depths[source] + 1)
        return depths[self.sources]

    def log_sum(self, likelihoods: Array) -> float:
        """Of all paths, under float64 likelihoods [frames, pdfs]. Minus infinity for none."""
        return _forward(self, likelihoods, np.zeros((2, len(self.exits))))[0]

    def posteriors(self, likelihoods: Array) -> tuple[float, Array]:
        """That sum, and the share of it that has each pdf at each frame."""
        alpha = np.zeros((len(likelihoods) + 1, len(self.exits)))
        total, scales = _forward(self, likelihoods, alpha)
        shares = np.zeros(likelihoods.shape)
        if total > -np.inf:
            _backward(self, likelihoods, alpha, scales, shares)
        return total, shares


@kernel
def _forward(graph: DenseGraph, likelihoods: Array, alpha: Array) -> tuple[float, Array]:
    """Row t of `alpha`, modulo its rows, is the share of each unit after t frames."""
    start, finals, sources, targets, weights, exits, pdfs = graph
    nodes, scales = np.zeros(len(finals) + len(exits)), np.ones(len(likelihoods) + 1)
    entering, nodes[start] = nodes[len(finals) :], 1.0
    for t in range(len(scales)):
        before, after = alpha[t % len(alpha)], alpha[(t + 1) % len(alpha)]
        for unit in range(len(exits)):
            nodes[exits[unit]] += before[unit]
        for arc in range(len(sources)):
            nodes[targets[arc]] += weights[arc] * nodes[sources[arc]]
        if t == len(likelihoods):
            scales[t] = (nodes[: len(finals)] * finals).sum()
            break
        own, total = likelihoods[t], 0.0
        for unit in range(len(exits)):
            after[unit] = entering[unit] * own[pdfs[unit, 0]] + before[unit] * own[pdfs[unit, 1]]
            total += after[unit]
        if total == 0:
            return -np.inf, scales
        after *= 1 / total
        nodes[:], scales[t] = 0, total
    return np.log(scales).sum(), scales


@kernel
def _backward(
    graph: DenseGraph, likelihoods: Array, alpha: Array, scales: Array, shares: Array
) -> None:
    # alpha [frames + 1, units] and scales [frames + 1], from _forward; shares [frames, pdfs]
    _, finals, sources, targets, weights, exits, pdfs = graph
    nodes, staying = np.zeros(len(finals) + len(exits)), np.zeros(len(exits))
    states, entering = nodes[: len(finals)], nodes[len(finals) :]
    states[:] = finals / scales[-1]
    for t in range(len(likelihoods) - 1, -1, -1):
        for back in range(len(sources)):
            arc = np.uint32(len(sources) - 1 - back)
            nodes[sources[arc]] += weights[arc] * nodes[targets[arc]]
        own, before, after, row = likelihoods[t], alpha[t], alpha[t + 1], shares[t]
        factor = 1 / scales[t]
        for unit in range(len(exits)):
            beta = staying[unit] + states[exits[unit]]
            entering[unit] = factor * beta * own[pdfs[unit, 0]]
            staying[unit] = factor * beta * own[pdfs[unit, 1]]
            stayed = before[unit] * staying[unit]
            row[pdfs[unit, 0]] += after[unit] * beta - stayed
            row[pdfs[unit, 1]] += stayed
        states[:] = 0


class PhoneString(NamedTuple):
    """One string of phones with free timing, within a band around a known timing."""

    pdfs: Array  # [phones, 2], as in DenseGraph
    firsts: Array  # [frames]: the first phone of the band

    @staticmethod
    def around(pdfs: Array, starts: Array, num_frames: int) -> "PhoneString":
        """`starts` has each phone's start, as a share of the whole. The phones must fit."""
        frames, count = np.arange(num_frames), len(pdfs)
        centres = starts.searchsorted(frames / num_frames, "right") - 1
        return PhoneString(pdfs, (centres - _BAND // 2).clip(0, max(count - _BAND, 0)))

    def posteriors(self, likelihoods: Array, *, best_only: bool = False) -> tuple[float, Posterior]:
        """The log of the sum over timings. The posterior's states are places in flat `pdfs`."""
        total, band = _sum_timings(*self, likelihoods, min(_BAND, len(self.pdfs)), best_only)
        frames, columns = np.nonzero(band > _NEGLIGIBLE)
        return total, Posterior(frames, 2 * self.firsts[frames] + columns, band[frames, columns])


@kernel
def _sum_timings(
    pdfs: Array, firsts: Array, likelihoods: Array, width: int, best_only: bool
) -> tuple[float, Array]:
    """The posteriors are [frames, 2 * width]. Sums are logs, since this string may fit badly."""
    entered = np.zeros((len(firsts), width))  # the share of each cell's paths that have just come
    alpha = np.full(len(pdfs) + 1, -np.inf)  # by the number of phones that have begun
    alpha[0] = 0.0
    for t, first in enumerate(firsts):
        for c in range(width - 1, -1, -1):
            phone = first + c
            enter = alpha[phone] + np.log(likelihoods[t, pdfs[phone, 0]])
            stay = alpha[phone + 1] + np.log(likelihoods[t, pdfs[phone, 1]])
            if enter > -np.inf or stay > -np.inf:
                rest = 0.0 if best_only else np.exp(-abs(enter - stay))
                entered[t, c] = (1.0 if enter > stay else rest) / (1 + rest)
                alpha[phone + 1] = max(enter, stay) + np.log1p(rest)
        alpha[firsts[t - 1] if t else 0 : first + 1] = -np.inf
    band, shares = np.zeros((len(firsts), 2 * width)), np.zeros(len(pdfs) + 1)
    shares[-1] = alpha[-1] > -np.inf
    for t in range(len(firsts) - 1, -1, -1):
        for c in range(width):
            phone = firsts[t] + c
            band[t, 2 * c] = shares[phone + 1] * entered[t, c]
            band[t, 2 * c + 1] = shares[phone + 1] = shares[phone + 1] - band[t, 2 * c]
            shares[phone] += band[t, 2 * c]
    return alpha[-1], band


class PhoneLattice(NamedTuple):
    """Several strings of phones, each with free timing. A unit is a phone in its context.

    Memory grows as the frames times the units, as CTC's does.
    """

    pdfs: Array  # [units, 2], as in DenseGraph
    first: Array  # [units + 1]: the arcs into each unit
    sources: Array  # [arcs]: 0 for the start, or else a unit plus 1
    weights: Array  # [arcs] logs
    finals: Array  # [units + 1] logs, numbered as the sources are

    def posteriors(self, likelihoods: Array, *, best_only: bool = False) -> tuple[float, Posterior]:
        """As for `PhoneString`."""
        used, columns = np.unique(self.pdfs, return_inverse=True)
        own = self._replace(pdfs=columns.reshape(-1, 2))
        total, frames, places, weights = _sum_lattice(own, np.log(likelihoods[:, used]), best_only)
        return total, Posterior(frames, places, weights)

    def dense(self) -> DenseGraph:
        """Each unit leads to a state of its own."""
        units, size = np.arange(len(self.pdfs)), len(self.finals)
        targets, weights = size + units.repeat(np.diff(self.first)), np.exp(self.weights)
        return DenseGraph(
            0, np.exp(self.finals), self.sources, targets, weights, units + 1, self.pdfs
        )


@kernel
def _log_add(a: float, b: float, best_only: bool) -> float:
    high, gap = max(a, b), -abs(a - b)
    return high + np.log1p(np.exp(gap)) if gap > -37 and not best_only else high


@kernel
def _sum_lattice(
    lattice: PhoneLattice, logs: Array, best_only: bool
) -> tuple[float, Array, Array, Array]:
    """`logs` is [frames, pdfs]. The total, and the fields of a `Posterior`."""
    pdfs, first, sources, weights, finals = lattice
    alpha = np.full((len(logs) + 1, len(finals)), -np.inf)
    alpha[0, 0], total = 0.0, -np.inf
    for t in range(len(logs)):
        before, after, own = alpha[t], alpha[t + 1], logs[t]
        for unit in range(len(pdfs)):
            enter = -np.inf
            for arc in range(first[unit], first[unit + 1]):
                enter = _log_add(enter, before[sources[arc]] + weights[arc], best_only)
            stay = before[unit + 1] + own[pdfs[unit, 1]]
            after[unit + 1] = _log_add(enter + own[pdfs[unit, 0]], stay, best_only)
    for node in range(len(finals)):
        total = _log_add(total, alpha[-1, node] + finals[node], best_only)

    # Backward, a node's share is divided among the ways into it as they made its sum.
    frames, places, found = [], [], []
    shares, earlier = np.zeros(len(finals)), np.zeros(len(finals))
    if total > -np.inf and best_only:
        shares[(alpha[-1] + finals).argmax()] = 1
    elif total > -np.inf:
        shares[:] = np.exp(alpha[-1] + finals - total)
    for t in range(len(logs) - 1, -1, -1):
        before, own = alpha[t], logs[t]
        for unit in range(len(pdfs)):
            share, whole = shares[unit + 1], alpha[t + 1, unit + 1]
            if share <= _NEGLIGIBLE:
                continue
            left = share
            for arc in range(first[unit], first[unit + 1]):
                gap = before[sources[arc]] + weights[arc] + own[pdfs[unit, 0]] - whole
                part = left * (gap == 0) if best_only else share * np.exp(gap)
                earlier[sources[arc]] += part
                left -= part
            gap = before[unit + 1] + own[pdfs[unit, 1]] - whole
            stayed = left if best_only else share * np.exp(gap)
            earlier[unit + 1] += stayed
            for side, weight in enumerate((share - left, stayed)):
                if weight > _NEGLIGIBLE:
                    frames.append(t)
                    places.append(2 * unit + side)
                    found.append(weight)
        shares[:] = earlier
        earlier[:] = 0
    return total, np.array(frames)[::-1], np.array(places)[::-1], np.array(found)[::-1]
