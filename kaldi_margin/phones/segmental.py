"""Semi-Markov Viterbi and forward-backward. An HMM is the case of one-frame segments.

A path is scored in two kinds of step: from a segment's exit through a transition to an entry,
and from an entry through a segment to its exit. Cumulative sums make a bin's score O(1).

To leave the reference out, its prefixes are kept apart from all other paths: a path joins them
when it first strays. Subtracting the reference from the total would lose every digit just when
the margin is wide.
"""

from typing import Any, NamedTuple

import numpy as np

from kaldi_margin.base.jit import vector_kernel
from kaldi_margin.base.types import Array
from kaldi_margin.phones.model import PhoneModel, Segments, bin_layout, duration_features
from kaldi_margin.search.dag import END, START, Dag, sorted_live_arcs

_NEGLIGIBLE = -37.0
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
        return self._replace(gains=_cumulative(bonus, 1.0))

    def segment_scores(self, segments: Segments) -> Array:
        return _score_segments(self, *segments, np.zeros(0), np.zeros((0, 0, 0, 0)))

    def step_scores(self, path: Segments) -> Array:
        """Each segment's score with the transition into it, and then the last transition's."""
        scores = self.transitions[np.append(-1, path.labels), np.append(path.labels, -1)]
        scores[:-1] += self.segment_scores(path)
        return scores

    def frame_weights(self, segments: Segments, weights: Array) -> Array:
        """[frames, bins, Gaussians, labels]: the segments' derivative by each emission score."""
        changes = np.zeros_like(self.cumulative)
        _score_segments(self, *segments, weights, changes)
        return changes[:-1].cumsum(axis=0)

    def search(self, *, soft: bool, without: Segments | None = None, floor: float = 1e-9) -> Found:
        """The best path or, if `soft`, the sum over paths. Posteriors below `floor` are dropped."""
        frames = len(self.gains) - 1
        prefixes, marks = np.full(frames + 1, -np.inf), np.full((frames + 1, 3), -1, np.int32)
        prefixes[0], marks[0, _LABEL] = 0, len(self.transitions) - 1
        if without is not None:
            prefixes[without.ends] = self.step_scores(without)[:-1].cumsum()
            marks[without.ends, _LABEL] = without.labels
            marks[without.ends, _LENGTH] = without.lengths
            marks[without.ends - without.lengths, _NEXT] = without.labels
        problem: tuple[Any, ...] = (self, prefixes, marks, soft)
        value, *scores = _forward(*problem)
        problem += (value, *scores, floor)
        capacity = (frames + 1) * (64 if soft else 1)
        while True:
            arguments: tuple[Any, ...] = (*problem, capacity)
            table, weights, counts, fits = _backward(*arguments)
            if fits:
                return Found(value, Segments(*table[::-1].T.copy()), weights[::-1].copy(), counts)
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
    cumulative = _cumulative(emissions.reshape(len(emissions), -1), float(scale))
    return Trellis(
        cumulative.reshape(-1, *emissions.shape[1:]),
        np.zeros((len(cumulative), model.num_labels)),
        *bin_layout(longest, emissions.shape[1], model.pooling),
        durations,
        model.searched_durations(step),
        np.where(model.allowed, scale * model.transitions, -np.inf),
    )


@vector_kernel
def _cumulative(values: Array, scale: float) -> Array:
    # values [frames, n]; result [frames + 1, n]
    sums = np.zeros((len(values) + 1, values.shape[1]))
    for t in range(len(values)):
        for k in range(values.shape[1]):
            sums[t + 1, k] = sums[t, k] + scale * values[t, k]
    return sums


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
    scores: Array,  # [lengths + 1, labels], filled in; the last row is scratch
) -> int:
    """Score each way to end a segment at frame t, and return how many lengths fit."""
    cumulative, gains, edges, weights, durations, lengths, _ = trellis
    size, spare = gains.shape[1], len(lengths)
    for i in range(len(lengths)):
        length = lengths[i]
        if length > t:
            return i
        start = t - length
        for k in range(size):
            scores[i, k] = durations[length, k] + gains[t, k] - gains[start, k]
        for b in range(cumulative.shape[1]):
            first, last = start + edges[length, b, 0], start + edges[length, b, 1]
            weight = weights[length, b]
            if cumulative.shape[2] == 1:
                for k in range(size):
                    scores[i, k] += weight * (
                        cumulative[last, b, 0, k] - cumulative[first, b, 0, k]
                    )
                continue
            for k in range(size):
                scores[spare, k] = -np.inf
            for q in range(cumulative.shape[2]):
                for k in range(size):
                    total = cumulative[last, b, q, k] - cumulative[first, b, q, k]
                    scores[spare, k] = total if total > scores[spare, k] else scores[spare, k]
            for k in range(size):
                scores[i, k] += weight * scores[spare, k]
        own = marks[t, _LABEL] if length == marks[t, _LENGTH] else -1
        astray = scores[i, own] + strays[start]
        for k in range(size):
            scores[i, k] += entries[start, k]
        if own >= 0:  # The reference's own segment counts only after a prefix that has strayed.
            scores[i, own] = astray
    return len(lengths)


