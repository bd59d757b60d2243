"""The full-covariance HMM and the semi-Markov model, against enumeration."""

import dataclasses
import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import twins
from kaldi_margin.jobs.runners import LocalRunner
from kaldi_margin.papers.phones.estimation import Shape, estimate_phone_model, fit_mixture
from kaldi_margin.papers.phones.model import (
    QuadraticScorer,
    Segments,
    Weights,
    bin_layout,
    num_weights,
)
from kaldi_margin.papers.phones.parameters import PhoneParametrization, split_weights
from kaldi_margin.papers.phones.segmental import make_trellis
from kaldi_margin.papers.phones.space import PhoneCorpus, PhoneSpaceConfig
from kaldi_margin.training.method import choose_method
from kaldi_margin.training.trainer import HostProblem

ACWT, PHONES = 0.4, ["a", "b", "sil"]
SHAPES = {
    "hmm": Shape("hmm", 1, 1, 1, "sum", "tc", 1),
    "hmm-states-mixtures": Shape("hmm", 2, 2, 1, "sum", "tc", 1),
    "smm": Shape("smm", 1, 1, 3, "sum", "tdc", 4),
    "smm-mean-mixtures": Shape("smm", 1, 2, 2, "mean", "tdc", 3),
    "smm-normalized": Shape("smm", 1, 2, 2, "normalized-mean", "tdc", 3),
    "smm-sub-phones": Shape("smm", 2, 1, 1, "sum", "tdc", 2),
    "smm-no-duration": Shape("smm", 1, 1, 2, "sum", "tc", 4),
}


