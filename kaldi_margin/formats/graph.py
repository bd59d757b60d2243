"""Decoding graphs (`HCLG.fst`), const or vector.

kaldifst reads these too, but hands arcs to Python one by one, and aborts on a damaged file.
"""

import struct
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import replacing
from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.formats.stream import Stream, open_stream
from kaldi_margin.search.graph import Graph, make_graph
from kaldi_margin.search.transitions import TransitionModel

MAGIC = struct.pack("<i", 2125659606)
FINAL = -1  # The target of an arc that stands for a final weight.
LOOKAHEAD = "olabel_lookahead"  # a const FST, between another header and a table of its own
_SYMBOLS = struct.pack("<i", 2125658996)
_FIELDS = struct.Struct("<iiQqqq")
_SYMBOL_FLAGS, _ALIGNED_FLAG = (1, 2), 4
_INFINITY_BITS = 0x7F800000

_STATE = np.dtype([("final", "<f4"), ("first", "<u4"), ("arcs", "<u4"), ("epsilons", "<u4", 2)])
_ARC = np.dtype([("tid", "<i4"), ("word", "<i4"), ("cost", "<f4"), ("target", "<i4")])

# start, final costs, then by arc: source, target, input label, output label, cost
FstArrays = tuple[int, Array, Array, Array, Array, Array, Array]


class Header(NamedTuple):
    fst_type: str
    arc_type: str
    start: int
    num_states: int
    num_arcs: int
    aligned: bool = False
    symbols: Mapping[int, str] | None = None  # of the outputs, if the file has them


class Arcs(NamedTuple):
    """Arcs and final weights alike. Only compact lattices have strings."""

    links: Array  # [arcs, 4] int32: source, target or FINAL, input label, output label
    costs: Array  # [arcs, 2] float32; the second is 0 in a graph
    offsets: Array  # [arcs + 1] int32 into strings
    strings: Array  # int32


def parse_header(stream: Stream) -> Header:
    if stream.take(4) != MAGIC:
        raise stream.error("not a binary OpenFst file")
    fst_type, arc_type = _string(stream), _string(stream)
    version, flags, _, start, num_states, num_arcs = _FIELDS.unpack(stream.take(_FIELDS.size))
    if not (0 <= num_states < 2**30 and -1 <= start < max(num_states, 1)):
        raise stream.error(f"start state {start} of {num_states}; the file is damaged")
    if fst_type == LOOKAHEAD:
        stream.take(4)
        return parse_header(stream)
    _, symbols = (_parse_symbols(stream) if flags & flag else None for flag in _SYMBOL_FLAGS)
    is_aligned = bool(flags & _ALIGNED_FLAG or version == 1)
    return Header(fst_type, arc_type, start, num_states, num_arcs, is_aligned, symbols)


def _string(stream: Stream) -> str:
    (size,) = struct.unpack("<i", stream.take(4))
    if not 0 <= size < 4096:
        raise stream.error(f"a name of {size} bytes; the file is damaged")
    return stream.take(size).decode(errors="replace")


def _parse_symbols(stream: Stream) -> dict[int, str]:
    stream.take(4)
    _string(stream)
    (count,), names = struct.unpack("<8xq", stream.take(16)), dict[int, str]()
    while count > 0:  # There may be a million, so they are read a window at a time.
        window, at = bytes(stream.window(1 << 20)), 0
        while count > 0 and (
            end := at + 4 + int.from_bytes(window[at : at + 4], "little")
        ) + 8 <= len(window):
            name = window[at + 4 : end].decode(errors="replace")
            names[int.from_bytes(window[end : end + 8], "little")] = name
            count, at = count - 1, end + 8
        if not stream.take(at):
            raise stream.truncated()
    return names


def _string_bytes(text: str) -> bytes:
    return struct.pack("<i", len(encoded := text.encode())) + encoded


def header_bytes(header: Header, properties: int | None = None, version: int = 2) -> bytes:
    """Any symbols serve both sides. By default the FST is only said to be expanded, or mutable."""
    properties, table = properties or (3 if header.fst_type == "vector" else 1), b""
    if symbols := header.symbols:
        table = _SYMBOLS + _string_bytes("words.txt")
        table += struct.pack("<qq", max(symbols) + 1, len(symbols))
        table += b"".join(_string_bytes(w) + struct.pack("<q", n) for n, w in symbols.items())
    fields = _FIELDS.pack(version, sum(_SYMBOL_FLAGS) * bool(table), properties, *header[2:5])
    return b"".join([MAGIC, *map(_string_bytes, header[:2]), fields, table, table])