@vector_kernel
def _forward(
    trellis: Trellis,
    prefixes: Array,  # [frames + 1] the reference's score at each of its boundaries
    marks: Array,  # [frames + 1, 3] there: the label and length that end, and the next label
    soft: bool,
) -> tuple[float, Array, Array, Array]:
    """The total; exits and entries [frames + 1, labels + 1]; and, at the reference's boundaries,
    the entry to its next label from paths that have strayed."""
    _, gains, _, _, _, lengths, transitions = trellis
    frames, size = len(gains) - 1, gains.shape[1]
    exits = np.full((frames + 1, size + 1), -np.inf)
    entries = exits.copy()
    strays = np.full(frames + 1, -np.inf)
    scores, sums = np.empty((len(lengths) + 1, size)), np.empty(size + 1)
    tops = np.full(size + 1, -1e300)
    for j in range(size + 1):
        for k in range(size + 1):
            tops[j] = max(tops[j], transitions[j, k])
    shares = np.empty(transitions.shape)
    for j in range(size + 1 if soft else 0):
        for k in range(size + 1):
            shares[j, k] = np.exp(transitions[j, k] - tops[j])

    for t in range(frames + 1):
        count = _arrivals(trellis, marks, entries, strays, t, scores)
        for i in range(count):
            for k in range(size):
                exits[t, k] = scores[i, k] if scores[i, k] > exits[t, k] else exits[t, k]
        if soft:
            peak = -np.inf
            for k in range(size):
                total = 0.0
                for i in range(count if count > 1 else 0):
                    if scores[i, k] - exits[t, k] > _NEGLIGIBLE:
                        total += np.exp(scores[i, k] - exits[t, k])
                if total > 1:
                    exits[t, k] += np.log(total)
                peak = max(peak, exits[t, k] + tops[k])
            sums[:] = 0
            for j in range(size):
                if exits[t, j] > -np.inf:
                    mass = np.exp(exits[t, j] + tops[j] - peak)
                    for k in range(size + 1):
                        sums[k] += mass * shares[j, k]
            for k in range(size + 1):
                entries[t, k] = peak + np.log(sums[k]) if sums[k] > 0 else -np.inf
        else:
            for j in range(size):
                before = exits[t, j]
                for k in range(size + 1):
                    score = before + transitions[j, k]
                    entries[t, k] = score if score > entries[t, k] else entries[t, k]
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
def _apportion(scores: Array, total: float, flow: float, soft: bool) -> None:
    """Turn the scores that made up `total` into their shares of `flow`."""
    best = 0
    for i in range(len(scores)):
        if scores[i] > scores[best]:
            best = i
    for i in range(len(scores)):
        if soft:
            scores[i] = flow * np.exp(scores[i] - total) if scores[i] - total > _NEGLIGIBLE else 0
        else:
            scores[i] = flow if i == best else 0


@vector_kernel
def _backward(
    trellis: Trellis,
    prefixes: Array,
    marks: Array,
    soft: bool,
    value: float,  # what _forward returned
    exits: Array,
    entries: Array,
    strays: Array,
    floor: float,
    capacity: int,
) -> tuple[Array, Array, Array, bool]:
    """Let a unit of flow run back from the end. Segments (end, length, label) come last first."""
    _, gains, _, _, _, lengths, transitions = trellis
    frames, size = len(gains) - 1, gains.shape[1]
    table, posteriors = np.empty((capacity, 3), np.int32), np.empty(capacity)
    counts = np.zeros(transitions.shape)
    into = np.zeros((frames + 1, size + 2))  # The last column is the flow into `strays`.
    into[frames, size] = 1 if value > -np.inf else 0
    scores, parts = np.empty((len(lengths) + 1, size)), np.empty(max(size + 1, len(lengths)))
    out, on_reference, found = np.empty(size), 0.0, 0
    for t in range(frames, -1, -1):
        out[:] = 0
        if marks[t, _NEXT] >= 0:
            counts[marks[t, _LABEL], marks[t, _NEXT]] += on_reference
        for column in range(size + 2):
            if not into[t, column] > floor:
                continue
            k = column if column <= size else marks[t, _NEXT]
            for j in range(size):
                parts[j] = exits[t, j] + transitions[j, k]
            parts[size] = (
                prefixes[t] + transitions[marks[t, _LABEL], k] if column < size else -np.inf
            )
            total = entries[t, k] if column <= size else strays[t]
            _apportion(parts[: size + 1], total, into[t, column], soft)
            for j in range(size):
                out[j] += parts[j]
                counts[j, k] += parts[j]
            counts[marks[t, _LABEL], k] += parts[size]
            on_reference += float(parts[size])

        count = -1
        for k in range(size):
            if not out[k] > floor:
                continue
            if count < 0:
                count = _arrivals(trellis, marks, entries, strays, t, scores)
            for i in range(count):
                parts[i] = scores[i, k]
            _apportion(parts[:count], exits[t, k], out[k], soft)
            for i in range(count):
                if parts[i] > floor:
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
