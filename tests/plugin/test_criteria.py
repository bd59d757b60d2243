"""Each criterion against its formula over enumerated paths, and the papers' mechanisms."""

import functools
import json
import math
from pathlib import Path

import numpy as np
import pytest

import kaldi_margin as km
import twins
from helpers import BUILT_IN_CRITERIA, directories, relative_distances
from kaldi_margin.testing import check_criterion
from kaldi_margin.testing.toy import ACWT, SILENCE, Toy
from kaldi_margin.training.method import choose_method

TOY = Toy()
TABLES = TOY.transitions
SPACES = ["lattice", "graph"]
PLAIN = {"ml_weight": 0.0, "pull": 0.0, "jitter": 0.0, "dropout": 0.0}


class Enumerated:
    """One utterance's paths, with their scores."""

    def __init__(self, utterance, space, model=TOY.model):
        self.loglikes = twins.loglikes(model, utterance.features)
        words = tuple(utterance.words.tolist())
        if space == "graph":
            self.walks = twins.graph_walks(TOY.graph, len(utterance.features))
        else:
            self.walks = twins.lattice_walks(utterance.lattice)
        self.scores = np.array([self.score(walk) for walk in self.walks])
        self.is_wrong = np.array([walk.words != words for walk in self.walks])
        strings = twins.best_by_string(self.walks, self.scores)
        self.right, self.reference = next(pair for pair in strings if pair[1].words == words)
        self.right_sum = twins.log_sum(self.scores[~self.is_wrong])
        self.rivals = [pair for pair in strings if pair[1].words != words]
        self.margin = self.right - self.rivals[0][0]

    def score(self, walk):
        return twins.walk_score(walk, self.loglikes, TABLES.pdf, ACWT)

    def count(self, gain):
        """For each path, the sum of gain(its transition-id, the reference's)."""
        return np.array([sum(map(gain, walk.tids, self.reference.tids)) for walk in self.walks])

    def boosted(self, boost, silence=False):
        free = None if silence else SILENCE
        return self.scores + boost * self.count(
            lambda a, b: free != TABLES.phone[a] != TABLES.phone[b]
        )

    def matches(self, units, silence, boost=0.0):
        """The expected number of frames whose unit is the reference's."""
        scores, free = self.boosted(boost), None if silence else SILENCE
        counts = self.count(lambda a, b: units[a] == units[b] and TABLES.phone[a] != free)
        return np.exp(scores - twins.log_sum(scores)) @ counts

    def mean(self, gain):
        return np.exp(self.scores - twins.log_sum(self.scores)) @ self.count(gain)

    def accuracy(self, units, nbest):
        scores, walks = zip((self.right, self.reference), *self.rivals[:nbest], strict=True)
        truth = units(self.reference)
        accuracies = [len(truth) - twins.edit_distance(truth, units(walk)) for walk in walks]
        return np.exp(np.array(scores) - twins.log_sum(scores)) @ accuracies


@functools.cache
def enumerated(space):
    return [Enumerated(utterance, space) for utterance in TOY.utterances]


def phones(walk):
    ends = (tid for tid in walk.tids if TABLES.ends_phone[tid])
    return [TABLES.phone[tid] for tid in ends if TABLES.phone[tid] != SILENCE]


@functools.cache
def divergence(tid, right):
    """Hershey and Olsen's variational approximation, eq. 20."""
    weights, means, variances = TOY.model.weights, TOY.model.means, TOY.model.variances

    def affinity(a, pdf):
        ratios = variances[a] / variances
        kl = 0.5 * (ratios + (means[a] - means) ** 2 / variances - 1 - np.log(ratios)).sum(axis=1)
        return (weights * np.exp(-kl))[TOY.model.pdf == pdf].sum()

    ours, theirs = TABLES.pdf[tid], TABLES.pdf[right]
    members = np.flatnonzero(TOY.model.pdf == ours)
    return max(
        sum(weights[a] * math.log(affinity(a, ours) / affinity(a, theirs)) for a in members), 0
    )


