"""Kaldi's models (`final.mdl`) and the HMM topology that each begins with, binary and text."""

import io
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from kaldi_margin._util.errors import Error
from kaldi_margin._util.files import write_bytes, write_text
from kaldi_margin._util.text import read_text
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.formats.stream import Stream, Writer, open_stream
from kaldi_margin.plugin.gmms import Gmms, find_defect
from kaldi_margin.search.transitions import NO_PDF, HmmState, Topology, TransitionModel

MAX_PHONE = 1_000_000

MAX_TRANSITION_IDS = 10_000_000
_OTHER_MODELS = {"<Nnet3>": "an nnet3", "<Nnet>": "a neural", "<SGMM>": "a subspace GMM"}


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


class KaldiModel(NamedTuple):
    """What a `.mdl` file of GMMs holds."""

    transitions: TransitionModel
    gmms: Gmms


def read_model(source: PathLike) -> KaldiModel:
    with open_stream(source) as stream:
        return parse_model(stream)


def read_transitions(source: PathLike) -> TransitionModel:
    """The transition model that a `.mdl` file begins with, whatever follows it."""
    with open_stream(source) as stream:
        stream.begin_object()
        _expect_gmm(stream, "<TransitionModel>")
        return parse_transitions(stream)


def parse_model(stream: Stream) -> KaldiModel:
    stream.begin_object()
    _expect_gmm(stream, "<TransitionModel>")
    transitions = parse_transitions(stream)
    if stream.at_end():
        raise stream.error(
            "it has transitions but no GMMs, as a network's directory does. That network is "
            "final.safetensors, which training writes when it ends"
            if transitions.topology.is_hmm
            else "it has only the transitions of a tree from make-chain-tree. Name the model that "
            "train-chain made with that tree"
        )
    _expect_gmm(stream, "<DIMENSION>")
    gmms = _parse_gmms(stream)
    if transitions.states[:, 2:].max() >= gmms.num_pdfs:
        raise stream.error(f"the transitions use more pdfs than the {gmms.num_pdfs} it has")
    return KaldiModel(transitions, gmms)


def _expect_gmm(stream: Stream, token: str) -> None:
    found = stream.token()
    if found in _OTHER_MODELS:
        raise stream.error(f"this is {_OTHER_MODELS[found]} model, where a GMM model is needed")
    if found != token:
        raise stream.error(f"not a Kaldi GMM model: expected {token}, found {found[:40]!r}")


def parse_transitions(stream: Stream) -> TransitionModel:
    topology = parse_topology(stream)
    tag = stream.expect("<Triples>", "<Tuples>")
    states = []
    for _ in range(stream.count()):
        state = [stream.count() for _ in range(3 if tag == "<Triples>" else 4)]
        states.append((*state[:3], state[-1]))
    stream.expect("</Triples>", "</Tuples>")
    stream.expect("<LogProbs>")
    log_probs = stream.array(1)
    stream.expect("</LogProbs>")
    stream.expect("</TransitionModel>")
    num_tids = sum(_num_transitions(stream, topology, *state[:2]) for state in states)
    if not 0 < num_tids == len(log_probs) - 1 <= MAX_TRANSITION_IDS:
        raise stream.error(f"{num_tids} transition-ids but {len(log_probs) - 1} probabilities")
    if not (log_probs[1:] <= 1e-3).all():
        raise stream.error("a transition probability is NaN or above 1")
    return TransitionModel(topology, np.array(states, np.int32), log_probs.astype(np.float64))


def _num_transitions(stream: Stream, topology: Topology, phone: int, hmm_state: int) -> int:
    if phone not in topology.entry_of or hmm_state >= len(topology[phone]):
        raise stream.error(f"the topology has no state {hmm_state} for phone {phone}")
    return len(topology[phone][hmm_state].transitions)