def parse_vector_fst(stream: Stream, num_states: int, num_costs: int, compact: bool) -> Arcs:
    size = 1 << 16
    while True:
        window = stream.window(size)
        words = np.frombuffer(window, "<i4", len(window) // 4)
        used, links, bits, offsets, strings = _unpack(words, num_states, num_costs, compact)
        if used >= 0:
            stream.take(4 * used)
            return Arcs(links, bits.view(np.float32), offsets, strings)
        if used == _DAMAGED:
            raise stream.error("an impossible size or state number; the file is damaged")
        if len(window) < size:
            raise stream.truncated()
        size = 2 * len(window)


def vector_fst_bytes(arcs: Arcs, num_states: int, compact: bool) -> bytes:
    """The body of a lattice. Arcs are sorted by source, with a state's final weight first."""
    links, costs, offsets, strings = arcs
    return _pack(links, costs.view(np.int32), offsets, strings, num_states, compact).tobytes()


_SHORT, _DAMAGED = -1, -2


@kernel
def _unpack(
    words: Array, num_states: int, num_costs: int, compact: bool
) -> tuple[int, Array, Array, Array, Array]:
    """The number of words read, and the fields of `Arcs`. A first pass measures them.

    A state is: final weight, 64-bit arc count, arcs. An arc is: two labels, weight, target.
    A weight is its costs and, if compact, a string with its length in front.
    """
    at = num_arcs = num_labels = 0
    for fill in (False, True):
        links, bits = np.empty((num_arcs, 4), np.int32), np.zeros((num_arcs, 2), np.int32)
        offsets, strings = np.zeros(num_arcs + 1, np.int32), np.empty(num_labels, np.int32)
        at = num_arcs = num_labels = 0
        for state in range(num_states):
            arc, count = -1, 0
            while arc < count:
                weight = at if arc < 0 else at + 2
                string = weight + num_costs + compact
                if string > len(words):
                    return _SHORT, links, bits, offsets, strings
                length = words[string - 1] if compact else 0
                if length < 0:
                    return _DAMAGED, links, bits, offsets, strings
                after = string + length + (2 if arc < 0 else 1)
                if after > len(words):
                    return _SHORT, links, bits, offsets, strings
                if arc < 0:
                    count, target = words[after - 2], FINAL
                    valid = count >= 0 and words[after - 1] == 0
                else:
                    target = words[after - 1]
                    valid = 0 <= target < num_states
                if not valid:
                    return _DAMAGED, links, bits, offsets, strings
                if words[weight] != _INFINITY_BITS:
                    if fill:
                        links[num_arcs, 0], links[num_arcs, 1] = state, target
                        for k in range(2):
                            links[num_arcs, 2 + k] = 0 if arc < 0 else words[at + k]
                        for k in range(num_costs):
                            bits[num_arcs, k] = words[weight + k]
                        for k in range(length):
                            strings[num_labels + k] = words[string + k]
                        offsets[num_arcs + 1] = num_labels + length
                    num_arcs, num_labels = num_arcs + 1, num_labels + length
                at, arc = after, arc + 1
    return at, links, bits, offsets, strings


@kernel
def _pack(
    links: Array, bits: Array, offsets: Array, strings: Array, num_states: int, compact: bool
) -> Array:
    # the fields of Arcs, with the costs viewed as integers; the layout is as in _unpack
    words = np.zeros(5 * num_states + 6 * len(links) + len(strings), np.int32)
    at = arc = 0
    for state in range(num_states):
        counter = -1
        while counter < 0 or (arc < len(links) and links[arc, 0] == state):
            if counter >= 0:
                words[counter] += 1
                words[at], words[at + 1] = links[arc, 2], links[arc, 3]
                at += 2
            elif arc == len(links) or links[arc, 0] != state or links[arc, 1] != FINAL:
                words[at] = words[at + 1] = _INFINITY_BITS
                counter = at + 2 + compact
                at = counter + 2
                continue
            words[at], words[at + 1] = bits[arc, 0], bits[arc, 1]
            at += 2
            if compact:
                words[at] = offsets[arc + 1] - offsets[arc]
                for k in range(words[at]):
                    words[at + 1 + k] = strings[offsets[arc] + k]
                at += 1 + words[at]
            if counter < 0:
                counter, at = at, at + 2
            else:
                words[at], at = links[arc, 1], at + 1
            arc += 1
    return words[:at]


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


def parse_fst(stream: Stream, header: Header | None = None) -> FstArrays:
    """Its arcs are sorted by source. `header` is the FST's own, if that has been read."""
    header = header or parse_header(stream)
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


def const_fst_parts(fst: FstArrays, properties: int | None = None) -> list[bytes | memoryview]:
    """Its arcs must be sorted by source."""
    start, finals, sources, targets, tids, words, costs = fst
    states, arcs = np.empty(len(finals), _STATE), np.empty(len(sources), _ARC)
    states["final"], states["arcs"] = finals, np.bincount(sources, minlength=len(finals))
    states["first"] = states["arcs"].cumsum() - states["arcs"]
    for side, labels in enumerate((tids, words)):
        states["epsilons"][:, side] = np.bincount(sources, labels == 0, len(finals))
    arcs["tid"], arcs["word"], arcs["cost"], arcs["target"] = tids, words, costs, targets
    header = Header("const", "standard", start, len(states), len(arcs))
    return [header_bytes(header, properties), states.data, arcs.data]


def write_graph(path: PathLike, graph: Graph) -> None:
    columns = graph.sources, graph.targets, graph.tids, graph.words, graph.costs
    with replacing(path) as file:
        file.writelines(const_fst_parts((graph.start, graph.final_costs, *columns)))
