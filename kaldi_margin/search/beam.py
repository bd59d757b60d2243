"""Beam search: from a graph and log-likelihoods to a lattice with one arc per frame and step.

The forward pass keeps only tokens, a state and its best score for each frame. The backward pass
then writes out the arcs that lie on a path within the lattice beam. Hot loops have unsigned
indices, which numba need not check for wrapping around. A large graph does not fit in the
processor's cache, so each loop prefetches what the next one will read.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.ledger import digested_as
from kaldi_margin._util.simd import prefetch
from kaldi_margin._util.types import Array
from kaldi_margin.plugin.criterion import FrameGain, gain_arrays
from kaldi_margin.search.dag import END, START, Dag
from kaldi_margin.search.graph import Graph
from kaldi_margin.search.lattice import Lattice, Spans
from kaldi_margin.search.loglikes import Loglikes

_WIDENING = 4
_ENDING = 32  # frames, in which a word that was cut short can still be finished
_NARROWING, _NARROWEST = 0.7, 0.1  # of a lattice beam
_BINS = 256
_SLACK = 0.5
_HEAD_START = 0.5  # An arc this far outside the beam before it is scored, is not scored.
_FIRST_TOKENS = 1 << 23  # Memory that is never touched costs nothing.

Bonus = tuple[Array, Array, Array, float]  # the arrays of a FrameGain


@digested_as("Beams")
@dataclass(frozen=True)
class Beams:
    """Pruning, in units of the path score. Infinite beams make the search exact."""

    beam: float = np.inf
    lattice_beam: float = np.inf
    max_active: int = 2**31 - 1
    min_active: int = 0  # The beam widens to keep this many tokens.

    def describe(self) -> dict[str, float | None]:
        """For a run's record. JSON has no infinity, so None stands for no limit."""
        return {name: None if value >= 2**31 - 1 else value for name, value in vars(self).items()}

    @staticmethod
    def of(described: Mapping[str, Any]) -> "Beams":
        return Beams(**{name: value for name, value in described.items() if value is not None})

    def attempts(self) -> Iterator["Beams"]:
        """These beams, wider ones, and last of all none but the limit on tokens."""
        yield self
        if self.beam < np.inf:
            wider = replace(
                self, beam=_WIDENING * self.beam, max_active=_WIDENING * self.max_active
            )
            yield wider
            yield replace(wider, beam=np.inf)


class _Workspace(NamedTuple):
    """Arrays as large as the graph, which would take longer to make than a search takes."""

    states: Array  # [tokens] uint32
    alpha: Array  # [tokens]
    links: Array  # [tokens, 4]
    token_of: Array  # [graph states]; all -1 between searches, as are the next two
    node_of: Array  # [2, graph states], by the parity of the frame
    newest: Array  # [levels]; with `older`, it lists tokens by the level of their state
    older: Array  # [a frame's tokens]
    beta: Array  # like node_of
    steps: Array  # [2, graph arcs] uint32: the arcs that a frame's tokens may take, and their pdfs
    scores: Array  # [graph arcs], by step

    @staticmethod
    def make(tokens: int, states: int, arcs: int) -> "_Workspace":
        return _Workspace(
            states=np.empty(tokens, np.uint32),
            alpha=np.empty(tokens),
            links=np.empty((tokens, 4), np.int32),
            token_of=np.full(states, -1, np.int32),
            node_of=np.full((2, states), -1, np.int32),
            newest=np.full(states, -1, np.int32),
            older=np.empty(states, np.int32),
            beta=np.empty((2, states)),
            steps=np.empty((2, arcs), np.uint32),
            scores=np.empty(arcs),
        )

    def grown(self, factor: int, graph: Graph) -> "_Workspace":
        states, arcs = max(len(self.older), graph.num_states), max(len(self.scores), graph.num_arcs)
        if (factor, states, arcs) == (1, len(self.older), len(self.scores)):
            return self
        return self.make(factor * len(self.states), states, arcs)


_idle: list[_Workspace] = []


