"""Kaldi's GMM models (`final.mdl`), binary and text."""

import numpy as np

from kaldi_margin._util.errors import Error
from kaldi_margin._util.files import write_bytes
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.formats.stream import Stream, Writer, open_stream
from kaldi_margin.formats.topology import parse_topology, put_topology
from kaldi_margin.plugin.gmms import GmmHmm, Gmms, find_defect, log_constants
from kaldi_margin.search.transitions import Topology, TransitionModel

MAX_TRANSITION_IDS = 10_000_000
_OTHER_MODELS = {"<Nnet3>": "an nnet3", "<Nnet>": "a neural", "<SGMM>": "a subspace GMM"}


def read_model(source: PathLike) -> GmmHmm:
    with open_stream(source) as stream:
        return parse_model(stream)


def read_transitions(source: PathLike) -> TransitionModel:
    """The transition model that a `.mdl` file begins with, whatever follows it."""
    with open_stream(source) as stream:
        stream.begin_object()
        _expect_gmm(stream, "<TransitionModel>")
        return _parse_transitions(stream)


def parse_model(stream: Stream) -> GmmHmm:
    stream.begin_object()
    _expect_gmm(stream, "<TransitionModel>")
    transitions = _parse_transitions(stream)
    if stream.at_end():
        raise stream.error(
            "it has transitions but no GMMs, as a network's directory does. That network is "
            "final.safetensors, which training writes when it ends"
        )
    _expect_gmm(stream, "<DIMENSION>")
    gmms = _parse_gmms(stream)
    if transitions.states[:, 2:].max() >= gmms.num_pdfs:
        raise stream.error(f"the transitions use more pdfs than the {gmms.num_pdfs} it has")
    return GmmHmm(transitions, gmms)


def _expect_gmm(stream: Stream, token: str) -> None:
    found = stream.token()
    if found in _OTHER_MODELS:
        raise stream.error(f"this is {_OTHER_MODELS[found]} model, where a GMM model is needed")
    if found != token:
        raise stream.error(f"not a Kaldi GMM model: expected {token}, found {found[:40]!r}")


def _parse_transitions(stream: Stream) -> TransitionModel:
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
    pdfs = [_parse_mixture(stream, dim) for _ in range(stream.count())]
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


def _parse_mixture(stream: Stream, dim: int) -> tuple[Array, Array, Array]:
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
    if not (linear.size and linear.shape == precisions.shape == (len(weights), dim)):
        raise stream.error(f"a mixture does not have {len(weights)} Gaussians of dimension {dim}")
    return weights, linear, precisions


def write_model(path: PathLike, model: GmmHmm, *, binary: bool = True) -> None:
    transitions, gmms = model
    if defect := find_defect(gmms):
        raise Error(f"{path}: not written, since the model has {defect}")
    out = Writer(binary)
    _put_transitions(out, transitions)
    out.put("<DIMENSION>", gmms.dim, "<NUMPDFS>", gmms.num_pdfs)
    fields = {
        "<GCONSTS>": log_constants(gmms, np.float32),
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
    _put_transitions(out := Writer(binary=True), transitions)
    write_bytes(path, out.result())


def _put_transitions(out: Writer, transitions: TransitionModel) -> None:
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