def _parse_gmms(stream: Stream) -> Gmms:
    dim = stream.count()
    stream.expect("<NUMPDFS>")
    pdfs = [parse_mixture(stream, dim) for _ in range(stream.count())]
    if not pdfs:
        raise stream.error("the model has no pdfs")
    with np.errstate(all="ignore"):
        weights, linear, precisions = (
            np.concatenate(part, dtype=np.float64) for part in zip(*pdfs, strict=True)
        )
        offsets = np.cumsum([0, *(len(pdf[0]) for pdf in pdfs)])
        gmms = Gmms(offsets, weights, linear / precisions, 1 / precisions)
    if defect := find_defect(gmms):
        raise stream.error(f"the model has {defect}")
    return gmms


def parse_mixture(stream: Stream, dim: int | None) -> tuple[Array, Array, Array]:
    """The weights, the means over the variances, and the inverse variances."""
    stream.expect("<DiagGMM>", "<DiagGMMBegin>")
    if stream.expect("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
        stream.array(1)  # Kaldi, too, derives these again.
        stream.expect("<WEIGHTS>")
    weights = stream.array(1)
    stream.expect("<MEANS_INVVARS>")
    linear = stream.array(2)
    stream.expect("<INV_VARS>")
    precisions = stream.array(2)
    stream.expect("</DiagGMM>", "<DiagGMMEnd>")
    dim = linear.shape[1] if dim is None else dim
    if not (linear.size and linear.shape == precisions.shape == (len(weights), dim)):
        raise stream.error(f"a mixture does not have {len(weights)} Gaussians of dimension {dim}")
    return weights, linear, precisions


def write_model(path: PathLike, model: KaldiModel, *, binary: bool = True) -> None:
    transitions, gmms = model
    if defect := find_defect(gmms):
        raise Error(f"{path}: not written, since the model has {defect}")
    out = Writer(binary)
    put_transitions(out, transitions)
    out.put("<DIMENSION>", gmms.dim, "<NUMPDFS>", gmms.num_pdfs)
    fields = {
        "<GCONSTS>": _log_constants(gmms, np.float32),
        "<WEIGHTS>": gmms.weights,
        "<MEANS_INVVARS>": gmms.means / gmms.variances,
        "<INV_VARS>": 1 / gmms.variances,
    }
    for first, last in zip(gmms.offsets[:-1].tolist(), gmms.offsets[1:].tolist(), strict=True):
        out.put("<DiagGMM>")
        out.newline()
        for tag, values in fields.items():
            out.put(tag)
            out.array(values[first:last])
        out.put("</DiagGMM>")
        out.newline()
    write_bytes(path, out.result())


def write_transitions(path: PathLike, transitions: TransitionModel) -> None:
    """A `.mdl` file with nothing else, which Kaldi's `-mapped` programs take."""
    put_transitions(out := Writer(binary=True), transitions)
    write_bytes(path, out.result())


def put_transitions(out: Writer, transitions: TransitionModel) -> None:
    out.put("<TransitionModel>")
    out.newline()
    put_topology(out, transitions.topology)
    tag, width = ("Triples", 3) if transitions.topology.is_hmm else ("Tuples", 4)
    out.put(f"<{tag}>", len(transitions.states))
    out.newline()
    for state in transitions.states[:, :width].tolist():
        out.put(*state)
        out.newline()
    out.put(f"</{tag}>", "<LogProbs>")
    out.array(transitions.log_probs)
    out.put("</LogProbs>", "</TransitionModel>")
    out.newline()


def _log_constants(gmms: Gmms, dtype: DTypeLike = np.float64) -> Array:
    """Each Gaussian's weighted log density at the origin: Kaldi's gconsts.

    In single precision the sum is rounded after each dimension, so that the constants come out
    as Kaldi's do.
    """
    precisions = (1 / gmms.variances).astype(dtype).T.copy()
    linear = (gmms.means / gmms.variances).astype(dtype).T.astype(np.float64)
    constants = np.log(np.maximum(gmms.weights, 1e-300)).astype(dtype)
    constants += -0.5 * gmms.dim * math.log(2 * math.pi)
    for term in 0.5 * np.log(precisions) - 0.5 * linear**2 / precisions:
        constants = (constants + term).astype(dtype)
    return constants