def search(
    graph: Graph,
    loglikes: Loglikes,
    pdf_of: Array,
    acwt: float,
    beams: Beams,
    bonus: FrameGain | None = None,
    *,
    partial_ok: bool = False,
    most_arcs: int | None = None,
) -> Lattice | None:
    """The lattice of paths near the best, which a bonus helps choose but is not added to.

    If no final state is reached, the search is repeated with wider beams. After that the result
    is None or, with `partial_ok`, the paths that end anywhere. Such a graph is a recognizer's, and
    may be large, so the beams first widen only at the end. The lattice beam narrows until there are
    only `most_arcs`.
    """
    if bonus is None:
        bonus = FrameGain(np.zeros((1, 1)), pdf_of, pdf_of, 0.0)
    problem = (graph, loglikes, pdf_of, float(acwt), gain_arrays(bonus))
    try:
        work = _idle.pop().grown(1, graph)
    except IndexError:
        work = _Workspace.make(_FIRST_TOKENS, graph.num_states, graph.num_arcs)
    attempts = [(attempt, 0) for attempt in beams.attempts()]
    attempts[1:1] = [(beams, _ENDING)] if partial_ok else []
    for attempt, ending in attempts:
        pruning = (float(attempt.beam), attempt.min_active, attempt.max_active, ending)
        while (forward := _forward(*problem, work, pruning))[0][-1] < 0:
            work = work.grown(4, graph)
        last = work.states[forward[0][-2] : forward[0][-1]]
        if reached := bool((graph.final_costs[last] < np.inf).any()):
            break
    lattice = None
    if reached or (partial_ok and len(last)):
        beam = float(beams.lattice_beam)
        while True:
            most = most_arcs if _NARROWEST < beam < np.inf else None
            room = work._replace(links=work.links[:most])
            if (found := _backward(*problem, room, forward, (not reached, beam)))[1] >= 0:
                break
            work.node_of[:] = work.newest[:] = -1
            if len(room.links) == most:
                beam *= _NARROWING
            else:
                work = work._replace(links=np.empty((4 * len(work.links), 4), np.int32))
        sources, targets, words, graph_costs, acoustic_costs, *spans = _unpack(
            found[0], graph, loglikes, pdf_of
        )
        dag = Dag(sources, targets, found[1])
        lattice = Lattice(dag, words, graph_costs, acoustic_costs, Spans(*spans))
    _idle.append(work)
    return lattice


@kernel
def _adaptive_beam(
    scores: Array, best: float, beam: float, min_active: int, max_active: int
) -> float:
    """The beam nearest the given one that keeps about `min_active` to `max_active` scores."""
    if len(scores) <= min_active:
        return np.inf
    inside = 0
    for i in range(len(scores)):
        inside += best - scores[i] <= beam
    if min_active <= inside <= max_active:
        return beam
    widest = best - scores.min()
    wanted, span = (min_active, widest) if inside < min_active else (max_active, min(widest, beam))
    width = span / (_BINS - 1) + 1e-9
    counts = np.zeros(_BINS, np.int32)
    for score in scores:
        if best - score <= span:
            counts[np.uint32((best - score) / width)] += 1
    bins = 0
    while wanted > 0 and bins < _BINS:
        wanted, bins = wanted - counts[bins], bins + 1
    return bins * width


@kernel
def _follow_epsilons(
    graph: Graph, work: _Workspace, begin: int, size: int, cutoff: float
) -> tuple[int, float]:
    """Extend a frame's tokens, level by level. Also gives a bound on what a path gains so."""
    _, _, first, first_epsilon, levels, targets, _, _, costs = graph
    states, alpha, _, token_of, _, newest, older, _, _, _ = work
    top, level, listed, gain = 0, 0, begin, 0.0
    while True:
        for i in range(np.uint32(listed), np.uint32(size)):
            state = states[i]
            if first_epsilon[state] < first[state + np.uint32(1)]:
                older[i - begin], newest[levels[state]] = newest[levels[state]], i
                top = max(top, levels[state])
                prefetch(costs, first_epsilon[state])
                prefetch(targets, first_epsilon[state])
        listed = size
        while level <= top and newest[level] < 0:
            level += 1
        if level > top:
            return size, gain * (top + 1)
        token = newest[level]
        newest[level], state = older[token - begin], states[token]
        for arc in range(np.uint32(first_epsilon[state]), np.uint32(first[state + 1])):
            score, target = alpha[token] - costs[arc], np.uint32(targets[arc])
            gain = max(gain, -costs[arc])
            if score <= cutoff:
                continue
            if token_of[target] < 0:
                states[size], alpha[size], token_of[target] = target, score, size
                size += 1
            elif score > alpha[token_of[target]]:
                alpha[token_of[target]] = score


