"""Tree statistics, trees, LDA, MLLT and fMLLR against Kaldi's programs, on `tri3`'s alignments.

tests/expected/stages has the output of acc-tree-stats, cluster-phones, build-tree with 90 leaves,
est-lda with 12 dimensions, est-mllt and gmm-est-fmllr, with silence weighted by 0 and no random
pruning.
"""

import gzip
import re
from dataclasses import replace
from pathlib import Path

import kaldiio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

import kaldi_margin as km
from helpers import EXPECTED
from kaldi_margin.features.pipeline import Features, Pipeline
from kaldi_margin.features.transforms import estimate_lda, estimate_rows
from kaldi_margin.formats.tree import read_tree
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.training.ml.experiment import MlExperiment
from kaldi_margin.training.ml.passes import LdaPass, TreePass
from kaldi_margin.training.ml.tree_building import TreeBuilder, cluster_phones
from kaldi_margin.training.ml.tree_statistics import UNKNOWN, Context, log_likelihood
from kaldi_margin.training.ml.viterbi import MlSchedule
from readers import Lang, read_transforms

KALDI, ALI = EXPECTED / "stages", Path("exp/tri3_ali")


@pytest.fixture
def em(tiny):
    features = Features("data/train", Pipeline.read(ALI))
    experiment = MlExperiment(
        features, Lang(Path("data/lang")), ALI, Workers(2, directory=Path("out")), 0
    )
    with experiment.opened():
        yield experiment.start(MlSchedule(1000, 35, 25, ""), GmmHmm.read(ALI / "final.mdl"))


def tree_statistics(em):
    context = Context(3, 1, Lang(Path("data/lang")).context_independent, em.model.transitions)
    codes = context.all_codes(em.alignments.values())
    return context.events(codes), em.run_pass(TreePass, context=context, codes=codes).sums


def test_tree_statistics(em):
    text, theirs = gzip.decompress((KALDI / "treeacc.txt.gz").read_bytes()).decode(), {}
    for event, count, moments in re.findall(
        r"EV \d+ ([-\d\s]+)T\s+GCL (\S+) \S+\s+\[(.*?)\]", text, re.S
    ):
        values = dict(np.array(event.split(), int).reshape(-1, 2).tolist())
        key = tuple(values.get(at, UNKNOWN) for at in (0, 1, 2, -1))
        theirs[key] = np.array([count, *moments.split()], float)
    events, sums = tree_statistics(em)
    assert {*map(tuple, events.tolist())} == theirs.keys()
    assert_allclose(sums, [theirs[tuple(event)] for event in events.tolist()], rtol=1e-4, atol=2e-3)


def test_our_tree_gains_as_much_likelihood_as_kaldis(em):
    (events, sums), lang = tree_statistics(em), Lang(Path("data/lang"))

    def build(questions, leaves):
        builder = TreeBuilder(events, sums, 1, questions)
        return builder.build(lang.roots, em.model.transitions.topology, leaves, -1)[0]

    def likelihood(tree):
        pdfs = np.array([tree.pdf(event[:3], event[3]) for event in events.tolist()])
        return sum(log_likelihood(sums[pdfs == pdf].sum(axis=0)) for pdf in set(pdfs))

    ours = cluster_phones(events, sums, 1, lang.phone_sets) + lang.extra_questions
    theirs = [
        [*map(int, line.split())] for line in (KALDI / "questions.int").read_text().splitlines()
    ]
    trees = read_tree(KALDI / "tree"), build(theirs, 90), build(ours, 90)
    kaldis, same_questions, own_questions = (
        likelihood(t) - likelihood(build(ours, 1)) for t in trees
    )
    assert same_questions == pytest.approx(kaldis, rel=0.01)
    assert own_questions > 0.99 * kaldis


def test_lda(em):
    ours, theirs = (
        estimate_lda(em.run_pass(LdaPass).sums, "")[:12],
        kaldiio.load_mat(str(KALDI / "lda.mat")),
    )
    assert subspace_angles(ours.T, theirs.T).max() < 1e-3
    assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-3 * np.abs(theirs).max())


def test_mllt(em):
    expected = kaldiio.load_mat(str(KALDI / "mllt.mat")) @ em.pipeline.matrix
    em.update_mllt()
    assert_allclose(em.pipeline.matrix, expected, atol=1e-3 * np.abs(expected).max())


def test_fmllr(em):
    em.update_fmllr()
    theirs = dict(kaldiio.load_ark(str(KALDI / "fmllr.ark")))
    assert any(
        not np.allclose(matrix, np.eye(*matrix.shape), atol=0.1) for matrix in theirs.values()
    )
    for speaker, matrix in theirs.items():
        assert_allclose(em.pipeline.transforms[speaker], matrix, atol=1e-3)


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_the_rows_reach_a_point_where_the_gradient_is_zero(seed, dim):
    random = np.random.default_rng(seed)
    z = random.normal(size=(dim, 50, dim + 1))
    linear, quadratic = random.normal(0, 10, (dim, dim + 1)), z.mT @ z
    rows = estimate_rows(50.0, linear, quadratic, 2000)
    gradient = linear - np.einsum("ijk,ik->ij", quadratic, rows)
    gradient[:, :dim] += 50 * np.linalg.inv(rows[:, :dim]).T
    assert_allclose(gradient, 0, atol=1e-3)


def test_data_that_spans_too_few_dimensions_gives_no_transform():
    assert estimate_rows(50.0, np.zeros((2, 3)), np.ones((2, 3, 3)), 1) is None


def test_align_estimates_the_transforms_that_kaldi_did(tiny):
    km.align("data/train", "data/lang", "exp/tri3", "ali")
    ours, theirs = read_transforms(Path("ali")), read_transforms(ALI)
    assert ours.keys() == theirs.keys()
    for speaker, matrix in theirs.items():
        assert np.linalg.norm(ours[speaker] - matrix) <= 0.05 * np.linalg.norm(
            matrix - np.eye(*matrix.shape)
        )


@pytest.mark.parametrize("large_graph", [10**6, 0], ids=["usual beams", "a large graph's"])
def test_decode_adapts_without_transcripts_and_notes_who_says_too_little(
    large_graph, tiny, cli, caplog, monkeypatch
):
    monkeypatch.setattr("kaldi_margin.search.graph._LARGE", large_graph)
    cli("decode", "exp/tri3/graph", "data/train", "out")
    # Speakers near the floor may fall on either side of it.
    adapted = {s: m for s, m in read_transforms(Path("out")).items() if m[0, 1] != 0}
    theirs = read_transforms(ALI)
    assert len(adapted) >= 3
    for speaker, matrix in adapted.items():
        moved = np.linalg.norm(theirs[speaker] - np.eye(*matrix.shape))
        assert np.linalg.norm(matrix - theirs[speaker]) <= 0.35 * moved
    caplog.clear()
    data = km.open_data("data/test")
    unlabelled = replace(data, speakers={key: key for key in data.speakers}, cmvn=None)
    assert km.decode("exp/tri3/graph", unlabelled, "alone").errors.wer < 40
    assert "are not adapted" in caplog.text
