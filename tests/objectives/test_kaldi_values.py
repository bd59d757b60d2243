"""Every intermediate value that Kaldi computed for the tiny experiment."""

import re
from collections import Counter

import kaldiio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldi_margin as km
from helpers import EXPECTED, TINY, all_pdfs, directories, relative_distances, unzipped
from kaldi_margin.alignment.experiment import Alignments
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.objectives.spaces import LatticeSpace, WordSpaceConfig, choose_pruning
from kaldi_margin.plugin.gmms import unpack_moments
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.search.strings import best_strings
from kaldi_margin.training.experiment import WordExperiment
from readers import open_stream, read_lattice, read_model, read_table, write_model

KEYS = ["f1-0", "f1-1", "f1-2"]


class Reference:
    def __init__(self, name):
        self.name, self.expected = name, EXPECTED / name
        self.experiment = WordExperiment(*(TINY / directory for directory in directories(name)))
        self.model = self.experiment.directory.model
        self.scorer, self.stored = (
            self.model.scorer,
            read_model(self.experiment.directory.model_file),
        )
        self.alignments = Alignments(self.experiment.path, self.experiment.directory.transitions)
        files = self.experiment.lattice_files()
        self.lattices = {
            key: value for file in files for key, value in self.experiment.lattices(file)
        }

    def space(self, key):
        system = WordSpaceConfig(
            self.experiment.directory.transitions,
            self.experiment.lang.silence,
            None,
            Settings(),
            choose_pruning(Settings(), np.inf, GmmHmm),
        )
        utterance = self.experiment.utterance(key, self.alignments, self.lattices[key], True)
        return LatticeSpace(system, utterance, self.model, self.model)

    def table(self, name):
        return km.read_transcripts(self.expected / name)


@pytest.fixture(scope="module", params=["mono", "tri3"])
def reference(request):
    return Reference(request.param)


def test_features_and_log_likelihoods(reference):
    loglikes = dict(kaldiio.load_ark(str(reference.expected / "loglikes.ark")))
    features = dict(kaldiio.load_ark(str(reference.expected / "feats.ark")))
    assert list(features) == KEYS
    for key in KEYS:
        ours = reference.experiment.features(key)
        assert_allclose(ours, features[key], atol=2e-4)
        scorer = reference.scorer
        assert_allclose(all_pdfs(scorer, ours), loglikes[key], rtol=2e-5)


def test_text_model_is_the_binary_one(reference):
    text, binary = (
        read_model(reference.expected / "final.mdl.txt"),
        reference.stored,
    )
    assert np.array_equal(text.transitions.states, binary.transitions.states)
    assert_allclose(text.transitions.log_probs, binary.transitions.log_probs, rtol=1e-5)
    for name in ("offsets", "weights", "means", "variances"):
        assert_allclose(getattr(text.gmms, name), getattr(binary.gmms, name), rtol=1e-5)


def test_binary_model_is_written_back_the_same_but_for_its_constants(reference, tmp_path):
    write_model(tmp_path / "copy.mdl", reference.stored)
    constants = re.compile(rb"<GCONSTS> FV \x04....(.*?)<WEIGHTS>", re.DOTALL)
    ours, theirs = (
        (tmp_path / "copy.mdl").read_bytes(),
        reference.experiment.directory.model_file.read_bytes(),
    )
    assert constants.sub(b"", ours) == constants.sub(b"", theirs)
    values = (np.frombuffer(b"".join(constants.findall(data)), "<f4") for data in (ours, theirs))
    assert_allclose(*values, rtol=1e-6)


def test_text_model_is_written_with_kaldis_tokens(reference, tmp_path):
    write_model(tmp_path / "copy.mdl", reference.stored, binary=False)
    ours = (tmp_path / "copy.mdl").read_text().split()
    theirs = (reference.expected / "final.mdl.txt").read_text().split()
    for a, b in zip(ours, theirs, strict=True):
        assert a == b or float(a) == pytest.approx(float(b), rel=1e-5)


