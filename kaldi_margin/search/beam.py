"""Beam search: from a graph and log-likelihoods to a lattice with one arc per frame and step.

The forward pass keeps only tokens, a state and its best score for each frame. The backward pass
then writes out the arcs that lie on a path within the lattice beam.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kaldi_margin.base.jit import kernel
from kaldi_margin.base.types import Array
from kaldi_margin.plugin.space import FrameGain, gain_arrays
from kaldi_margin.search.dag import END, START, Dag
from kaldi_margin.search.graph import Graph
from kaldi_margin.search.lattice import Lattice, Spans

_WIDENING = 4
_BINS = 256
_SLACK = 0.5


@dataclass(frozen=True)
class Beams:
    """Pruning, in units of the path score. Infinite beams make the search exact."""

    beam: float = np.inf
    lattice_beam: float = np.inf
    max_active: int = 2**31 - 1
    min_active: int = 0  # The beam widens to keep this many tokens.

    def attempts(self) -> Iterator["Beams"]:
        """These beams, wider ones, and last of all none but the limit on tokens."""
        yield self
        if self.beam < np.inf:
            wider = replace(
                self, beam=_WIDENING * self.beam, max_active=_WIDENING * self.max_active
            )
            yield wider
            yield replace(wider, beam=np.inf)


def search(
    graph: Graph,
    loglikes: Array,
    pdf_of: Array,
    acwt: float,
    beams: Beams,
    bonus: FrameGain | None = None,
    *,
    partial_ok: bool = False,
) -> Lattice | None:
    """The lattice of paths near the best, which a bonus helps choose but is not added to.

    If no final state is reached, the search is repeated with wider beams. After that the result
    is None or, with `partial_ok`, the paths that end anywhere.
    """
    if bonus is None:
        bonus = FrameGain(np.zeros((1, 1)), np.zeros(len(loglikes), np.int32), 0 * pdf_of)
    problem = (graph, loglikes, pdf_of, float(acwt), *gain_arrays(bonus))
    for attempt in beams.attempts():
        pruning = (float(attempt.beam), attempt.min_active, attempt.max_active)
        capacity = (len(loglikes) + 1) * min(graph.num_states, 2048) + graph.num_states
        while True:
            states, alpha, bounds, fits = _forward(*problem, *pruning, capacity)
            if fits:
                break
            capacity *= 4
        last = states[bounds[-2] : bounds[-1]]
        reached = bool((graph.final_costs[last] < np.inf).any())
        if reached:
            break
    if not reached and not (partial_ok and len(last)):
        return None

    capacity = 3 * int(bounds[-1]) + 16
    tokens = (states, alpha, bounds, not reached, float(beams.lattice_beam))
    while True:
        links, num_nodes = _backward(*problem, *tokens, capacity)
        if num_nodes >= 0:
            break
        capacity *= 4
    sources, targets, words, graph_costs, acoustic_costs, *spans = _unpack(
        links, graph.tids, graph.words, graph.costs, graph.final_costs, loglikes, pdf_of
    )
    return Lattice(
        Dag(sources, targets, num_nodes), words, graph_costs, acoustic_costs, Spans(*spans)
    )


@kernel
def _adaptive_beam(
    scores: Array, best: float, beam: float, min_active: int, max_active: int
) -> float:
    """The beam nearest the given one that keeps about `min_active` to `max_active` scores."""
    if len(scores) <= min_active:
        return np.inf
    inside, widest = 0, 0.0
    for score in scores:
        inside += best - score <= beam
        widest = max(widest, best - score)
    if min_active <= inside <= max_active:
        return beam
    wanted, span = (min_active, widest) if inside < min_active else (max_active, min(widest, beam))
    width = span / (_BINS - 1) + 1e-9
    counts = np.zeros(_BINS, np.int32)
    for score in scores:
        if best - score <= span:
            counts[int((best - score) / width)] += 1
    bins = 0
    while wanted > 0 and bins < _BINS:
        wanted, bins = wanted - counts[bins], bins + 1
    return bins * width


@kernel
def _forward(
    graph: Graph,
    loglikes: Array,  # [frames, pdfs]
    pdf_of: Array,  # [transition-ids + 1]
    acwt: float,
    table: Array,  # the arrays of a FrameGain
    rows: Array,
    columns: Array,
    scale: float,
    usual_beam: float,
    min_active: int,
    max_active: int,
    capacity: int,
) -> tuple[Array, Array, Array, bool]:
    """Tokens bounds[t] to bounds[t + 1] - 1 are the states alive after t frames."""
    start, final_costs, first, first_epsilon, levels, targets, tids, _, costs = graph
    num_frames, num_states = len(loglikes), len(final_costs)
    states, alpha = np.empty(capacity, np.int32), np.empty(capacity)
    bounds = np.zeros(num_frames + 2, np.int64)
    token_of = np.full(num_states, -1, np.int32)  # valid from the frame's first token up
    newest = np.full(num_states, -1, np.int32)  # states with epsilon arcs, listed by level
    older = np.empty(num_states, np.int32)
    states[0], alpha[0], token_of[start] = start, 0, 0
    size, best, beam = 1, 0.0, np.inf if min_active else usual_beam
    for t in range(num_frames + 1):
        begin = bounds[t]
        top = level = 0
        listed = begin
        while True:  # Follow epsilon arcs, level by level.
            while listed < size:
                state = states[listed]
                listed += 1
                if first_epsilon[state] < first[state + 1]:
                    older[state], newest[levels[state]] = newest[levels[state]], state
                    top = max(top, levels[state])
            while level <= top and newest[level] < 0:
                level += 1
            if level > top:
                break
            state = newest[level]
            newest[level] = older[state]
            for arc in range(first_epsilon[state], first[state + 1]):
                score, target = alpha[token_of[state]] - costs[arc], targets[arc]
                if score <= best - beam:
                    continue
                if token_of[target] < begin:
                    states[size], alpha[size], token_of[target] = target, score, size
                    size += 1
                elif score > alpha[token_of[target]]:
                    alpha[token_of[target]] = score
        if t == num_frames:
            bounds[t + 1] = size
            break

        beam = usual_beam
        if min_active or size - begin > max_active:
            beam = _adaptive_beam(alpha[begin:size], best, usual_beam, min_active, max_active)
        cutoff = best - beam
        if beam != usual_beam:  # The slack leaves the next frame enough tokens to choose from.
            beam += _SLACK
        end = leader = begin
        for i in range(begin, size):  # Drop the tokens that fell outside the beam.
            token_of[states[i]] = -1
            if alpha[i] >= cutoff or i == 0:
                states[end], alpha[end] = states[i], alpha[i]
                if alpha[end] > alpha[leader]:
                    leader = end
                end += 1
        size = bounds[t + 1] = end
        if size + num_states > capacity:
            return states, alpha, bounds, False
        best = -np.inf
        for step in range(end - begin):
            # The best token goes first, so that the beam is tight from the start.
            i = leader if step == 0 else begin if begin + step == leader else begin + step
            state, before = states[i], alpha[i]
            for arc in range(first[state], first_epsilon[state]):
                tid = tids[arc]
                score = before - costs[arc] + acwt * loglikes[t, pdf_of[tid]]
                if scale != 0:
                    score += scale * table[rows[t], columns[tid]]
                if not score > best - beam:
                    continue
                best = max(best, score)
                token = token_of[targets[arc]]
                if token < end:
                    states[size], alpha[size], token_of[targets[arc]] = targets[arc], score, size
                    size += 1
                else:
                    alpha[token] = max(alpha[token], score)
    return states, alpha, bounds, True


@kernel
def _backward(
    graph: Graph,
    loglikes: Array,
    pdf_of: Array,
    acwt: float,
    table: Array,
    rows: Array,
    columns: Array,
    scale: float,
    states: Array,  # [tokens]
    alpha: Array,  # [tokens]
    bounds: Array,  # [frames + 2]
    end_anywhere: bool,
    lattice_beam: float,
    capacity: int,
) -> tuple[Array, int]:
    """Links (source, target, frame, graph arc), last first. Arc -1 - s ends a path in state s."""
    _, final_costs, first, first_epsilon, levels, targets, tids, _, costs = graph
    num_frames, num_states = len(loglikes), len(final_costs)
    links = np.empty((capacity, 4), np.int32)
    # By the parity of the frame and by state: the node, if one was kept, and its best ending.
    node_of, beta = np.full((2, num_states), -1, np.int32), np.empty((2, num_states))
    newest, older = np.full(num_states, -1, np.int32), np.empty(num_states, np.int32)
    threshold = -np.inf
    for i in range(bounds[num_frames], bounds[num_frames + 1]):
        threshold = max(threshold, alpha[i] - (0 if end_anywhere else final_costs[states[i]]))
    threshold -= lattice_beam + 1e-6
    size, num_nodes = 0, 2
    for t in range(num_frames, -1, -1):
        now, begin, end = t % 2, bounds[t], bounds[t + 1]
        level, i = -1, begin
        while True:  # Each token's emitting arcs, then epsilon arcs from the highest level down.
            if i < end:
                token, state, side = i, states[i], 1 - now
                i += 1
                if first_epsilon[state] < first[state + 1]:
                    older[token - begin], newest[levels[state]] = newest[levels[state]], token
                    level = max(level, levels[state])
                low, high = first[state], first_epsilon[state]
                if t == num_frames:
                    low, high = -1 - state, -state
            else:
                while level >= 0 and newest[level] < 0:
                    level -= 1
                if level < 0:
                    break
                token = newest[level]
                newest[level], state, side = older[token - begin], states[token], now
                low, high = first_epsilon[state], first[state + 1]
            for arc in range(low, high):
                if arc < 0:
                    target, score = END, 0.0 if end_anywhere else -float(final_costs[state])
                else:
                    target = node_of[side, targets[arc]]
                    if target < 0:
                        continue
                    score, tid = beta[side, targets[arc]] - costs[arc], tids[arc]
                    if tid != 0:
                        score += acwt * loglikes[t, pdf_of[tid]]
                        score += scale * table[rows[t], columns[tid]]
                if not alpha[token] + score > threshold:
                    continue
                if size == capacity:
                    return links, -1
                if node_of[now, state] < 0:
                    node_of[now, state], beta[now, state] = num_nodes if token else START, score
                    num_nodes += 1
                beta[now, state] = max(beta[now, state], score)
                links[size, 0], links[size, 1] = node_of[now, state], target
                links[size, 2], links[size, 3] = t, arc
                size += 1
        if t < num_frames:
            for i in range(end, bounds[t + 2]):
                node_of[1 - now, states[i]] = -1
    return links[:size], num_nodes


@kernel
def _unpack(
    links: Array,  # [links, 4] from _backward
    tids: Array,  # [graph arcs], as are words and costs
    words: Array,
    costs: Array,
    final_costs: Array,  # [states]
    loglikes: Array,  # [frames, pdfs]
    pdf_of: Array,
) -> tuple[Array, Array, Array, Array, Array, Array, Array, Array]:
    size = len(links)
    sources, targets = np.empty(size, np.int32), np.empty(size, np.int32)
    starts, labels = np.empty(size, np.int32), np.empty(size, np.int32)
    outputs, offsets = np.zeros(size, np.int32), np.zeros(size + 1, np.int32)
    graph_costs, acoustic_costs = np.zeros(size, np.float32), np.zeros(size, loglikes.dtype)
    emitted = 0
    for i in range(size):
        link = size - 1 - i
        sources[i], targets[i], starts[i] = links[link, 0], links[link, 1], links[link, 2]
        arc = links[link, 3]
        if arc >= 0:
            outputs[i], graph_costs[i] = words[arc], costs[arc]
            if tids[arc] != 0:
                labels[emitted] = tids[arc]
                acoustic_costs[i] = -loglikes[starts[i], pdf_of[tids[arc]]]
                emitted += 1
        elif final_costs[-1 - arc] < np.inf:
            graph_costs[i] = final_costs[-1 - arc]
        offsets[i + 1] = emitted
    return sources, targets, outputs, graph_costs, acoustic_costs, starts, offsets, labels[:emitted]