def large_margin(u, c):
    wrong = u.boosted(c.boost, c.boost_silence)[u.is_wrong]
    return min(u.right_sum - twins.log_sum(wrong) if c.max == "soft" else u.right - wrong.max(), 0)


def mce(u, c):
    rivals = [c.eta * score for score, _ in u.rivals[: c.nbest]]
    misclassification = (twins.log_sum(rivals) - math.log(len(rivals))) / c.eta - u.right
    return -1 / (1 + math.exp(-c.slope * misclassification))


def sme(u, c):
    pairs = enumerate(
        zip(TABLES.pdf[[*u.reference.tids]], TABLES.pdf[[*u.rivals[0][1].tids]], strict=True)
    )
    gaps = [u.loglikes[t, a] - u.loglikes[t, b] for t, (a, b) in pairs if a != b]
    return min(np.mean(gaps) - c.rho, 0) if gaps else 0


def slme(utterances, c):
    margins = np.array([u.margin for u in utterances])
    small = margins[(margins > 0) & (margins < c.zeta)]
    return -twins.log_sum(-c.eta * small) / c.eta + c.error_weight * margins[margins < 0].sum()


def lme(utterances, c):
    gaps = np.array(
        [u.right - s for u in utterances if u.margin >= 0 for s, _ in u.rivals[: c.nbest]]
    )
    gaps = gaps[gaps <= c.epsilon]
    eta = c.exponent / gaps.max()
    return -twins.log_sum(-eta * gaps) / eta


def summed(formula):
    return lambda utterances, criterion: sum(formula(u, criterion) for u in utterances)


FORMULAS = {
    "large-margin": summed(large_margin),
    "mmi": summed(lambda u, c: u.right_sum - twins.log_sum(u.boosted(c.boost, c.boost_silence))),
    "mpfe": summed(lambda u, c: u.matches(TABLES.phone, c.count_silence, c.boost)),
    "smbr": summed(lambda u, c: u.matches(TABLES.pdf, c.count_silence)),
    "mpe": summed(lambda u, c: u.accuracy(phones, c.nbest)),
    "mwe": summed(lambda u, c: u.accuracy(lambda walk: walk.words, c.nbest)),
    "md": summed(lambda u, c: -u.mean(divergence)),
    "mce": summed(mce),
    "lme": lme,
    "slme": slme,
    "sme": summed(sme),
    "ammi": summed(lambda u, c: u.right - c.alpha * u.scores.max()),
    "memmi": summed(
        lambda u, c: c.beta * min(u.margin, 0) + (1 - c.beta) * u.margin * (u.margin < c.zeta)
    ),
    "perceptron": summed(lambda u, c: min(u.margin, 0)),
}
VARIANTS = [(name, {}) for name in FORMULAS] + [
    ("large-margin", {"max": "hard"}),
    ("large-margin", {"boost": 0.0}),  # Only then are some utterances past the hinge.
    ("mmi", {"boost": 0.3}),
    ("mmi", {"boost": 0.3, "boost_silence": True}),
    ("mpfe", {"boost": 0.3, "count_silence": False}),
    ("smbr", {"count_silence": False}),
    ("mce", {"eta": 3.0, "nbest": 2}),
    ("lme", {"epsilon": 0.5, "tau1": 50.0, "tau2": 50.0, "radius": 0.01}),
    ("memmi", {"zeta": 0.5}),
    ("slme", {"zeta": 0.5}),
]


def test_every_built_in_has_a_formula_here():
    assert FORMULAS.keys() == {
        n for n, c in km.plugins()["criteria"].items() if c["package"] == "kaldi-margin"
    }


