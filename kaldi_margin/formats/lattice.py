"""Kaldi's lattices: compact or state-level, binary or text.

A compact arc has a word and a string of transition-ids. A state-level arc has at most one
transition-id, as its input label. Both become a `Lattice`.
"""

import numpy as np

from kaldi_margin.formats.graph import (
    FINAL,
    MAGIC,
    Arcs,
    Header,
    header_bytes,
    parse_header,
    parse_vector_fst,
    vector_fst_bytes,
)
from kaldi_margin.formats.stream import Stream
from kaldi_margin.search.dag import END, START, Dag
from kaldi_margin.search.lattice import Lattice, make_lattice

_ARC_TYPES = {True: "compactlattice44", False: "lattice4"}


def read_lattice(stream: Stream) -> Lattice:
    if stream.peek(1) == MAGIC[:1]:
        header = parse_header(stream)
        if header.fst_type != "vector" or header.arc_type not in _ARC_TYPES.values():
            raise stream.error(f"expected a lattice, found {header.arc_type!r} arcs")
        compact = header.arc_type == _ARC_TYPES[True]
        start, num_states = header.start, header.num_states
        arcs = parse_vector_fst(stream, num_states, 2, compact)
    else:
        arcs, num_states, compact = _parse_text(stream)
        start = 0
    links, costs, offsets, tids = arcs
    if not np.isfinite(costs).all():
        raise stream.error("a weight of the lattice is NaN or infinite")
    if not compact:
        emits = links[:, 2] != 0
        offsets, tids = np.append(0, np.cumsum(emits)).astype(np.int32), links[emits, 2]

    # Shifting by two frees the numbers of START and END, and turns FINAL into END.
    sources, targets, _, words = links.T.copy()
    for nodes in (sources, targets):
        nodes += 2
        if start >= 0:
            nodes[nodes == start + 2] = START
    graph_costs, acoustic_costs = costs.T.copy()
    try:
        dag = Dag(sources, targets, num_states + 2)
        return make_lattice(dag, words, graph_costs, acoustic_costs, offsets, tids)
    except ValueError as error:
        raise stream.error(str(error)) from None


def _parse_text(stream: Stream) -> tuple[Arcs, int, bool]:
    if stream.until(b"\n").strip():
        raise stream.error("expected a lattice")
    numbers: dict[int, int] = {}  # States are numbered anew: the first one is the start.
    links, costs, strings, forms = [], [], [], set()
    while fields := stream.until(b"\n").split():
        weight = fields.pop().split(b",") if b"," in fields[-1] else [b"0", b"0"]
        labels = stream.numbers(b" ".join(fields), np.int32).tolist()
        cost = stream.numbers(b" ".join(weight[:2]), np.float64).tolist()
        if len(labels) not in (1, 3, 4) or len(cost) != 2 or len(weight) > 3:
            raise stream.error(f"cannot read the lattice line {b' '.join(fields)[:40]!r}")
        if len(labels) == 3 or len(weight) == 3:
            forms.add(True)
        if len(labels) == 4:
            forms.add(False)
        states = [numbers.setdefault(state, len(numbers)) for state in labels[:2]]
        if cost[0] != np.inf:
            links.append(
                [*states, FINAL, 0, 0] if len(labels) == 1 else [*states, labels[2], labels[-1]]
            )
            costs.append(cost)
            strings.append(stream.numbers(b"".join(weight[2:]).replace(b"_", b" "), np.int32))
    if len(forms) > 1:
        raise stream.error("the lattice mixes compact and state-level lines")
    with np.errstate(over="ignore"):
        arcs = Arcs(
            np.array(links, np.int32).reshape(-1, 4),
            np.array(costs, np.float32).reshape(-1, 2),
            np.cumsum([0, *map(len, strings)]).astype(np.int32),
            np.concatenate([np.zeros(0, np.int32), *strings]),
        )
    return arcs, len(numbers), forms != {False}


def lattice_bytes(lattice: Lattice) -> bytes:
    """A compact, binary lattice as it follows its key in an archive."""
    arcs, num_states = as_states(lattice)
    header = Header("vector", _ARC_TYPES[True], 0 if num_states else -1, num_states, 0)
    return header_bytes(header) + vector_fst_bytes(arcs, num_states, True)


def as_states(lattice: Lattice) -> tuple[Arcs, int]:
    """Number the nodes in topological order, as Kaldi's tools prefer, and sort arcs by them."""
    sources, targets, num_nodes = lattice.dag
    nodes, first_use = np.unique(sources, return_index=True)
    number = np.full(num_nodes, FINAL, np.int32)
    number[nodes[np.argsort(first_use)]] = np.arange(len(nodes))
    order = np.lexsort((targets != END, number[sources]))
    lengths, words = np.diff(lattice.spans.offsets), lattice.words
    arcs = Arcs(
        np.column_stack([number[sources], number[targets], words, words])[order],
        np.column_stack([lattice.graph_costs, lattice.acoustic_costs])[order].astype(np.float32),
        np.append(0, np.cumsum(lengths[order])).astype(np.int32),
        lattice.spans.join(order.astype(np.int32)),
    )
    return arcs, len(nodes)
