import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kaldi_margin as km
from helpers import BUILT_IN_CRITERIA, BUILT_IN_OPTIMIZERS
from kaldi_margin.plugin.gmms import find_defect
from kaldi_margin.testing import check_optimizer
from kaldi_margin.testing.toy import Toy
from kaldi_margin.training.method import choose_method

TOY = Toy()
CRITERIA, OPTIMIZERS = list(BUILT_IN_CRITERIA), list(BUILT_IN_OPTIMIZERS)
VARIANTS = [(name, {}) for name in OPTIMIZERS] + [
    ("ebw", {"smooth_to": "ml", "tau": 1.0}),
    ("ebw", {"smooth_to": "model-stats"}),
    ("ebw", {"tau": 0.0, "weight_tau": 0.0}),
    ("gpd", {"batch_size": 0, "passes": 4}),
    ("adam", {"batch_size": 3, "average": "run"}),
]


@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_invariants(name, options):
    check_optimizer(BUILT_IN_OPTIMIZERS[name](**options))


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("criterion", CRITERIA)
def test_every_pair_steps_uphill_or_is_refused_with_a_reason(criterion, optimizer):
    options = {"competitors": "graph", "ml_weight": 0, "pull": 0}
    if (criterion, optimizer) == ("md", "ebw"):
        options |= {"smooth_to": "model"}  # I-smoothing climbs the likelihood as well.
    if optimizer in BUILT_IN_CRITERIA[criterion].refuses:
        with pytest.raises(km.InputError, match=r"is refused: \w+"):
            choose_method(criterion, optimizer, options)
        return
    method = choose_method(criterion, optimizer, options)
    problem = TOY.problem(method)
    model = method.optimizer.step(problem, TOY.model)
    assert find_defect(model) is None
    # Not the objective itself: that of SME or SLME jumps when another path or token takes over.
    step = problem.coordinates.encode(model)
    assert problem.gradient(0 * step)[1] @ step > 0


class Given:
    """A problem whose statistics are fixed."""

    update, iteration = "mvw", 1

    def __init__(self, numerator, denominator, ml=None):
        self._statistics, self._ml = km.Statistics(0.0, 1, numerator, denominator), ml

    def statistics(self, model):
        return self._statistics

    def ml_statistics(self, model):
        return self._ml


def moments(counts, mean=0.0, variance=1.0):
    counts = np.array(counts, float)
    return km.Moments(
        counts, *(counts[:, None] * np.full(2, v) for v in (mean, variance + mean**2))
    )


MODEL = km.Gmms(np.array([0, 2]), np.array([0.4, 0.6]), np.zeros((2, 2)), np.ones((2, 2)))
NOTHING = moments([0, 0])


def cls_step(numerator, denominator, iteration=1):
    """The new model, and the quadratic forms that the trust region bounds (eq. 21 to 23)."""
    problem = Given(numerator, denominator)
    problem.iteration = iteration
    new = BUILT_IN_OPTIMIZERS["cls"](trust=0.1).step(problem, MODEL)
    means, variances = (new.means**2).sum(axis=1), (np.log(new.variances) ** 2).sum(axis=1)
    return new, [
        means.max(),
        variances.max(),
        ((new.weights - MODEL.weights) ** 2 / MODEL.weights).sum(),
    ]


def test_cls_case_1_takes_a_maximum_inside_the_region():
    new, _ = cls_step(moments([45, 55], 0.1, 1.1), NOTHING)
    assert_allclose(new.means, 0.1)
    assert_allclose(new.variances, 1.1)
    assert_allclose(new.weights, [0.45, 0.55])


@pytest.mark.parametrize("iteration", [1, 4])
def test_cls_case_2_stops_at_the_boundary(iteration):
    new, sizes = cls_step(moments([90, 10], 3, 5), NOTHING, iteration)
    assert_allclose(sizes, 0.1 / iteration)
    assert (new.means > 0).all() & (new.variances > 1).all() & (new.weights[0] > 0.4)


@pytest.mark.parametrize("far", [False, True])
def test_cls_case_3_steps_away_from_a_minimum(far):
    new, sizes = cls_step(NOTHING, moments([90, 10], 3, 5) if far else moments([45, 55], 0.1, 1.1))
    assert_allclose(sizes, 0.1)
    assert (new.means < 0).all() & (new.variances < 1).all() & (new.weights[0] < 0.4)


def test_cls_cases_4_and_5_follow_the_gradient_without_a_critical_point():
    new, sizes = cls_step(moments([10, 10], 1, 3), moments([10, 10], -1, 1))
    assert_allclose(sizes[:2], 0.1)
    assert (new.means > 0).all() & (new.variances > 1).all()
    new, sizes = cls_step(moments([10, 5], 0, 0.1), moments([5, 10], 0, 3))
    assert_allclose(sizes[1:], 0.1)
    assert (new.variances < 1).all() & (new.weights[0] > 0.4)


side = st.builds(
    moments,
    st.lists(st.sampled_from([0, 1e-12, 0.01, 1, 30, 1e6]), min_size=2, max_size=2),
    st.floats(-20, 20),
    st.floats(0, 50),
)


@given(side, side)
def test_cls_never_leaves_the_region(numerator, denominator):
    new, sizes = cls_step(numerator, denominator)
    assert max(sizes) <= 0.1 + 1e-9
    assert (new.weights > 0).all()
    assert new.weights.sum() == pytest.approx(1)


@given(side, side, st.sampled_from([0.0, 400.0]))
def test_ebw_gives_a_valid_model_from_any_statistics(numerator, denominator, tau):
    new = BUILT_IN_OPTIMIZERS["ebw"](tau=tau).step(Given(numerator, denominator), MODEL)
    assert find_defect(new) is None


def test_i_smoothing_adds_tau_frames_of_the_ml_statistics():
    problem = Given(moments([20, 20], 1), moments([10, 10], 0.5), moments([1000, 3], 2))
    new = BUILT_IN_OPTIMIZERS["ebw"](tau=50.0, smooth_to="ml").step(problem, MODEL)
    assert_allclose(new.means, (20 * 1 - 10 * 0.5 + 50 * 2) / (20 - 10 + 50 + 2 * 10))


def test_averaging_returns_the_mean_of_the_steps():
    def means(average, passes):
        options = {"batch_size": 0, "passes": passes, "average": average, "competitors": "graph"}
        method = choose_method("mmi", "adam", options)
        return method.optimizer.step(TOY.problem(method), TOY.model).means

    assert_allclose(means("iteration", 3), np.mean([means("none", n) for n in (1, 2, 3)], axis=0))


def test_the_pull_keeps_the_model_near_the_seed():
    def distance(pull):
        options = {"passes": 60, "pull": pull, "ml_weight": 0, "competitors": "lattice"}
        method = choose_method("mmi", "adam", options)
        return np.linalg.norm(
            method.optimizer.step(TOY.problem(method), TOY.model).means - TOY.model.means
        )

    assert distance(50.0) < 0.3 * distance(0.0)