@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_gradient(name, options):
    check_criterion(BUILT_IN_CRITERIA[name](**options))


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_objective(name, options, space):
    method = choose_method(name, None, {**options, **PLAIN, "competitors": space})
    expected = FORMULAS[name](enumerated(space), method.criterion)
    assert expected != 0
    assert TOY.problem(method).statistics(TOY.model).objective == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [("large-margin", {}), ("large-margin", {"max": "hard"})]
    + [(name, {}) for name in ("mce", "sme", "slme", "memmi", "perceptron")],
)
def test_an_utterance_without_a_rival_costs_nothing(name, options):
    method = choose_method(name, None, {**options, **PLAIN, "competitors": "lattice"})
    corpus = TOY.corpus(method)
    alone = corpus.open(0, TOY.hmm(), TOY.hmm()).fix([])
    space, sums = corpus.open(0, TOY.hmm(), TOY.hmm(), alone), TOY.hmm().zero_sums()
    space.accumulate(score := method.criterion.objective(space), sums)
    assert (score.value, sums.any()) == (0, False)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("isolated", [False, True])
def test_the_defaults_for_a_task_are_the_documented_ones(single, isolated):
    expected = choose_method(None, None, {}).describe() | {"boost_silence": not isolated}
    if single:
        expected |= {"boost": 0.25, "ml_weight": 0.05, "pull": 15, "learning_rate": 0.05}
        expected |= {"jitter": 0.25, "jitter_frames": 1, "max_drift": 0.5, "patience": 4}
    if single and isolated:
        expected |= {"start_from": "mce", "boost": 0.5, "ml_weight": 0.01, "learning_rate": 0.02}
    facts = km.Facts(single_gaussians=single, isolated_words=isolated)
    assert choose_method(None, None, {}, facts=facts).describe() == expected


def test_the_defaults_for_a_phone_model_name_options_that_exist():
    method, facts = choose_method(None, None, {}), km.Facts(phone_model=True)
    for plugin in (method.criterion, method.optimizer):
        assert set() < plugin.defaults_for(facts).keys() <= method.describe().keys()


@pytest.mark.parametrize("space", SPACES)
def test_ml_weight_adds_the_reference_score(space):
    options = {"competitors": space, "ml_weight": 0.25, "jitter": 0, "dropout": 0}
    method = choose_method("perceptron", None, options)
    expected = sum(min(u.margin, 0) + 0.25 * u.right_sum for u in enumerated(space))
    assert TOY.problem(method).statistics(TOY.model).objective == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("unnormalized", [False, True])
def test_gradient_with_the_regularizers(unnormalized):
    options = {"competitors": "graph", "ml_weight": 0.1, "pull": 2.0, "unnormalized": unnormalized}
    problem = TOY.problem(choose_method("mmi", "adam", options))
    point, direction = np.random.default_rng(0).normal(
        0, 0.2, (2, problem.coordinates.blocks.sum())
    )
    above, below = (problem.gradient(point + step * direction)[0] for step in (1e-6, -1e-6))
    assert problem.gradient(point)[1] @ direction == pytest.approx((above - below) / 2e-6, rel=1e-4)


def reference_weights(name, **options):
    """For each utterance, the weight that the criterion gives its reference's statistics."""
    method = choose_method(name, None, {**options, **PLAIN, "competitors": "graph"})
    corpus, weights = TOY.corpus(method), []
    summary = TOY.problem(method)._summary(TOY.hmm(), np.arange(len(corpus.keys)))
    for index in range(len(corpus.keys)):
        space = corpus.open(index, TOY.hmm(), TOY.hmm())
        space.summary = summary
        ((_, own),) = space.reference()._terms
        weights.append(
            sum(w for w, term in method.criterion.objective(space)._terms if term is own)
        )
    return np.array(weights)


def test_utterance_weights_are_those_of_the_formulas():
    d = np.array([u.margin for u in enumerated("graph")])
    wrong, small = d < 0, (d > 0) & (d < 0.5)
    assert wrong.any() & small.any() & (d > 0.5).any()
    loss = 1 / (1 + np.exp(2 * d))
    assert reference_weights("mce", nbest=1, slope=2.0) == pytest.approx(2 * loss * (1 - loss))
    assert reference_weights("ammi", alpha=0.6) == pytest.approx(np.where(wrong, 1, 0.4))
    assert reference_weights("memmi", beta=0.3, zeta=0.5) == pytest.approx(wrong + 0.7 * small)
    shares = small * np.exp(-4 * d) / np.exp(-4 * d[small]).sum()
    found = reference_weights("slme", eta=4.0, zeta=0.5, error_weight=0.2)
    assert found == pytest.approx(shares + 0.2 * wrong)


