"""Decoding graphs (`HCLG.fst`), const or vector.

kaldifst reads these too, but hands arcs to Python one by one, and aborts on a damaged file.
"""

from pathlib import Path

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import replacing
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.formats.openfst import FINAL, Header, header_bytes, parse_header, parse_vector_fst
from kaldi_margin.formats.stream import Stream, open_stream
from kaldi_margin.search.graph import Graph, make_graph
from kaldi_margin.search.transitions import TransitionModel

_STATE = np.dtype([("final", "<f4"), ("first", "<u4"), ("arcs", "<u4"), ("epsilons", "<u4", 2)])
_ARC = np.dtype([("tid", "<i4"), ("word", "<i4"), ("cost", "<f4"), ("target", "<i4")])

# start, final costs, then by arc: source, target, input label, output label, cost
FstArrays = tuple[int, Array, Array, Array, Array, Array, Array]


def graph_file(graph: PathLike) -> Path:
    """Commands take a graph's directory, as Kaldi's do, or the file itself."""
    return Path(graph) if Path(graph).is_file() else Path(graph) / "HCLG.fst"


def read_graph(path: PathLike, model: TransitionModel | None = None) -> Graph:
    """Read a graph and, given a model, check that it was made for it."""
    with open_stream(path) as stream:
        graph = parse_graph(stream)
    if model is not None and (misfit := graph.find_misfit(model)):
        raise InputError(f"{path}: this graph comes from another tree than the model: {misfit}")
    return graph


def parse_graph(stream: Stream) -> Graph:
    try:
        return make_graph(*parse_fst(stream))
    except ValueError as error:
        raise stream.error(str(error)) from None


def parse_fst(stream: Stream) -> FstArrays:
    header = parse_header(stream)
    if header.arc_type != "standard" or header.fst_type not in ("const", "vector"):
        raise stream.error(
            f"an FST of type {header.fst_type!r} with {header.arc_type!r} arcs; "
            "expected const or vector, with standard arcs"
        )
    if header.start < 0 or header.num_states == 0:
        raise stream.error("the graph is empty")
    parse = _parse_const if header.fst_type == "const" else _parse_vector
    finals, sources, targets, tids, words, costs = parse(stream, header)
    if not ((targets >= 0) & (targets < header.num_states) & (tids >= 0) & (words >= 0)).all():
        raise stream.error("an arc has an impossible label or state; the file is damaged")
    if not ((costs > -np.inf).all() and (finals > -np.inf).all()):
        raise stream.error("a weight is NaN or minus infinity")
    return header.start, finals, sources, targets, tids, words, costs


def _parse_const(stream: Stream, header: Header) -> tuple[Array, ...]:
    def block(dtype: np.dtype, count: int) -> Array:
        if header.aligned:
            stream.take(-stream.position % 16)
        return np.frombuffer(stream.take(dtype.itemsize * count), dtype)

    states, arcs = block(_STATE, header.num_states), block(_ARC, header.num_arcs)
    ends = np.cumsum(states["arcs"], dtype=np.int64)
    if ends[-1] != len(arcs) or (states["first"] != ends - states["arcs"]).any():
        raise stream.error("the states do not match the arcs; the file is damaged")
    sources = np.repeat(np.arange(len(states), dtype=np.int32), states["arcs"])
    return states["final"], sources, arcs["target"], arcs["tid"], arcs["word"], arcs["cost"]


def _parse_vector(stream: Stream, header: Header) -> tuple[Array, ...]:
    links, costs, _, _ = parse_vector_fst(stream, header.num_states, 1, False)
    is_final = links[:, 1] == FINAL
    finals = np.full(header.num_states, np.inf, np.float32)
    finals[links[is_final, 0]] = costs[is_final, 0]
    return finals, *links[~is_final].T, costs[~is_final, 0]


def write_graph(path: PathLike, graph: Graph) -> None:
    states, arcs = np.empty(graph.num_states, _STATE), np.empty(graph.num_arcs, _ARC)
    states["final"], states["first"] = graph.final_costs, graph.first[:-1]
    states["arcs"] = np.diff(graph.first)
    for side, labels in enumerate((graph.tids, graph.words)):
        states["epsilons"][:, side] = np.bincount(graph.sources, labels == 0, graph.num_states)
    arcs["tid"], arcs["word"] = graph.tids, graph.words
    arcs["cost"], arcs["target"] = graph.costs, graph.targets
    header = Header("const", "standard", graph.start, graph.num_states, graph.num_arcs)
    with replacing(path) as file:
        file.writelines([header_bytes(header), states.tobytes(), arcs.tobytes()])