@pytest.mark.parametrize(
    "name", ["compact.lat.txt", "state-level.lat", "state-level.lat.txt.gz", None]
)
def test_five_best_from_each_lattice_encoding(reference, name):
    lattices = reference.lattices
    if name:
        lattices = dict(read_table(reference.expected / name, read_lattice))
    words, graph, acoustic = (
        reference.table(f"nbest.{part}") for part in ("words", "graph-cost", "acoustic-cost")
    )
    for key in KEYS:
        lattice = lattices[key]
        assert lattice.num_frames == len(reference.experiment.features(key))
        paths = best_strings(lattice.dag, lattice.words, lattice.scores(0.1), 5)
        assert len(paths) == 5
        for rank, arcs in enumerate(paths, 1):
            entry = f"{key}-{rank}"
            assert lattice.words_on(arcs) == tuple(map(int, words[entry]))
            for costs, expected in (
                (lattice.graph_costs, graph),
                (lattice.acoustic_costs, acoustic),
            ):
                assert costs[arcs].sum() == pytest.approx(float(expected[entry][0]), rel=1e-5)


def test_total_log_likelihoods(reference):
    for key, (expected,) in reference.table("den.loglike").items():
        assert reference.space(key).log_sum().value == pytest.approx(float(expected), rel=1e-6)


POSTERIORS = {
    "den.post": lambda space: space.log_sum(),
    "mpfe.post": lambda space: space.expected(space.frame_matches("phone")),
    "smbr.post": lambda space: space.expected(space.frame_matches("pdf", silence=False)),
}


@pytest.mark.parametrize("name", POSTERIORS)
def test_posteriors(reference, name):
    table = reference.table(name)
    assert list(table) == KEYS
    for key, fields in table.items():
        difference, largest = Counter(), 0
        for t, frame in enumerate(re.findall(r"\[(.*?)\]", " ".join(fields))):
            for tid, weight in np.reshape(frame.split(), (-1, 2)):
                difference[t, int(tid)] += float(weight)
                largest = max(largest, abs(float(weight)))
        ((_, occupancy),) = POSTERIORS[name](reference.space(key))._terms
        for t, tid, weight in zip(*occupancy, strict=True):
            difference[t, tid] -= weight
        assert max(map(abs, difference.values())) < 1e-3 * largest


def read_accumulators(path):
    with open_stream(path) as stream:
        stream.begin_object()
        stream.array(1)  # transition counts, which discriminative training leaves alone
        stream.expect("<NUMPDFS>")
        pdfs = []
        for _ in range(stream.count()):
            stream.until(b"Y")  # the end of <OCCUPANCY
            stream.expect(">")
            counts = stream.array(1)
            stream.expect("<MEANACCS>")
            first = stream.array(2)
            stream.expect("<DIAGVARACCS>")
            pdfs.append((counts, first, stream.array(2)))
    return [np.concatenate(part) for part in zip(*pdfs, strict=True)]


def test_mmi_statistics(reference):
    sums = reference.scorer.zero_sums()
    for key in reference.lattices:
        space = reference.space(key)
        space.accumulate(space.reference() - space.log_sum(), sums)
    for side, name in zip(sums, ("mmi.num.acc", "mmi.den.acc"), strict=True):
        moments = unpack_moments(side, reference.stored.gmms.dim)
        for ours, theirs in zip(moments, read_accumulators(reference.expected / name), strict=True):
            assert_allclose(ours, theirs, atol=2e-4 * np.abs(theirs).max())


METHODS = {
    "mmi": ["--criterion", "mmi"],
    "bmmi": ["--criterion", "mmi", "--boost", "0.1"],
    "mpe": ["--criterion", "mpfe"],
}


@pytest.mark.parametrize("method", METHODS)
def test_four_iterations_give_kaldis_model(reference, method, tiny, cli):
    options = [*METHODS[method], "--optimizer", "ebw", "--num-iters", 4]
    cli("train", *options, *directories(reference.name), "out")
    theirs = reference.expected / f"{method}.4.mdl.gz"
    assert (
        max(relative_distances("out/4.mdl", theirs, reference.experiment.directory.model_file))
        < 0.01
    )
    assert unzipped("out/final.mdl") == unzipped("out/4.mdl")


def test_decoding_gives_kaldis_hypotheses(reference, tmp_path):
    exp = TINY / "exp" / reference.name
    transforms = exp / "decode_test" if reference.name == "tri3" else None
    km.decode(exp / "graph", TINY / "data/test", tmp_path, transform_dir=transforms)
    assert km.read_transcripts(tmp_path / "hyp.txt") == reference.table("test.hyp")
