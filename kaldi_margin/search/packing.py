"""A lattice from a search in about 7 bytes an arc, without its acoustic costs.

All numbers are little-endian. Four int32 come first: arcs, nodes, kinds, and the bytes of a step's
number. Then each kind of arc, as int32 transition-id and word and float32 cost. Then a step for
each arc: the change in its source, the change in its target, and its kind.
"""

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.search.dag import START, Dag
from kaldi_margin.search.lattice import Lattice, Spans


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
