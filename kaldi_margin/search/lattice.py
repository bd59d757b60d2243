"""Lattices: acyclic graphs of hypotheses for one utterance, as flat arrays.

All numbers are little-endian. Four int32 come first: arcs, nodes, kinds, and the bytes of a step's
number. Then each kind of arc, as int32 transition-id and word and float32 cost. Then a step for
each arc: the change in its source, the change in its target, and its kind.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.plugin.criterion import FrameGain, gain_arrays
from kaldi_margin.search.dag import END, START, Dag, best_path, best_through, sorted_live_arcs
from kaldi_margin.search.posterior import Posterior
from kaldi_margin.search.transitions import TransitionModel


class Spans(NamedTuple):
    """Runs of transition-ids: run i is tids[offsets[i] : offsets[i + 1]], from frame starts[i]."""

    starts: Array  # [runs] int32
    offsets: Array  # [runs + 1] int32
    tids: Array  # int32

    def join(self, runs: Array) -> Array:
        """The transition-ids of the chosen runs, end to end."""
        return _gather(self.offsets, self.tids, runs)[1]

    def extended(self, alignment: Array) -> "Spans":
        """With one more run, from frame 0."""
        starts = np.append(self.starts, np.int32(0))
        offsets = np.append(self.offsets, np.int32(len(self.tids) + len(alignment)))
        return Spans(starts, offsets, np.concatenate([self.tids, alignment]))

    def gains(self, gain: FrameGain) -> Array:
        """The sum of a per-frame gain over each run."""
        return _sum_gains(self.starts, self.offsets, self.tids, *gain_arrays(gain))

    def posterior(self, weights: Array) -> Posterior:
        """Each run's weight on each of its frames."""
        return Posterior(*_spread(*self, weights))


@dataclass(frozen=True, eq=False)
class Lattice:
    """Each arc carries a word (or 0), two costs and any number of transition-ids.

    What Kaldi calls a final weight is a node's one arc into END, without a word. A lattice with
    no arcs is empty. Acoustic costs are negated log-likelihoods, not scaled.
    """

    dag: Dag
    words: Array  # [arcs] int32
    graph_costs: Array  # [arcs] float32
    acoustic_costs: Array  # [arcs] float32
    spans: Spans

    @property
    def num_arcs(self) -> int:
        return len(self.words)

    @property
    def num_frames(self) -> int:
        if self.num_arcs == 0:
            return 0
        starts, offsets, _ = self.spans
        return int(starts[-1] + offsets[-1] - offsets[-2])

    def scores(self, acwt: float, insertion_penalty: float = 0.0) -> Array:
        """Each arc's log score; a path's score F is their sum."""
        scores = self.acoustic_costs * np.float64(-acwt) - self.graph_costs
        return scores - insertion_penalty * (self.words != 0) if insertion_penalty else scores

    def best_arcs(self, acwt: float, insertion_penalty: float = 0.0) -> Array:
        return best_path(self.dag, self.scores(acwt, insertion_penalty))[1]

    def best_words(self, scales: Iterable[tuple[float, float]]) -> list[tuple[int, ...]]:
        """The best word string at each (acoustic scale, insertion penalty)."""
        return [self.words_on(self.best_arcs(*scale)) for scale in scales]

    def words_on(self, arcs: Array) -> tuple[int, ...]:
        words = self.words[arcs]
        return tuple(words[words != 0].tolist())


def make_lattice(
    dag: Dag, words: Array, graph_costs: Array, acoustic_costs: Array, offsets: Array, tids: Array
) -> Lattice:
    """A lattice from arcs in any order, without those that lie on no complete path.

    Raises ValueError for a cycle, or for paths of different lengths.
    """
    order, acyclic = sorted_live_arcs(*dag)
    if not acyclic:
        raise ValueError("the lattice has a cycle")
    offsets, tids = _gather(offsets, tids, order)
    dag = Dag(dag.sources[order], dag.targets[order], dag.num_nodes)
    starts, consistent = _start_frames(*dag, offsets)
    if not consistent:
        raise ValueError("the lattice's paths differ in length")
    spans = Spans(starts, offsets, tids)
    return Lattice(dag, words[order], graph_costs[order], acoustic_costs[order], spans)