class Case:
    def __init__(self, shape, seed=0):
        random, self.features, self.labellings = np.random.default_rng(seed), {}, {}
        centres = random.normal(0, 1, (len(PHONES) * shape.states, 2))
        for number in range(30):
            phones = random.integers(3, size=2 if number < 3 else 6)
            labels = (phones[:, None] * shape.states + np.arange(shape.states)).ravel()
            lengths = random.integers(1, 5, len(labels))
            if number < 3:  # Short enough to enumerate.
                lengths = [3, 2] if shape.states == 1 else [1, 2, 1, 1]
            segments = self.labellings[f"u{number}"] = Segments.tiling(lengths, labels)
            self.features[f"u{number}"] = random.normal(centres[segments.by_frame()], 1)
        self.model = estimate_phone_model(
            shape, PHONES, ["sil"], list(self.labellings.values()), self.features.values(), 1
        )

    def corpus(self, **config):
        short = dict(itertools.islice(self.labellings.items(), 3))
        return PhoneCorpus(self.features, short, PhoneSpaceConfig(ACWT, **config), np.float64)


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_search_agrees_with_enumeration(shape, seed):
    case = Case(SHAPES[shape], seed)
    model, features = case.model, case.features["u0"]
    space = case.corpus().open(0, model, model)
    right = case.labellings["u0"].limited(model.limits)
    paths = twins.labellings(model, len(features))
    scores = ACWT * np.array([twins.labelling_score(model, features, *path) for path in paths])
    is_wrong = np.array([p != (tuple(right.lengths), tuple(right.labels)) for p in paths])
    frames = np.array([np.repeat(labels, lengths) for lengths, labels in paths]) // model.states
    errors = (frames != right.by_frame() // model.states).sum(axis=1)
    bonus, boosted = 0.7 * space.frame_errors(), scores + 0.7 * errors

    assert [space.reference().value] == pytest.approx(scores[~is_wrong])
    assert space.best_wrong(bonus).value == pytest.approx(boosted[is_wrong].max())
    assert space.log_sum(bonus).value == pytest.approx(twins.log_sum(boosted))
    assert space.log_sum(bonus, wrong_only=True).value == pytest.approx(
        twins.log_sum(boosted[is_wrong])
    )
    shares = np.exp(scores - twins.log_sum(scores))
    assert space.expected(space.frame_errors()).value == pytest.approx(shares @ errors, abs=1e-5)

    scorer = QuadraticScorer(model, np.float64)
    emissions = scorer.emissions(scorer.gaussians(scorer.expand(features)))
    best = make_trellis(model, emissions, ACWT).search(soft=False)
    assert best.value == pytest.approx(scores.max())
    assert ACWT * twins.labelling_score(model, features, *best.segments[1:]) == pytest.approx(
        best.value
    )

    by_string = {}
    for score, path in sorted(zip(scores, paths, strict=True)):
        by_string[tuple(model.phone_segments(Segments.tiling(*path)).labels + 1)] = score
    del by_string[space.reference().words]
    expected = sorted(by_string.values(), reverse=True)[:3]
    assert [rival.value for rival in space.competitors(3)] == pytest.approx(expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_reweighting_scales_all_but_the_content_and_charges_each_phone(shape):
    case = Case(SHAPES[shape])
    model, features, path = case.model, case.features["u5"], case.labellings["u5"]
    phones = len(model.phone_segments(path := path.limited(model.limits)).labels)
    bare = dataclasses.replace(
        model, transitions=0 * model.transitions, durations=0 * model.durations
    )
    plain, content, reweighted = (
        twins.labelling_score(m, features, *path[1:]) for m in (model, bare, model.reweighted(3, 7))
    )
    assert reweighted == pytest.approx(content + 3 * (plain - content) - 7 * phones)


@pytest.mark.parametrize("shape", ["hmm-states-mixtures", "smm"])
def test_pruning_loses_no_flow_in_a_long_utterance(shape):
    model = Case(SHAPES[shape]).model
    scorer, features = QuadraticScorer(model), np.random.default_rng(0).normal(size=(3000, 2))
    trellis = make_trellis(model, scorer.emissions(scorer.gaussians(scorer.expand(features))))
    occupancies = []
    for floor in (1e-3, 1e-12):
        found = trellis.search(soft=True, floor=floor)
        assert found.weights @ found.segments.lengths == pytest.approx(3000)
        _, states, weights = trellis.posterior(found.segments, found.weights)
        occupancies.append(np.bincount(states, weights))
    assert_allclose(*occupancies, rtol=0.05)


def test_a_model_with_more_labels_than_a_vector_holds():
    random, size = np.random.default_rng(0), 17
    path = Segments.tiling(random.integers(1, 3, 200), random.integers(size, size=200))
    features = random.normal(size=(path.ends[-1], 2)) + path.by_frame()[:, None] / 9
    names = [f"p{number}" for number in range(size)]
    shape = Shape("smm", 1, 2, 2, "sum", "tdc", 2)
    model = estimate_phone_model(shape, names, names[:1], [path], [features], 1)
    right, few = Segments.tiling([2, 1], [16, 9]), features[:3]
    space = PhoneCorpus({"u": few}, {"u": right}, PhoneSpaceConfig(1.0), np.float64).open(
        0, model, model
    )
    paths = [p for p in twins.labellings(model, 3) if p != ((2, 1), (16, 9))]
    scores = np.array([twins.labelling_score(model, few, *p) for p in paths])
    assert space.best_wrong().value == pytest.approx(scores.max())
    total, sums = space.log_sum(wrong_only=True), np.zeros((2, num_weights(model)))
    assert total.value == pytest.approx(twins.log_sum(scores))
    space.accumulate(total, sums)
    counts = np.array([np.bincount(labels, minlength=size) for _, labels in paths])
    expected = np.exp(scores - total.value) @ counts
    assert_allclose(split_weights(model, sums[0])[2][:, 2], expected, atol=1e-6)


def test_wrong_paths_keep_their_digits_when_the_margin_is_wide():
    case = Case(SHAPES["smm"])
    model, right = case.model, case.labellings["u0"]
    space = case.corpus().open(0, model, model)
    paths = [
        p for p in twins.labellings(model, 5) if p != (tuple(right.lengths), tuple(right.labels))
    ]
    scores = [
        ACWT * twins.labelling_score(model, case.features["u0"], lengths, labels)
        - 80 * (np.repeat(labels, lengths) != right.by_frame()).sum()
        for lengths, labels in paths
    ]
    found = space.log_sum(-80 * space.frame_errors(), wrong_only=True)
    assert found.value == pytest.approx(twins.log_sum(scores))


CRITERIA = [
    ("large-margin", {"boost": 1.0}),
    ("large-margin", {"boost": 1.0, "max": "hard"}),
    ("mmi", {}),
    ("mce", {}),
    ("perceptron", {}),
]
GRADIENTS = [(shape, *pair, True, {}) for shape in SHAPES for pair in CRITERIA] + [
    ("hmm-states-mixtures", "mmi", {"ml_weight": 0.1}, False, {}),
    ("hmm-states-mixtures", *CRITERIA[0], True, {"convex": True}),
    ("hmm", *CRITERIA[0], True, {"classify": True}),
]


@pytest.mark.parametrize(("shape", "criterion", "options", "unnormalized", "config"), GRADIENTS)
def test_gradient(shape, criterion, options, unnormalized, config):
    case = Case(SHAPES[shape])
    method = choose_method(
        criterion, "adam", {"acwt": ACWT, "ml_weight": 0, "pull": 0.01, **options}
    )
    corpus = case.corpus(**({"convex": case.model} if "convex" in config else config))
    seed = case.model.reweighted(*(weights := Weights(1.5, 0.5)))
    coordinates = PhoneParametrization(seed, "mvw", unnormalized, "ml", weights)
    assert_allclose(coordinates.decode(0 * coordinates._free).transitions, seed.transitions)
    problem = HostProblem(LocalRunner(corpus, 1), method, coordinates, 1, seed, {})
    point, direction = (
        np.random.default_rng(0).normal(0, 0.05, (2, coordinates.blocks.sum())) * coordinates._free
    )
    above, below = (problem.gradient(point + step * direction)[0] for step in (1e-5, -1e-5))
    assert problem.num_active
    assert problem.gradient(point)[1] @ direction == pytest.approx((above - below) / 2e-5, rel=1e-4)


def test_projection_makes_every_matrix_positive_semidefinite():
    model = Case(SHAPES["smm-mean-mixtures"]).model
    coordinates = PhoneParametrization(model, "mvw", True, "ml")
    point = np.random.default_rng(0).normal(0, 10, coordinates.blocks.sum())
    assert np.linalg.eigvalsh(coordinates.decode(point).matrices).min() < 0
    projected = coordinates.project(point)
    assert np.linalg.eigvalsh(coordinates.decode(projected).matrices).min() > 0
    assert_allclose(coordinates.encode(coordinates.decode(projected)), projected, atol=1e-8)
    assert not coordinates.project(0 * point).any()


def test_ml_weights_give_the_log_probability_of_the_paper():
    """Kim, Yun and Yoo, section II-D: a bigram, a gamma density and a Gaussian for each bin."""
    random = np.random.default_rng(0)
    labels = (random.random(20_000) < 0.3).astype(int)
    lengths = random.gamma(20 + 15 * labels, 0.5).round().astype(int)
    bins = np.concatenate([np.arange(n) >= n // 2 for n in lengths])
    units = 2 * labels.repeat(lengths) + bins
    features = random.multivariate_normal([0, 0], [[1, 0.5], [0.5, 2]], len(units))
    features += random.normal(0, 1, (4, 2))[units]
    shape, segments = Shape("smm", 1, 1, 2, "mean", "tdc", 100), Segments.tiling(lengths, labels)
    model = estimate_phone_model(shape, ["a", "b"], ["b"], [segments], [features], 1)

    gammas = [stats.gamma(*stats.gamma.fit(lengths[labels == k], floc=0)) for k in range(2)]
    groups = (features[units == unit] for unit in range(4))
    gaussians = [stats.multivariate_normal(x.mean(axis=0), np.cov(x.T)) for x in groups]
    scorer, path = QuadraticScorer(model, np.float64), Segments.tiling(lengths[:8], labels[:8])
    trellis = make_trellis(model, scorer.gaussians(scorer.expand(features[: path.ends[-1]])))
    for i, score in list(enumerate(trellis.step_scores(path)))[1:-1]:
        end, length, label = (column[i] for column in path)
        expected = math.log((labels[1:][labels[:-1] == labels[i - 1]] == label).mean())
        expected += gammas[label].logpdf(length)
        for b, frames in enumerate(np.split(features[end - length : end], [length // 2])):
            expected += gaussians[2 * label + b].logpdf(frames).mean()
        assert score == pytest.approx(expected, abs=3e-3)  # Our estimates have weak priors.


def test_mixtures_find_their_clusters():
    random, centres = np.random.default_rng(0), np.array([[-6.0, 0], [6, 2]])
    frames = random.normal(centres[(random.random(4000) < 0.7).astype(int)], 1)
    mixture = fit_mixture(frames, np.ones(4000, int), 2, np.zeros(2), np.eye(2))
    order = mixture.means[:, 0].argsort()
    assert_allclose(mixture.means[order], centres, atol=0.15)
    assert_allclose(mixture.weights[order], [0.3, 0.7], atol=0.03)


@given(st.integers(1, 40), st.integers(1, 6))
def test_bins_cover_a_segment_of_any_length(length, bins):
    edges, weights = (table[length] for table in bin_layout(40, bins, "sum"))
    assert {t for first, last in edges for t in range(first, last)} == set(range(length))
    assert weights @ (edges[:, 1] - edges[:, 0]) == pytest.approx(length)


def test_the_coarser_search_tries_only_some_durations():
    case = Case(SHAPES["smm"])
    model = dataclasses.replace(
        case.model, limits=np.int32([20, 20, 20]), durations=np.tile([0, 0, -50.0], (3, 1))
    )
    scorer = QuadraticScorer(model)
    emissions = scorer.gaussians(scorer.expand(np.zeros((19, 2))))
    fine, coarse = (
        make_trellis(model, emissions, step=n).search(soft=False).segments.lengths for n in (1, 4)
    )
    assert fine.tolist() == [19]
    assert coarse.sum() == 19
    assert all(length <= 8 or length % 4 == 0 for length in coarse)