@kernel
def _forward(
    graph: Graph,
    loglikes: Loglikes,
    pdf_of: Array,  # [transition-ids + 1]
    acwt: float,
    bonus: Bonus,
    work: _Workspace,
    pruning: tuple[float, int, int, int],  # The last is the frames at the end with wider beams.
) -> tuple[Array, Array]:
    """Tokens bounds[t] to bounds[t + 1] - 1 are the states alive after t frames; the last bound is
    negative if they did not fit. A path gains at most gains[t] on the epsilon arcs after t frames,
    and on the next frame."""
    start, final_costs, first, first_epsilon, _, targets, tids, _, costs = graph
    states, alpha, _, token_of, _, _, _, _, steps, scores = work
    (table, rows, columns, scale), (usual_beam, min_active, max_active, ending) = bonus, pruning
    num_frames, arcs, pdfs = loglikes.num_frames, steps[0], steps[1]
    bounds, gains = np.full(num_frames + 2, -1), np.zeros((num_frames + 1, 2))
    states[0], alpha[0], token_of[start], bounds[0] = start, 0, 0, 0
    size, best, beam = 1, 0.0, np.inf if min_active else usual_beam
    for t in range(num_frames + 1):
        begin = bounds[t]
        if begin + 2 * len(final_costs) > len(states):
            break
        size, gains[t, 0] = _follow_epsilons(graph, work, begin, size, best - beam)
        if ending and t == max(num_frames - ending, 0):
            usual_beam = _WIDENING * usual_beam
        beam = usual_beam
        if min_active or size - begin > max_active:
            beam = _adaptive_beam(alpha[begin:size], best, usual_beam, min_active, max_active)
        cutoff = best - beam if t < num_frames else -np.inf
        if beam != usual_beam:  # The slack leaves the next frame enough tokens to choose from.
            beam += _SLACK
        end = begin
        for i in range(np.uint32(begin), np.uint32(size)):  # Drop what fell outside the beam.
            token_of[states[i]] = -1
            states[np.uint32(end)], alpha[np.uint32(end)] = states[i], alpha[i]
            end += (alpha[i] >= cutoff) | (i == 0)
            prefetch(costs, first[states[i]])
            prefetch(tids, first[states[i]])
        size = bounds[t + 1] = end
        if t == num_frames:
            break

        # List the steps, and score their pdfs together.
        count, hopeless = 0, -np.inf
        if end > begin:
            leader = begin + alpha[begin:end].argmax()
            for arc in range(first[states[leader]], first_epsilon[states[leader]]):
                hopeless = max(hopeless, alpha[leader] - costs[arc] - beam - _HEAD_START)
        for i in range(np.uint32(begin), np.uint32(end)):
            state, before = states[i], alpha[i]
            for arc in range(np.uint32(first[state]), np.uint32(first_epsilon[state])):
                arcs[np.uint32(count)], scores[np.uint32(count)] = arc, before
                count += not before - costs[arc] < hopeless
        for at in range(np.uint32(count)):
            pdfs[at] = pdf_of[np.uint32(tids[arcs[at]])]
            prefetch(targets, arcs[at])
        loglikes.prepare(t, pdfs[:count])
        best = gain = -np.inf
        for at in range(np.uint32(count)):
            arc = arcs[at]
            score = acwt * loglikes.at(t, pdfs[at]) - costs[arc]
            if scale != 0:
                score += scale * table[np.uint32(rows[t]), np.uint32(columns[np.uint32(tids[arc])])]
            gain = score if score > gain else gain
            scores[at] = score = score + scores[at]
            best = score if score > best else best
        gains[t, 1], kept = gain, 0
        for at in range(np.uint32(count)):  # This loop has no branch to mispredict.
            arcs[np.uint32(kept)], scores[np.uint32(kept)] = arcs[at], scores[at]
            kept += scores[at] > best - beam
        reached = pdfs  # Those are no longer needed.
        for at in range(np.uint32(kept)):
            reached[at] = target = targets[arcs[at]]
            prefetch(token_of, target)
            prefetch(first, target)
            prefetch(first_epsilon, target)
        for at in range(np.uint32(kept)):
            target = reached[at]
            is_new = token_of[target] < 0
            alpha[np.uint32(size)] = -np.inf
            token = np.uint32(size if is_new else token_of[target])
            states[token], alpha[token], token_of[target] = (
                target,
                max(alpha[token], scores[at]),
                token,
            )
            size += is_new
    return bounds, gains