def prune(lattice: Lattice, scores: Array, most_arcs: int) -> Lattice:
    """The best paths under these scores, [arcs]: about as many as fit, and at least the best."""
    through = best_through(lattice.dag, scores)
    # The arcs of one path tie but for rounding, and must stay or go together.
    bound = min(np.sort(through)[max(len(through) - most_arcs - 1, 0)] + 1e-6, through.max() - 1e-6)
    kept, (sources, targets, num_nodes) = np.flatnonzero(through >= bound), lattice.dag
    spans = Spans(lattice.spans.starts[kept], *_gather(*lattice.spans[1:], kept))
    columns = lattice.words, lattice.graph_costs, lattice.acoustic_costs
    words, graph_costs, acoustic_costs = (column[kept] for column in columns)
    # Numbering the nodes anew, in the same order, keeps them near each other for packing.
    is_used = np.bincount(np.concatenate([sources[kept], targets[kept]]), minlength=num_nodes) > 0
    number = (is_used.cumsum() - 1).astype(np.int32)
    dag = Dag(number[sources[kept]], number[targets[kept]], int(is_used.sum()))
    return Lattice(dag, words, graph_costs, acoustic_costs, spans)


def single_span(tids: Array) -> Spans:
    return Spans(np.zeros(1, np.int32), np.array([0, len(tids)], np.int32), tids)


def find_misfit(spans: Spans, model: TransitionModel) -> str | None:
    """Why these transition-ids cannot come from this model, if there is a reason."""
    at = _first_misfit(spans.offsets, spans.tids, model.is_self_loop, model.leaves, model.arrives)
    if at < 0:
        return None
    tid = int(spans.tids[at])
    if not 1 <= tid <= model.num_tids:
        return f"transition-id {tid} is outside the model's range of 1 to {model.num_tids}"
    return f"transition-id {tid} cannot follow the ones before it in the model's HMMs"


@kernel
def _first_misfit(
    offsets: Array, tids: Array, is_self_loop: Array, leaves: Array, arrives: Array
) -> int:
    # offsets [runs + 1] into tids; the tables are [transition-ids + 1]
    for run in range(len(offsets) - 1):
        place = -1
        for i in range(offsets[run], offsets[run + 1]):
            tid = tids[i]
            if tid < 1 or tid >= len(leaves):
                return i
            if not is_self_loop[tid]:
                if place >= 0 and leaves[tid] != place:
                    return i
                place = arrives[tid]
    return -1


@kernel
def _gather(offsets: Array, tids: Array, runs: Array) -> tuple[Array, Array]:
    # offsets [all runs + 1] into tids; runs [chosen]
    new_offsets = np.zeros(len(runs) + 1, np.int32)
    for i, run in enumerate(runs):
        new_offsets[i + 1] = new_offsets[i] + offsets[run + 1] - offsets[run]
    new_tids = np.empty(new_offsets[-1], np.int32)
    for i, run in enumerate(runs):
        for k in range(offsets[run + 1] - offsets[run]):
            new_tids[new_offsets[i] + k] = tids[offsets[run] + k]
    return new_offsets, new_tids


@kernel
def _start_frames(
    sources: Array, targets: Array, num_nodes: int, offsets: Array
) -> tuple[Array, bool]:
    # sources, targets [arcs]; offsets [arcs + 1]
    frame = np.full(max(num_nodes, END + 1), -1, np.int32)
    frame[START] = 0
    starts = np.empty(len(sources), np.int32)
    for arc in range(len(sources)):
        starts[arc] = frame[sources[arc]]
        end = starts[arc] + offsets[arc + 1] - offsets[arc]
        if frame[targets[arc]] >= 0 and frame[targets[arc]] != end:
            return starts, False
        frame[targets[arc]] = end
    return starts, True


@kernel
def _sum_gains(
    starts: Array,  # [runs]
    offsets: Array,  # [runs + 1]
    tids: Array,
    table: Array,  # [rows, columns]
    rows: Array,  # [frames]
    columns: Array,  # [transition-ids + 1]
    scale: float,
) -> Array:
    gains = np.empty(len(starts))
    for run in range(len(starts)):
        total, t = 0.0, np.uint32(starts[run])  # Unsigned indices are faster in numba.
        for i in range(np.uint32(offsets[run]), np.uint32(offsets[run + 1])):
            total += table[np.uint32(rows[t]), np.uint32(columns[np.uint32(tids[i])])]
            t += np.uint32(1)
        gains[run] = scale * total
    return gains


