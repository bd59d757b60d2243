"""The encodings of a lattice that Kaldi writes and we only read."""

import numpy as np

import kaldi_margin as km
from kaldi_margin.formats.graph import FINAL, Arcs, Header, header_bytes, vector_fst_bytes
from kaldi_margin.formats.lattice import as_states, lattice_bytes
from kaldi_margin.search.dag import END, Dag
from kaldi_margin.search.lattice import Lattice, make_lattice


def encoded(lattice, compact, binary):
    if compact and binary:
        return lattice_bytes(lattice)
    arcs, num_states = as_states(lattice if compact else _one_tid_per_arc(lattice))
    if not compact:
        arcs.links[:, 2] = 0
        arcs.links[np.diff(arcs.offsets) > 0, 2] = arcs.strings
    if not binary:
        return _text(arcs, compact).encode()
    header = Header("vector", "lattice4", 0 if num_states else -1, num_states, 0)
    return header_bytes(header) + vector_fst_bytes(arcs, num_states, False)


def _one_tid_per_arc(lattice: Lattice) -> Lattice:
    """Make each arc a chain. Its first link has the word and the costs; one into END is bare."""
    sources, targets, num_nodes = lattice.dag
    lengths = np.diff(lattice.spans.offsets)
    links = np.maximum(lengths + (targets == END), 1)
    arc = np.repeat(np.arange(len(links)), links)
    position = np.arange(len(arc)) - np.repeat(np.cumsum(links) - links, links)
    inner = num_nodes + np.arange(len(arc))

    def on_first(values: km.Array) -> km.Array:
        return np.where(position == 0, values[arc], 0)

    dag = Dag(
        np.where(position == 0, sources[arc], inner - 1).astype(np.int32),
        np.where(position == links[arc] - 1, targets[arc], inner).astype(np.int32),
        num_nodes + len(arc),
    )
    offsets = np.append(0, np.cumsum(position < lengths[arc])).astype(np.int32)
    words, *costs = map(on_first, (lattice.words, lattice.graph_costs, lattice.acoustic_costs))
    return make_lattice(dag, words, costs[0], costs[1], offsets, lattice.spans.tids)


def _text(arcs: Arcs, compact: bool) -> str:
    lines = [""]
    for i, (source, target, tid, word) in enumerate(arcs.links.tolist()):
        weight = [f"{cost:.9g}" for cost in arcs.costs[i].tolist()]
        if compact:
            weight.append("_".join(map(str, arcs.strings[arcs.offsets[i] : arcs.offsets[i + 1]])))
        labels = [] if target == FINAL else [target, word] if compact else [target, tid, word]
        lines.append("\t".join(map(str, [source, *labels, ",".join(weight)])))
    return "\n".join([*lines, "", ""])
