"""Dynamic programming on acyclic graphs. Scores are logs, and higher is better."""

from typing import NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array

START, END = 0, 1
_NEGLIGIBLE = -37.0  # exp of this is lost when added to 1 in double precision


class Dag(NamedTuple):
    """Paths lead from node START to node END. All arcs into a node precede those out of it."""

    sources: Array  # [arcs] int32
    targets: Array  # [arcs] int32
    num_nodes: int


def best_path(dag: Dag, scores: Array) -> tuple[float, Array]:
    """The best score and the arcs that reach it; minus infinity and none if there is no path."""
    return _viterbi(*dag, scores)


def best_through(dag: Dag, scores: Array) -> Array:
    """For each arc, the score of the best path that takes it."""
    return _best_through(*dag, scores)


def posteriors(dag: Dag, scores: Array, floor: float = 0.0) -> tuple[float, Array]:
    """The log-sum over all paths, and each arc's posterior. Those below `floor` become zero."""
    return _forward_backward(*dag, scores, floor)


def expectation(dag: Dag, arc_posteriors: Array, gains: Array) -> tuple[float, Array]:
    """The expected gain of a path, and its derivative by each arc's score."""
    return _expectation(*dag, arc_posteriors, gains)


def select_by_words(dag: Dag, words: Array, string: Array, *, equal: bool) -> tuple[Dag, Array]:
    """The paths whose words equal `string`, or those that differ; and each new arc's original.

    Taking the right paths' sum from the total instead would lose every digit just when the
    margin is wide.
    """
    capacity = 3 * len(words) + 2
    while True:
        sources, targets, origins, num_nodes = _select(*dag, words, string, equal, capacity)
        if num_nodes >= 0:
            return Dag(sources, targets, num_nodes), origins
        capacity *= 4


@kernel
def _viterbi(sources: Array, targets: Array, num_nodes: int, scores: Array) -> tuple[float, Array]:
    # sources, targets, scores [arcs]
    best = np.full(num_nodes, -np.inf)
    best[START] = 0
    arrival = np.empty(num_nodes, np.int32)
    for arc in range(len(sources)):
        score, target = best[np.uint32(sources[arc])] + scores[arc], np.uint32(targets[arc])
        if score > best[target]:
            best[target], arrival[target] = score, arc
    path = np.empty(num_nodes, np.int32)
    first = num_nodes
    node = END if best[END] > -np.inf else START
    while node != START:
        first -= 1
        path[first] = arrival[node]
        node = sources[arrival[node]]
    return best[END], path[first:]


@kernel
def _best_through(sources: Array, targets: Array, num_nodes: int, scores: Array) -> Array:
    # sources, targets, scores [arcs]
    before, after = np.full(num_nodes, -np.inf), np.full(num_nodes, -np.inf)
    before[START] = after[END] = 0
    for arc in range(len(sources)):
        before[targets[arc]] = max(before[targets[arc]], before[sources[arc]] + scores[arc])
    through = np.empty(len(sources))
    for arc in range(len(sources) - 1, -1, -1):
        rest = scores[arc] + after[targets[arc]]
        after[sources[arc]], through[arc] = (
            max(after[sources[arc]], rest),
            before[sources[arc]] + rest,
        )
    return through


@kernel
def _forward_backward(
    sources: Array, targets: Array, num_nodes: int, scores: Array, floor: float
) -> tuple[float, Array]:
    # sources, targets, scores [arcs]
    # A node's forward sum is exp(alpha) * excess. It is folded into alpha when first read.
    alpha = np.full(num_nodes, -np.inf)
    excess = np.ones(num_nodes)
    alpha[START], negligible = 0, max(np.log(floor + 1e-300) - 1, _NEGLIGIBLE)
    for arc in range(len(sources)):
        source, target = np.uint32(sources[arc]), np.uint32(targets[arc])
        if excess[source] != 1:
            alpha[source] += np.log(excess[source])
            excess[source] = 1
        score = alpha[source] + scores[arc]
        gap = score - alpha[target]
        if gap > 0:
            excess[target] = 1 + excess[target] * np.exp(-gap) if -gap > negligible else 1
            alpha[target] = score
        elif gap > negligible:
            excess[target] += np.exp(gap)
    alpha[END] += np.log(excess[END])

    # Backward, a node's posterior is shared among its arcs as they contributed to its sum.
    flow = np.zeros(num_nodes)
    flow[END] = 1 if alpha[END] > -np.inf else 0
    result = np.zeros(len(sources))
    for arc in range(len(sources) - 1, -1, -1):
        source, target = np.uint32(sources[arc]), np.uint32(targets[arc])
        if flow[target] > floor:
            posterior = flow[target] * np.exp(alpha[source] + scores[arc] - alpha[target])
            if posterior > floor:
                result[arc] = posterior
                flow[source] += posterior
    return alpha[END], result


