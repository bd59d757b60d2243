"""Kaldi's HMM topologies: the file `topo`, and the start of every model."""

import io

import numpy as np

from kaldi_margin._util.files import write_text
from kaldi_margin._util.text import read_text
from kaldi_margin._util.types import PathLike
from kaldi_margin.formats.stream import Stream, Writer
from kaldi_margin.search.transitions import NO_PDF, HmmState, Topology

MAX_PHONE = 1_000_000


def read_topology(path: PathLike) -> Topology:
    return parse_topology(Stream(io.BytesIO(read_text(path).encode()), path))


def write_topology(path: PathLike, topology: Topology) -> None:
    out = Writer(binary=False)
    put_topology(out, topology)
    write_text(path, out.result().decode())


def parse_topology(stream: Stream) -> Topology:
    stream.expect("<Topology>")
    topology = _parse_binary(stream) if stream.binary else _parse_text(stream)
    for phone, entry in topology.entry_of.items():
        if not (0 < phone <= MAX_PHONE and 0 <= entry < len(topology.entries)):
            raise stream.error(f"the topology of phone {phone} is damaged")
    for states in topology.entries:
        if len(states) < 2 or states[-1].transitions:
            raise stream.error("a topology does not end in a final state without transitions")
        for target, probability in (move for state in states for move in state.transitions):
            if not (0 <= target < len(states) and 0 <= probability <= 1.01):
                raise stream.error(f"a topology has a transition to {target} with {probability}")
    return topology


def _parse_binary(stream: Stream) -> Topology:
    stream.integers()  # The list of phones, which the next table implies.
    entry_of = {phone: e for phone, e in enumerate(stream.integers().tolist()) if e != -1}
    num_entries = stream.integer()
    if two_classes := num_entries == -1:
        num_entries = stream.count()

    def state() -> HmmState:
        forward = stream.integer()
        loop = stream.integer() if two_classes else forward
        moves = tuple((stream.integer(), stream.real()) for _ in range(stream.count()))
        return HmmState(forward, loop, moves)

    entries = tuple(tuple(state() for _ in range(stream.count())) for _ in range(num_entries))
    stream.expect("</Topology>")
    return Topology(entries, entry_of)


def _parse_text(stream: Stream) -> Topology:
    entries: list[tuple[HmmState, ...]] = []
    entry_of = {}
    while stream.expect("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        stream.expect("<ForPhones>")
        while (token := stream.token()) != "</ForPhones>":
            phone = int(stream.numbers(token.encode(), np.int32)[0])
            if phone in entry_of:
                raise stream.error(f"phone {phone} has two topologies")
            entry_of[phone] = len(entries)
        states: list[HmmState] = []
        while stream.expect("<State>", "</TopologyEntry>") == "<State>":
            stream.expect(str(len(states)))
            states.append(_parse_text_state(stream))
        entries.append(tuple(states))
    return Topology(tuple(entries), entry_of)


def _parse_text_state(stream: Stream) -> HmmState:
    forward = loop = NO_PDF
    moves = []
    while True:
        match stream.expect("<PdfClass>", "<ForwardPdfClass>", "<Transition>", "</State>"):
            case "<PdfClass>":
                forward = loop = stream.integer()
            case "<ForwardPdfClass>":
                forward = stream.integer()
                stream.expect("<SelfLoopPdfClass>")
                loop = stream.integer()
            case "<Transition>":
                moves.append((stream.integer(), stream.real()))
            case _:
                return HmmState(forward, loop, tuple(moves))


def put_topology(out: Writer, topology: Topology) -> None:
    out.put("<Topology>")
    out.newline()
    (_put_binary if out.binary else _put_text)(out, topology)
    out.put("</Topology>")
    out.newline()


def _put_binary(out: Writer, topology: Topology) -> None:
    is_hmm = topology.is_hmm
    out.integers(sorted(topology.entry_of))
    out.integers(topology.entry_of.get(phone, -1) for phone in range(max(topology.entry_of) + 1))
    if not is_hmm:
        out.put(-1)
    out.put(len(topology.entries))
    for states in topology.entries:
        out.put(len(states))
        for forward, loop, moves in states:
            out.put(*([forward] if is_hmm else [forward, loop]), len(moves))
            for target, probability in moves:
                out.put(target, float(probability))


def _put_text(out: Writer, topology: Topology) -> None:
    is_hmm = topology.is_hmm

    def line(*items: str | int | float) -> None:
        out.put(*items)
        out.newline()

    for index, states in enumerate(topology.entries):
        line("<TopologyEntry>")
        line("<ForPhones>")
        line(*sorted(phone for phone, entry in topology.entry_of.items() if entry == index))
        line("</ForPhones>")
        for number, (forward, loop, moves) in enumerate(states):
            out.put("<State>", number)
            if forward != NO_PDF and is_hmm:
                out.put("<PdfClass>", forward)
            elif forward != NO_PDF:
                out.put("<ForwardPdfClass>", forward, "<SelfLoopPdfClass>", loop)
            for target, probability in moves:
                out.put("<Transition>", target, float(probability))
            line("</State>")
        line("</TopologyEntry>")
