"""Semi-Markov Viterbi and forward-backward. An HMM is the case of one-frame segments.

A path is scored in two kinds of step: from a segment's exit through a transition to an entry,
and from an entry through a segment to its exit. Cumulative sums make a bin's score O(1).

To leave the reference out, its prefixes are kept apart from all other paths: a path joins them
when it first strays. Subtracting the reference from the total would lose every digit just when
the margin is wide.

Arrays by label are padded to whole vectors, with at least one column for the utterance's edge.
"""

from typing import Any, NamedTuple

import numpy as np

from kaldi_margin._util.jit import vector_kernel
from kaldi_margin._util.simd import (
    add,
    broadcast,
    exp,
    load,
    log,
    maximum,
    multiply,
    multiply_add,
    store,
    subtract,
)
from kaldi_margin._util.types import LANES, Array
from kaldi_margin.papers.phones.model import PhoneModel, Segments, bin_layout, duration_features
from kaldi_margin.search.dag import END, START, Dag, sorted_live_arcs
from kaldi_margin.search.posterior import NEGLIGIBLE, Posterior

_LABEL, _LENGTH, _NEXT = range(3)


class Found(NamedTuple):
    value: float
    segments: Segments
    weights: Array  # [segments] posteriors, or ones on the best path
    transitions: Array  # [labels + 1, labels + 1] their expected counts


