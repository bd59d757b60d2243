"""Jitter and dropout: what they do to the features and the mixtures, and when."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kaldi_margin as km
import twins
from helpers import all_pdfs
from kaldi_margin.models.gmm import GmmHmm, Scorer
from kaldi_margin.objectives.corpus import WordCorpus
from kaldi_margin.testing.toy import ACWT, Toy
from kaldi_margin.training.method import choose_method

TOY = Toy()
# The variances' geometric means are 1, 4 and 100.
MODEL = km.Gmms(
    np.array([0, 1, 4]),
    np.array([1, 0.2, 0.3, 0.5]),
    np.array([[0.0, 1, 2], [1, 0, 3], [0, 2, -4], [-1, 1, 5]]),
    np.outer([0.25, 4, 0.5, 2], [1.0, 4, 100]),
)
DEVIATIONS, FEATURE = np.array([1, 2, 10]), 3.0


def scored(frames, index=0, draw=1, model=MODEL, **settings):
    """The noise on an utterance when it is scored, and the scorer that does it."""
    seen = []

    class Spy(GmmHmm):
        def loglikes(self, features):
            seen.append((features - FEATURE, self.scorer))
            return super().loglikes(features)

    utterance = TOY.utterances[0]._replace(features=np.full((frames, 3), FEATURE))
    config = TOY.corpus(choose_method("mmi", "adam", settings)).config
    models = (Spy(TOY.transitions, gmms, is_double=True) for gmms in (model, MODEL))
    WordCorpus(config, [], None, lambda _: utterance).open(index, *models, draw=draw)
    assert (utterance.features == FEATURE).all()
    return seen[0]


def test_jitter_is_one_normal_draw_for_the_utterance_and_one_for_each_frame():
    noise = np.array([scored(4, index, jitter=0.3)[0] for index in range(600)])
    samples = (noise / (0.3 * DEVIATIONS)).reshape(600, -1)
    assert_allclose(samples.mean(axis=0), 0, atol=0.2)
    # By (frame, dimension): variance 2, of which 1 is shared with that dimension's other frames.
    assert_allclose(np.cov(samples.T), np.kron(1 + np.eye(4), np.eye(3)), atol=0.35)
    assert samples.var() == pytest.approx(2, rel=0.06)


@pytest.mark.parametrize("hold", [1, 2, 5])
def test_held_jitter_lasts_its_frames_and_changes_at_any_phase(hold):
    phases = set()
    for index in range(40):
        noise, _ = scored(frames := 11 + index % 5, index, jitter=0.3, jitter_frames=hold)
        changes = 1 + np.flatnonzero(np.diff(noise, axis=0).any(axis=1))
        assert changes.tolist() == list(range(changes[0], frames, hold))
        phases.add(changes[0])
    assert phases == set(range(1, hold + 1))


def test_holding_jitter_does_not_change_its_size():
    noise = [scored(3, index, jitter=0.3, jitter_frames=10)[0] for index in range(400)]
    assert np.var(noise / (0.3 * DEVIATIONS)) == pytest.approx(2, rel=0.12)


def test_jitter_depends_on_the_seed_the_iteration_and_the_utterance_alone():
    def noise(**changes):
        return scored(5, jitter=0.3, **changes)[0]

    # If it followed the model, the gradient would be wrong.
    assert_array_equal(noise(model=MODEL.replace(variances=9 * MODEL.variances)), noise())
    others = [noise(), noise(seed=1), noise(draw=2), noise(index=1), noise(index=2)]
    assert all((a != b).all() for a, b in itertools.combinations(others, 2))
    assert not noise(draw=0).any()


def kept_gaussians(**options):
    """Those of the second pdf that explain its scores. They stand in for all three."""
    noise, scorer = scored(1, **options)
    assert not noise.any()
    features = MODEL.means
    found = all_pdfs(scorer, features)
    singles = twins.loglikes(
        km.Gmms(np.arange(5), MODEL.weights, features, MODEL.variances), features
    )
    assert_allclose(found[:, 0], singles[:, 0], atol=1e-5)
    (kept,) = (
        subset
        for size in (1, 2, 3)
        for subset in itertools.combinations((1, 2, 3), size)
        if np.allclose(np.exp(found[:, 1]), np.exp(singles[:, subset]).sum(1) * 3 / size, 1e-5, 0)
    )
    return kept


def test_dropout_hides_each_gaussian_by_chance_but_never_a_whole_mixture():
    kept = [kept_gaussians(index=index, dropout=0.3) for index in range(300)]
    hidden = [np.mean([gaussian not in subset for subset in kept]) for gaussian in (1, 2, 3)]
    assert_allclose(hidden, 0.3 - 0.3**3, atol=0.07)
    assert len(set(kept)) == 7


def test_dropout_is_drawn_anew_in_each_iteration_and_not_outside_them():
    def draws(draw):
        return [kept_gaussians(index=index, draw=draw, dropout=0.5) for index in range(10)]

    assert draws(1) == draws(1) != draws(2)
    assert set(draws(0)) == {(1, 2, 3)}


def test_the_objective_is_that_of_the_jittered_features(monkeypatch):
    seen, loglikes = [], Scorer.loglikes
    monkeypatch.setattr(Scorer, "loglikes", lambda s, x: seen.append(x) or loglikes(s, x))
    options = {"competitors": "graph", "jitter": 0.5, "cancel": False}
    problem = TOY.problem(choose_method("mmi", "adam", options))
    found, (features,) = problem.statistics(TOY.model, np.array([3])), seen
    assert found.num_frames == 7
    assert (features != TOY.utterances[3].features).all()
    walks, table = twins.graph_walks(TOY.graph, 7), twins.loglikes(TOY.model, features)
    scores = np.array([twins.walk_score(w, table, TOY.transitions.pdf, ACWT) for w in walks])
    right = scores[[walk.words == tuple(TOY.utterances[3].words) for walk in walks]]
    assert found.objective == pytest.approx(twins.log_sum(right) - twins.log_sum(scores), abs=1e-5)
    assert_allclose(found.numerator.first.sum(axis=0), features.sum(axis=0), atol=1e-3)
    clean = sum(utterance.features.sum(axis=0) for utterance in TOY.utterances)
    assert_allclose(problem.ml_statistics(TOY.model).first.sum(axis=0), clean, atol=1e-3)