@kernel
def _expectation(
    sources: Array, targets: Array, num_nodes: int, posterior: Array, gains: Array
) -> tuple[float, Array]:
    # sources, targets, posterior, gains [arcs]
    # Each pass finds the mean gain on one side of every node; the derivative needs both.
    through = np.zeros(len(sources))
    total = 0.0
    for backward in (False, True):
        mass, gain = np.zeros(num_nodes), np.zeros(num_nodes)
        for step in range(len(sources)):
            arc = len(sources) - 1 - step if backward else step
            if posterior[arc] == 0:
                continue
            near, far = (targets[arc], sources[arc]) if backward else (sources[arc], targets[arc])
            mean = gain[near] / mass[near] if mass[near] > 0 else 0.0
            through[arc] += mean
            mass[far] += posterior[arc]
            gain[far] += posterior[arc] * (mean + gains[arc])
        if not backward and mass[END] > 0:
            total = gain[END] / mass[END]
    for arc in range(len(sources)):
        through[arc] = posterior[arc] * (through[arc] + gains[arc] - total)
    return total, through


@kernel
def _select(
    sources: Array,  # [arcs]
    targets: Array,  # [arcs]
    num_nodes: int,
    words: Array,  # [arcs]
    string: Array,  # [words]
    equal: bool,
    capacity: int,
) -> tuple[Array, Array, Array, int]:
    """Copy each node once for every count of words matched so far; -1 counts as gone astray."""
    newest = np.full(num_nodes, -1, np.int32)  # a node's copies, as a linked list
    older, matched = np.empty(capacity + 2, np.int32), np.empty(capacity + 2, np.int32)
    newest[START], older[START], matched[START] = START, -1, 0
    new_sources, new_targets = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    origins = np.empty(capacity, np.int32)
    size, copies = 0, 2
    for arc in range(len(sources)):
        following = newest[sources[arc]]
        while following >= 0:
            source, following = following, older[following]
            count = matched[source]
            if words[arc] != 0:
                count = (
                    count + 1 if 0 <= count < len(string) and string[count] == words[arc] else -1
                )
            if targets[arc] == END:
                if (count == len(string)) != equal:
                    continue
                target = END
            elif equal and count < 0:
                continue
            else:
                target = newest[targets[arc]]
                while target >= 0 and matched[target] != count:
                    target = older[target]
            if size == capacity:
                return new_sources, new_targets, origins, -1
            if target < 0:
                target, copies = copies, copies + 1
                matched[target], older[target] = count, newest[targets[arc]]
                newest[targets[arc]] = target
            new_sources[size], new_targets[size], origins[size] = source, target, arc
            size += 1
    return new_sources[:size], new_targets[:size], origins[:size], copies


@kernel
def sorted_live_arcs(sources: Array, targets: Array, num_nodes: int) -> tuple[Array, bool]:
    """The arcs on complete paths in an order that suits a `Dag`, and whether no cycle was met."""
    # sources, targets [arcs], in any order
    first, sibling = np.full(num_nodes, -1, np.int32), np.empty(len(sources), np.int32)
    waiting = np.zeros(num_nodes, np.int32)
    for arc in range(len(sources) - 1, -1, -1):
        sibling[arc], first[sources[arc]] = first[sources[arc]], arc
        waiting[targets[arc]] += 1
    ready = np.empty(num_nodes, np.int32)
    num_ready = 0
    for node in range(num_nodes):
        if waiting[node] == 0:
            ready[num_ready] = node
            num_ready += 1
    reached, useful = np.zeros(num_nodes, np.int32), np.zeros(num_nodes, np.int32)
    reached[START] = useful[END] = 1
    order = np.empty(len(sources), np.int32)
    size = done = 0
    while done < num_ready:
        node = ready[done]
        done += 1
        arc = first[node]
        while arc >= 0:
            if reached[node]:
                reached[targets[arc]], order[size] = 1, arc
                size += 1
            waiting[targets[arc]] -= 1
            if waiting[targets[arc]] == 0:
                ready[num_ready] = targets[arc]
                num_ready += 1
            arc = sibling[arc]
    kept = size
    for i in range(size - 1, -1, -1):
        if useful[targets[order[i]]]:
            kept -= 1
            useful[sources[order[i]]], order[kept] = 1, order[i]
    return order[kept:size], done == num_nodes