class Trellis(NamedTuple):
    cumulative: Array  # [frames + 1, bins, Gaussians, labels] sums of emission scores
    gains: Array  # [frames + 1, labels] sums of the bonus
    edges: Array  # [longest + 1, bins, 2], and weights [longest + 1, bins]: see bin_layout
    weights: Array
    durations: Array  # [longest + 1, labels]; minus infinity above a label's limit
    lengths: Array  # the durations to search, rising
    transitions: Array  # [labels + 1, labels + 1]; minus infinity where not allowed

    def with_bonus(self, bonus: Array) -> "Trellis":
        """`bonus` is [frames, labels]."""
        return self._replace(gains=_cumulative(bonus[:, None], 1.0)[:, 0])

    def segment_scores(self, segments: Segments) -> Array:
        return _score_segments(self, *segments, np.zeros(0), np.zeros((0, 0, 0, 0)))

    def step_scores(self, path: Segments) -> Array:
        """Each segment's score with the transition into it, and then the last transition's."""
        scores = self.transitions[np.append(-1, path.labels), np.append(path.labels, -1)]
        scores[:-1] += self.segment_scores(path)
        return scores

    def posterior(self, segments: Segments, weights: Array) -> Posterior:
        """The segments' derivative by each emission score. States count (bin, Gaussian, label)."""
        changes = np.zeros(self.cumulative.shape)
        _score_segments(self, *segments, weights, changes)
        floor = NEGLIGIBLE * np.abs(weights).max(initial=0)
        return Posterior(*_running_sums(changes, len(self.transitions) - 1, floor))

    def search(self, *, soft: bool, without: Segments | None = None, floor: float = 1e-9) -> Found:
        """The best path or, if `soft`, the sum over paths. Posteriors under `floor` are pruned."""
        frames = len(self.gains) - 1
        prefixes, marks = np.full(frames + 1, -np.inf), np.full((frames + 1, 3), -1, np.int32)
        prefixes[0], marks[0, _LABEL] = 0, len(self.transitions) - 1
        if without is not None:
            prefixes[without.ends] = self.step_scores(without)[:-1].cumsum()
            marks[without.ends, _LABEL] = without.labels
            marks[without.ends, _LENGTH] = without.lengths
            marks[without.ends - without.lengths, _NEXT] = without.labels
        problem: tuple[Any, ...] = (self, prefixes, marks)
        value, *scores = _forward(self, prefixes, marks, soft)
        problem += (value, *scores, floor if soft else np.inf)
        capacity = (frames + 1) * (64 if soft else 1)
        while True:
            arguments: tuple[Any, ...] = (*problem, capacity)
            table, weights, counts, fits = _backward(*arguments)
            if fits:
                return Found(value, Segments(*table[::-1].T.copy()), weights[::-1].copy(), counts.T)
            capacity *= 8

    def as_dag(self, segments: Segments) -> tuple[Dag, Array, Array, Array]:
        """The paths through these segments. By arc: its score, its segment (or -1 if it is a
        transition), and a transition's two labels."""
        ends, lengths, labels = segments
        size, frames = len(self.transitions), len(self.gains) - 1
        # The utterance's edge, which is the last label, gives the first exit and the last entry.
        exits, exit_of = np.unique(np.append(size - 1, ends * size + labels), return_inverse=True)
        starts = np.append((ends - lengths) * size + labels, (frames + 1) * size - 1)
        entries, entry_of = np.unique(starts, return_inverse=True)
        exit_nodes = np.append(START, np.arange(1, len(exits)) + 1)
        entry_nodes = np.append(np.arange(1, len(entries)) + len(exits), END)
        low, high = (np.searchsorted(entries // size, exits // size, s) for s in ("left", "right"))
        before = np.arange(len(exits)).repeat(high - low)
        after = (high - (high - low).cumsum()).repeat(high - low) + np.arange(len(before))
        pairs = np.column_stack([exits[before] % size, entries[after] % size])

        sources = np.append(entry_nodes[entry_of[:-1]], exit_nodes[before]).astype(np.int32)
        targets = np.append(exit_nodes[exit_of[1:]], entry_nodes[after]).astype(np.int32)
        scores = np.append(self.segment_scores(segments), self.transitions[*pairs.T])
        origins = np.append(np.arange(len(ends)), np.full(len(pairs), -1))
        pairs = np.concatenate([np.zeros((len(ends), 2), np.int64), pairs])
        num_nodes, usable = len(exits) + len(entries), np.flatnonzero(scores > -np.inf)
        order = usable[sorted_live_arcs(sources[usable], targets[usable], num_nodes)[0]]
        return (
            Dag(sources[order], targets[order], num_nodes),
            scores[order],
            origins[order],
            pairs[order],
        )


def make_trellis(model: PhoneModel, emissions: Array, scale: float = 1.0, step: int = 1) -> Trellis:
    """All scores are multiplied by `scale`. `step` makes the search over durations coarser."""
    longest = int(model.limits.max())
    durations = scale * duration_features(longest) @ model.durations.T
    durations[np.arange(longest + 1)[:, None] > model.limits] = -np.inf
    cumulative = _cumulative(emissions.reshape(len(emissions), -1, model.num_labels), float(scale))
    width = cumulative.shape[-1]
    return Trellis(
        cumulative.reshape(-1, *emissions.shape[1:3], width),
        np.zeros((len(cumulative), width)),
        *bin_layout(longest, emissions.shape[1], model.pooling),
        np.hstack([durations, np.full((longest + 1, width - model.num_labels), -np.inf)]),
        model.searched_durations(step),
        np.where(model.allowed, scale * model.transitions, -np.inf),
    )


@vector_kernel
def _cumulative(values: Array, scale: float) -> Array:
    # values [frames, n, labels]; result [frames + 1, n, labels], padded
    frames, rows, size = values.shape
    sums = np.zeros((frames + 1, rows, (size // LANES + 1) * LANES))
    for t in range(frames):
        for row in range(rows):
            for k in range(size):
                sums[t + 1, row, k] = sums[t, row, k] + scale * values[t, row, k]
    return sums


@vector_kernel
def _running_sums(changes: Array, size: int, floor: float) -> tuple[Array, Array, Array]:
    # changes like cumulative, and overwritten; result: the fields of a Posterior
    steps = changes.reshape(len(changes), -1)
    count, width = (np.abs(steps[0]) > floor).sum(), changes.shape[-1]
    for t in range(1, len(steps) - 1):
        before, row = steps[t - 1], steps[t]
        for column in range(len(row)):
            row[column] += before[column]
            count += abs(row[column]) > floor
    frames, states, weights = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count)
    at = 0
    for t in range(len(steps) - 1):
        for column, weight in enumerate(steps[t]):
            if abs(weight) > floor:
                frames[at], weights[at] = t, weight
                states[at] = column // width * size + column % width
                at += 1
    return frames, states, weights


@vector_kernel
def _score_segments(
    trellis: Trellis,
    ends: Array,  # the fields of Segments
    lengths: Array,
    labels: Array,
    posteriors: Array,  # [segments], or empty
    changes: Array,  # like cumulative; gains the steps in each dominant Gaussian's frame weights
) -> Array:
    cumulative, gains, edges, weights, durations, _, _ = trellis
    scores = np.empty(len(ends))
    for i in range(len(ends)):
        start, length, label = ends[i] - lengths[i], lengths[i], labels[i]
        scores[i] = durations[length, label] + gains[ends[i], label] - gains[start, label]
        for b in range(cumulative.shape[1]):
            first, last = start + edges[length, b, 0], start + edges[length, b, 1]
            best, dominant = -np.inf, 0
            for q in range(cumulative.shape[2]):
                total = cumulative[last, b, q, label] - cumulative[first, b, q, label]
                if total > best:
                    best, dominant = total, q
            scores[i] += weights[length, b] * best
            if len(posteriors):
                changes[first, b, dominant, label] += posteriors[i] * weights[length, b]
                changes[last, b, dominant, label] -= posteriors[i] * weights[length, b]
    return scores


@vector_kernel
def _arrivals(
    trellis: Trellis,
    marks: Array,  # as in _forward
    entries: Array,
    strays: Array,
    t: int,
    low: int,
    scores: Array,  # [lengths, LANES], filled in
) -> int:
    """Score each way to end a segment at frame t, for a vector of labels from `low`. Return how
    many lengths fit."""
    cumulative, gains, edges, weights, durations, lengths, _ = trellis
    _, bins, gaussians, width = cumulative.shape
    for i in range(len(lengths)):
        length = lengths[i]
        if length > t:
            return i
        start = t - length
        bonus = subtract(load(gains, t * width + low), load(gains, start * width + low))
        total = add(load(durations, length * width + low), bonus)
        for b in range(bins):
            first = ((start + edges[length, b, 0]) * bins + b) * gaussians * width + low
            last = ((start + edges[length, b, 1]) * bins + b) * gaussians * width + low
            best = subtract(load(cumulative, last), load(cumulative, first))
            for at in range(width, gaussians * width, width):
                other = subtract(load(cumulative, last + at), load(cumulative, first + at))
                best = maximum(best, other)
            total = multiply_add(broadcast(weights, length * bins + b), best, total)
        own = marks[t, _LABEL] - low
        if length == marks[t, _LENGTH] and 0 <= own < LANES:
            # The reference's own segment counts only after a prefix that has strayed.
            store(scores, i * LANES, total)
            astray = scores[i, own] + strays[start]
            store(scores, i * LANES, add(total, load(entries, start * width + low)))
            scores[i, own] = astray
        else:
            store(scores, i * LANES, add(total, load(entries, start * width + low)))
    return len(lengths)


@vector_kernel
def _combine(scores: Array, count: int, soft: bool, totals: Array, at: int) -> None:
    # The soft or hard maximum of `count` rows of scores [lengths, LANES] goes to totals at `at`.
    peak = load(scores, 0)
    for i in range(1, count):
        peak = maximum(peak, load(scores, i * LANES))
    if soft and count > 1:
        mass = exp(subtract(load(scores, 0), peak))
        for i in range(1, count):
            mass = add(mass, exp(subtract(load(scores, i * LANES), peak)))
        peak = add(peak, log(mass))
    store(totals, at, peak)


@vector_kernel
def _sum_transitions(
    exits: Array,  # [labels] at one frame
    tops: Array,  # [labels] and factors [labels, labels]: see _forward
    factors: Array,
    masses: Array,  # [labels] scratch
    entries: Array,  # [labels], filled in
) -> None:
    size, width = factors.shape
    peak = -np.inf
    for j in range(size):
        peak = max(peak, exits[j] + tops[j])
    for j in range(width):
        masses[j] = exits[j] + tops[j] - peak
    for low in range(0, width, LANES):
        store(masses, low, exp(load(masses, low)))
    for j in range(size):
        masses[j] *= exits[j] > -np.inf
    for low in range(0, width, LANES):
        total = multiply(broadcast(masses, 0), load(factors, low))
        for j in range(1, size):
            total = multiply_add(broadcast(masses, j), load(factors, j * width + low), total)
        store(entries, low, log(total))
    for k in range(width):
        entries[k] += peak


@vector_kernel
def _forward(
    trellis: Trellis,
    prefixes: Array,  # [frames + 1] the reference's score at each of its boundaries
    marks: Array,  # [frames + 1, 3] there: the label and length that end, and the next label
    soft: bool,
) -> tuple[float, Array, Array, Array]:
    """The total; exits and entries [frames + 1, labels]; and, at the reference's boundaries,
    the entry to its next label from paths that have strayed."""
    _, gains, _, _, _, lengths, transitions = trellis
    frames, size, width = len(gains) - 1, len(transitions) - 1, gains.shape[1]
    exits = np.full((frames + 1, width), -np.inf)
    entries = exits.copy()
    strays = np.full(frames + 1, -np.inf)
    scores, masses = np.empty((len(lengths), LANES)), np.empty(width)
    # What a transition adds to a score or, if `soft`, its factor; the largest of a row is `tops`.
    tops, steps = np.zeros(width), np.full((size, width), 0.0 if soft else -np.inf)
    for j in range(size):
        tops[j] = max(transitions[j].max(), -1e300)
        for k in range(size + 1):
            steps[j, k] = np.exp(transitions[j, k] - tops[j]) if soft else transitions[j, k]

    for t in range(frames + 1):
        for low in range(0, size if t else 0, LANES):
            count = _arrivals(trellis, marks, entries, strays, t, low, scores)
            _combine(scores, count, soft, exits, t * width + low)
        if soft:
            _sum_transitions(exits[t], tops, steps, masses, entries[t])
        else:
            for low in range(0, width, LANES):
                best = load(entries, t * width + low)
                for j in range(size):
                    score = add(broadcast(exits, t * width + j), load(steps, j * width + low))
                    best = maximum(best, score)
                store(entries, t * width + low, best)
        if prefixes[t] > -np.inf and t < frames:
            strays[t] = entries[t, marks[t, _NEXT]]
            for k in range(size):
                score = prefixes[t] + transitions[marks[t, _LABEL], k]
                high, low = max(score, entries[t, k]), min(score, entries[t, k])
                entries[t, k] = (
                    high + np.log1p(np.exp(low - high)) if soft and low > -np.inf else high
                )
    return entries[frames, size], exits, entries, strays


@vector_kernel
def _apportion(scores: Array, count: int, total: float, flow: float, floor: float) -> None:
    """Turn the first `count` scores, which made up `total`, into their shares of `flow`.

    Shares below `floor` go to the others, so that no flow is lost in a long utterance.
    """
    best = 0
    if floor > flow or count == 1:
        for i in range(count):
            best = i if scores[i] > scores[best] else best
        scores[:count], scores[best] = 0, flow
        return
    for i in range(count):
        scores[i] -= total
    for i in range(0, count, LANES):
        store(scores, i, exp(load(scores, i)))
    peak, kept = 0.0, 0.0
    for i in range(count):
        peak = scores[i] if scores[i] > peak else peak
    least = min(floor / flow, peak)
    for i in range(count):
        scores[i] = scores[i] if scores[i] >= least else 0.0
        kept += scores[i]
    for i in range(count):
        scores[i] *= flow / kept


@vector_kernel
def _backward(
    trellis: Trellis,
    prefixes: Array,
    marks: Array,
    value: float,  # what _forward returned
    exits: Array,
    entries: Array,
    strays: Array,
    floor: float,  # infinite for the best path alone
    capacity: int,
) -> tuple[Array, Array, Array, bool]:
    """Let a unit of flow run back from the end. Segments (end, length, label) come last first."""
    _, gains, _, _, _, lengths, transitions = trellis
    frames, size = len(gains) - 1, len(transitions) - 1
    table, posteriors = np.empty((capacity, 3), np.int32), np.empty(capacity)
    incoming, counts = transitions.T.copy(), np.zeros(transitions.shape)  # both by (to, from)
    into = np.zeros((frames + 1, size + 2))  # The last column is the flow into `strays`.
    into[frames, size] = 1 if value > -np.inf else 0
    scores, parts = np.empty((len(lengths), LANES)), np.zeros(size + len(lengths) + LANES)
    out, on_reference, found = np.empty(size), 0.0, 0
    for t in range(frames, -1, -1):
        out[:] = 0
        if marks[t, _NEXT] >= 0:
            counts[marks[t, _NEXT], marks[t, _LABEL]] += on_reference
        for column in range(size + 2):
            if into[t, column] == 0:
                continue
            k = column if column <= size else marks[t, _NEXT]
            for j in range(size):
                parts[j] = exits[t, j] + incoming[k, j]
            parts[size] = (
                prefixes[t] + transitions[marks[t, _LABEL], k] if column < size else -np.inf
            )
            total = entries[t, k] if column <= size else strays[t]
            _apportion(parts, size + 1, total, into[t, column], floor)
            for j in range(size):
                out[j] += parts[j]
                counts[k, j] += parts[j]
            counts[k, marks[t, _LABEL]] += parts[size]
            on_reference += float(parts[size])

        count, low = 0, -LANES
        for k in range(size):
            if out[k] == 0:
                continue
            if k >= low + LANES:
                low = k - k % LANES
                count = _arrivals(trellis, marks, entries, strays, t, low, scores)
            for i in range(count):
                parts[i] = scores[i, k - low]
            _apportion(parts, count, exits[t, k], out[k], floor)
            for i in range(count):
                if parts[i] > 0:
                    if found == capacity:
                        return table, posteriors, counts, False
                    own = k == marks[t, _LABEL] and lengths[i] == marks[t, _LENGTH]
                    into[t - lengths[i], size + 1 if own else k] += parts[i]
                    table[found, 0], table[found, 1], table[found, 2] = t, lengths[i], k
                    posteriors[found] = parts[i]
                    found += 1
        if marks[t, _LENGTH] > 0 and on_reference > 0:
            if found == capacity:
                return table, posteriors, counts, False
            length, label = marks[t, _LENGTH], marks[t, _LABEL]
            table[found, 0], table[found, 1], table[found, 2] = t, length, label
            posteriors[found] = on_reference
            found += 1
    return table[:found], posteriors[:found], counts, True