@kernel
def _backward(
    graph: Graph,  # as for _forward
    loglikes: Loglikes,
    pdf_of: Array,
    acwt: float,
    bonus: Bonus,
    work: _Workspace,
    forward: tuple[Array, Array],
    ending: tuple[bool, float],
) -> tuple[Array, int]:
    """Links (source, target, frame, graph arc), last first, and the number of nodes, which is
    negative if the links did not fit. Arc -1 - s ends a path in state s."""
    _, final_costs, first, first_epsilon, levels, targets, tids, _, costs = graph
    states, alpha, links, _, node_of, newest, older, beta, _, _ = work
    (table, rows, columns, scale), (bounds, gains), (end_anywhere, beam) = bonus, forward, ending
    num_frames, threshold = loglikes.num_frames, -np.inf
    for i in range(bounds[num_frames], bounds[num_frames + 1]):
        threshold = max(threshold, alpha[i] - (0 if end_anywhere else final_costs[states[i]]))
    threshold -= beam + 1e-6
    size, num_nodes, best_ending = 0, 2, np.inf
    marked, counts = np.empty((2, len(older)), np.uint32), np.zeros(2, np.int64)  # in node_of
    for t in range(num_frames, -1, -1):
        now, begin, end = t % 2, bounds[t], bounds[t + 1]
        # Most tokens could not reach the threshold even by the best step to the best node.
        hopeless = threshold - best_ending - gains[t, 1] - gains[t, 0] - 1e-6
        level, i, best_ending = -1, begin, -np.inf
        while True:  # Each token's emitting arcs, then epsilon arcs from the highest level down.
            while i < end and alpha[np.uint32(i)] < hopeless:
                i += 1
            if i < end:
                token, state, side = i, np.int64(states[i]), 1 - now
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
                newest[level], state, side = older[token - begin], np.int64(states[token]), now
                low, high = first_epsilon[state], first[state + 1]
            for arc in range(low, high):
                if arc < 0:
                    target, score = END, 0.0 if end_anywhere else -float(final_costs[state])
                else:
                    target = node_of[np.uint32(side), np.uint32(targets[np.uint32(arc)])]
                    if target < 0:
                        continue
                    score, tid = beta[side, targets[arc]] - costs[arc], tids[arc]
                    if tid != 0:
                        score += acwt * loglikes.at(t, pdf_of[tid])
                        score += scale * table[rows[t], columns[tid]] if scale != 0 else 0.0
                if not alpha[token] + score > threshold:
                    continue
                if size == len(links):
                    return links, -1
                if node_of[now, state] < 0:
                    node_of[now, state], beta[now, state] = num_nodes if token else START, score
                    marked[now, counts[now]] = state
                    num_nodes, counts[now] = num_nodes + 1, counts[now] + 1
                beta[now, state], best_ending = (
                    max(beta[now, state], score),
                    max(best_ending, score),
                )
                links[size, 0], links[size, 1] = node_of[now, state], target
                links[size, 2], links[size, 3] = t, arc
                size += 1
        for i in range(counts[1 - now]):
            node_of[1 - now, marked[1 - now, i]] = -1
        counts[1 - now] = 0
    for i in range(counts[0]):
        node_of[0, marked[0, i]] = -1
    return links[:size], num_nodes


@kernel
def _unpack(
    links: Array, graph: Graph, loglikes: Loglikes, pdf_of: Array
) -> tuple[Array, Array, Array, Array, Array, Array, Array, Array]:
    # links [links, 4] from _backward
    _, final_costs, _, _, _, _, tids, words, costs = graph
    size = len(links)
    sources, targets = np.empty(size, np.int32), np.empty(size, np.int32)
    starts, labels = np.empty(size, np.int32), np.empty(size, np.int32)
    outputs, offsets = np.zeros(size, np.int32), np.zeros(size + 1, np.int32)
    graph_costs, acoustic_costs = np.zeros(size, np.float32), np.zeros(size, loglikes.values.dtype)
    emitted = 0
    for i in range(size):
        link = size - 1 - i
        sources[i], targets[i], t, arc = (
            links[link, 0],
            links[link, 1],
            links[link, 2],
            links[link, 3],
        )
        if arc >= 0:
            outputs[i], graph_costs[i] = words[arc], costs[arc]
            if tids[arc] != 0:
                labels[emitted] = tids[arc]
                acoustic_costs[i] = -loglikes.at(t, pdf_of[tids[arc]])
                emitted += 1
        elif final_costs[-1 - arc] < np.inf:
            graph_costs[i] = final_costs[-1 - arc]
        starts[i], offsets[i + 1] = t, emitted
    return sources, targets, outputs, graph_costs, acoustic_costs, starts, offsets, labels[:emitted]