@kernel
def _spread(
    starts: Array, offsets: Array, tids: Array, weights: Array
) -> tuple[Array, Array, Array]:
    # starts, weights [runs]; offsets [runs + 1] into tids
    frames = np.empty(len(tids), np.int32)
    labels = np.empty(len(tids), np.int32)
    values = np.empty(len(tids))
    size = 0
    for run in range(len(starts)):
        if weights[run] != 0:
            for k in range(offsets[run + 1] - offsets[run]):
                frames[size], labels[size] = starts[run] + k, tids[offsets[run] + k]
                values[size] = weights[run]
                size += 1
    return frames[:size], labels[:size], values[:size]


def pack(lattice: Lattice) -> bytes:
    """Each arc must have at most one transition-id."""
    bits = lattice.graph_costs.view(np.int32)
    kinds, steps = _pack(*lattice.dag, *lattice.spans[1:], lattice.words, bits)
    steps = steps.astype("<i2" if np.abs(steps).max() < 2**15 else "<i4")
    header = np.array([len(steps), lattice.dag.num_nodes, len(kinds), steps.itemsize], "<i4")
    return header.tobytes() + kinds.astype("<i4").tobytes() + steps.tobytes()


def unpack(data: bytes | memoryview) -> Lattice:
    """The data must be whole: nothing is checked."""
    num_arcs, num_nodes, num_kinds, width = np.frombuffer(data, "<i4", 4).tolist()
    kinds = np.frombuffer(data, "<i4", 3 * num_kinds, 16).reshape(-1, 3)
    steps = np.frombuffer(data, f"<i{width}", 3 * num_arcs, 16 + kinds.nbytes).reshape(-1, 3)
    sources, targets, words, bits, *spans = _unpack(kinds, steps, num_nodes)
    costs = bits.view(np.float32), np.zeros(num_arcs, np.float32)
    return Lattice(Dag(sources, targets, num_nodes), words, *costs, Spans(*spans))


@kernel
def _pack(
    sources: Array,  # [arcs], as are targets, words and bits
    targets: Array,
    num_nodes: int,
    offsets: Array,  # [arcs + 1] into tids
    tids: Array,
    words: Array,
    bits: Array,  # of the graph costs
) -> tuple[Array, Array]:
    kinds, steps = np.empty((len(words), 3), np.int32), np.empty((len(words), 3), np.int32)
    buckets, num_kinds = np.full(2 * len(words), -1, np.int32), 0
    # A search numbers nodes from the end backward, so START is nearest to the highest number.
    source = target = num_nodes
    for arc in range(len(words)):
        tid, word = tids[offsets[arc]] if offsets[arc + 1] > offsets[arc] else 0, words[arc]
        bucket = (tid * 7919 + word * 104729 + bits[arc]) % len(buckets)
        while True:
            kind = buckets[bucket]
            if kind < 0:
                kind = buckets[bucket] = num_kinds
                kinds[kind, 0], kinds[kind, 1], kinds[kind, 2] = tid, word, bits[arc]
                num_kinds += 1
            if kinds[kind, 0] == tid and kinds[kind, 1] == word and kinds[kind, 2] == bits[arc]:
                break
            bucket = (bucket + 1) % len(buckets)
        node = num_nodes if sources[arc] == START else sources[arc]
        steps[arc, 0], steps[arc, 1], steps[arc, 2] = node - source, targets[arc] - target, kind
        source, target = node, targets[arc]
    return kinds[:num_kinds], steps


@kernel
def _unpack(
    kinds: Array, steps: Array, num_nodes: int
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    # kinds [kinds, 3]; steps [arcs, 3]
    size = len(steps)
    sources, targets = np.empty(size, np.int32), np.empty(size, np.int32)
    words, bits = np.empty(size, np.int32), np.empty(size, np.int32)
    starts, tids = np.empty(size, np.int32), np.empty(size, np.int32)
    offsets, frames = np.zeros(size + 1, np.int32), np.zeros(num_nodes + 1, np.int32)
    source, target, emitted = num_nodes, num_nodes, 0
    for arc in range(size):
        source, target = source + steps[arc, 0], target + steps[arc, 1]
        kind = np.uint32(steps[arc, 2])
        sources[arc], targets[arc] = START if source == num_nodes else source, target
        tids[np.uint32(emitted)], words[arc], bits[arc] = (
            kinds[kind, 0],
            kinds[kind, 1],
            kinds[kind, 2],
        )
        starts[arc] = frames[np.uint32(source)]
        frames[np.uint32(target)] = starts[arc] + (kinds[kind, 0] != 0)
        emitted += kinds[kind, 0] != 0
        offsets[arc + 1] = emitted
    return sources, targets, words, bits, starts, offsets, tids[:emitted]