def least_margin_after_lme(**options):
    """Of the utterances that the seed gets right, over all paths, after one iteration."""
    # The toy's margins are a hundredth of those of speech, so it takes smaller steps.
    options = {"competitors": "graph", "exponent": 10.0, "learning_rate": 0.05, **options}
    method = choose_method("lme", None, options)
    model = method.optimizer.step(TOY.problem(method), TOY.model)
    pairs = zip(TOY.utterances, enumerated("graph"), strict=True)
    return min(Enumerated(u, "graph", model).margin for u, seed in pairs if seed.margin >= 0)


def test_lme_raises_the_least_margin():
    before = min(u.margin for u in enumerated("graph") if u.margin >= 0)
    assert least_margin_after_lme() > before + 0.05


def test_each_lme_penalty_holds_the_margin_back_without_stopping_it():
    before = min(u.margin for u in enumerated("graph") if u.margin >= 0)
    free, *held = (
        least_margin_after_lme(tau1=tau1, tau2=tau2, radius=0.01, passes=60) - before
        for tau1, tau2 in ((0.0, 0.0), (100.0, 0.0), (0.0, 100.0))
    )
    assert 0.02 < min(held) <= max(held) < free / 2


def lme_on_speech(exp, **options):
    km.train(
        *directories(), exp, criterion="lme", init="exp/mono/final.mdl", num_iters=1, **options
    )
    return Path(exp)


def test_the_defaults_of_lme_raise_the_least_margin_of_speech(tiny):
    found = json.loads((lme_on_speech("out") / "diagnostics.json").read_text())
    before, after = found["margins_before"], found["margins_after"]  # in rising order
    least = next(rank for rank, margin in enumerate(before) if margin >= 0)
    assert after[least] > before[least] + 0.5


def test_the_default_penalties_of_lme_bear_on_its_step(tiny):
    held, free = lme_on_speech("held"), lme_on_speech("free", tau1=0.0, tau2=0.0)
    assert relative_distances(held / "1.mdl", free / "1.mdl", free / "0.mdl")[0] > 0.01


@pytest.mark.parametrize("sparse", [False, True])
def test_gradient_with_jitter_and_dropout(sparse):
    options = {"competitors": "graph", "jitter": 0.3, "jitter_frames": 2, "dropout": 0.4}
    problem = TOY.problem(choose_method("mmi", "adam", options | {"sparse_steps": sparse}))
    size, batch = problem.coordinates.blocks.sum(), np.arange(2)
    point, direction = np.random.default_rng(0).normal(0, 0.2, (2, size))
    above, below = (problem.gradient(point + s * direction, batch)[0] for s in (1e-6, -1e-6))
    value, gradient, part = problem.partial_gradient(point, batch)
    assert gradient @ part.take(direction) == pytest.approx((above - below) / 2e-6, rel=1e-4)
    assert (len(gradient) < size) == sparse  # The toy has a phone that is never used.
    for name in ("jitter", "dropout"):
        plain = TOY.problem(choose_method("mmi", "adam", options | {name: 0}))
        assert plain.gradient(point, batch)[0] != pytest.approx(value)


def test_sparse_steps_follow_a_point_that_is_changed_in_place():
    options = {"competitors": "graph", "sparse_steps": True, "pull": 3.0}
    problem, batch = TOY.problem(choose_method("mmi", "adam", options)), np.arange(12)
    point = np.zeros(problem.coordinates.blocks.sum())
    for _ in range(3):
        value, gradient, part = problem.partial_gradient(point, batch)
        whole, expected = problem.gradient(point, batch)
        assert value == pytest.approx(whole)
        assert gradient == pytest.approx(part.take(expected))
        part.put(point, part.take(point) + gradient)
