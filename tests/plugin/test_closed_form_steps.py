"""The steps of CLS and EBW, against values worked by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldi_margin as km
from helpers import BUILT_IN_OPTIMIZERS

MEAN, VARIANCE = np.array([1.0, -1.0]), np.array([4.0, 1.0])


def mixtures(*weights):
    """Every Gaussian has MEAN and VARIANCE."""
    flat = np.concatenate(weights, dtype=float)
    offsets = np.cumsum([0, *map(len, weights)])
    return km.Gmms(offsets, flat, *(np.tile(v, (len(flat), 1)) for v in (MEAN, VARIANCE)))


def frames(*counts, shift=0, spread=1):
    """So many for each Gaussian, with mean MEAN + shift and variance VARIANCE * spread."""
    counts, mean = np.array(counts, float), MEAN + shift
    return km.Moments(
        counts, np.outer(counts, mean), counts[:, None] * (VARIANCE * spread + mean**2)
    )


def step(name, model, numerator, denominator, update="mvw", ml=None, **options):
    problem = SimpleNamespace(
        update=update,
        iteration=1,
        statistics={model: km.Statistics(0.0, 1, numerator, denominator)}.__getitem__,
        ml_statistics={model: ml}.__getitem__,
    )
    return BUILT_IN_OPTIMIZERS[name](**options).step(problem, model)


ONE = mixtures([1])


@pytest.mark.parametrize(
    ("numerator", "denominator", "move"),
    [
        (frames(0.5, shift=[0.6, 0.2]), frames(0), [0.6, 0.2]),
        # (6, 4) is (3, 4) deviations, so a radius of 0.5 allows a tenth of it.
        (frames(10, shift=[6, 4]), frames(0), [0.6, 0.4]),
        (frames(0), frames(0.5, shift=[0.06, 0.04]), [-0.6, -0.4]),
        # The gradient is (24, 4) over the variances.
        (frames(10, shift=[2.4, 0.4]), frames(10), [0.6, 0.4]),
        (frames(10, shift=[0.024, 0.004]), frames(10), [0.6, 0.4]),
    ],
    ids=["near maximum", "far maximum", "minimum", "gradient", "faint gradient"],
)
def test_cls_means(numerator, denominator, move):
    assert_allclose(step("cls", ONE, numerator, denominator, trust=0.25).means, [MEAN + move])


@pytest.mark.parametrize(
    ("numerator", "denominator", "move"),
    [
        (frames(0.2, spread=np.exp([0.1, -0.2])), frames(0), [0.1, -0.2]),
        (frames(10, spread=np.exp([3, -4])), frames(0), [0.3, -0.4]),
        (frames(0), frames(0.2, spread=np.exp([0.03, -0.04])), [-0.3, 0.4]),
        # In variances, the net scatter about the old mean is (30, 40).
        (frames(10, shift=[2, 1], spread=[3, 4]), frames(10), [0.3, 0.4]),
        # It is (-20, 50), so there is no critical point. The gradient takes off the count of 10.
        (frames(20, spread=[1, 3]), frames(10, spread=[4, 1]), [-0.3, 0.4]),
        (frames(0.002, spread=[1, 3]), frames(0.001, spread=[4, 1]), [-0.3, 0.4]),
    ],
    ids=["near maximum", "far maximum", "minimum", "no count", "negative variance", "faint"],
)
def test_cls_variances(numerator, denominator, move):
    new = step("cls", ONE, numerator, denominator, trust=0.25)
    assert_allclose(np.log(new.variances / VARIANCE), [move])


def test_cls_finds_each_gaussians_own_case():
    new = step("cls", mixtures([1], [1]), frames(10, 0, spread=1.1), frames(0, 0), trust=0.25)
    assert_allclose(new.variances, [1.1 * VARIANCE, VARIANCE])


def test_cls_weights():
    model = mixtures([0.2, 0.8], [0.2, 0.8], [0.8, 0.2], [0.2, 0.8], [0.25, 0.25, 0.5], [0.4, 1.6])
    numerator = frames(0.3, 0.7, 60, 40, 0, 0, 0, 0, 2, 0, 4, 60, 40)
    denominator = frames(0, 0, 0, 0, 0.9, 0.1, 60, 40, 0, 1, 0, 0, 0)
    expected = [
        [0.3, 0.7],  # the maximum
        [0.4, 0.6],  # halfway to it: 0.4 ** 2 / 0.2 + 0.4 ** 2 / 0.8 is 1
        [0.6, 0.4],  # away from a minimum
        [0.02, 0.98],  # likewise, but a weight keeps a tenth
        # Counts over weights are (8, -4, 8), less their mean. 16 * 4 + 64 * 4 + 16 * 2 is 352.
        [0.25, 0.25, 0.5] + 0.5 * np.array([4, -8, 4]) / np.sqrt(352),
        [0.8, 1.2],  # The weights of unnormalized Gaussians keep their sum.
    ]
    new = step("cls", model, numerator, denominator, trust=0.25)
    assert_allclose(new.weights, np.concatenate(expected))


def test_cls_gives_few_frames_a_smaller_region():
    # 30 frames get 30 / (30 + 90) of the region, so half the radius.
    numerator, denominator = frames(20, shift=[3, 2]), frames(10)
    new = step("cls", ONE, numerator, denominator, trust=0.25, half_count=90.0)
    assert_allclose(new.means, [MEAN + np.array([0.3, 0.2])])
    new = step("cls", mixtures([0.2, 0.8]), frames(18, 12), frames(0, 0), trust=0.25, half_count=90)
    assert_allclose(new.weights, [0.3, 0.7])


@pytest.mark.parametrize(
    "options",
    [
        {"e": 2.0, "tau": 5.0},
        {"e": 3.0, "tau": 0.0, "smooth_to": "ml", "ml": frames(9, shift=5)},
        {"e": 1.0, "tau": 10.0, "smooth_to": "model-stats"},
    ],
)
@pytest.mark.parametrize("update", ["mv", "m", "v"])
def test_ebw_gaussians(update, options):
    # Each adds 15 frames of the model to the net 5, which have these sums about the old mean.
    numerator, denominator = frames(10, shift=[1, 0.5], spread=[2, 1]), frames(5)
    first, second = np.array([10, 5]), np.array([90 - 20, 12.5 - 5])
    new = step("ebw", ONE, numerator, denominator, update, **options)
    shift = first / 20 if "m" in update else 0
    variance = (second + 15 * VARIANCE) / 20 - shift**2 if "v" in update else VARIANCE
    assert_allclose(new.means, [MEAN + shift])
    assert_allclose(new.variances, [variance])


@pytest.mark.parametrize(("smooth_to", "total"), [("model", 24.2), ("model-stats", 20)])
def test_ebw_doubles_a_d_that_barely_keeps_the_variances_positive(smooth_to, total):
    # The first variance is 1 - 11.01 / D of the old. From 10, D / 2 grows by tenths to 12.1.
    # If tau's 12 frames are statistics instead, they are enough, and D is just 8.
    numerator, denominator = frames(10, 10), frames(10, 10, spread=np.array([[2.101, 1], [1.5, 1]]))
    options = {"e": 0.8, "tau": 12.0, "smooth_to": smooth_to}
    new = step("ebw", mixtures([1], [1]), numerator, denominator, **options)
    assert_allclose(new.variances / VARIANCE, [[1 - 11.01 / total, 1], [1 - 5 / 20, 1]])


def test_ebw_raises_a_d_that_leaves_a_negative_count():
    # As in Kaldi, D / 2 becomes 1.0001 times the 10 frames that are lacking.
    new = step("ebw", ONE, frames(0), frames(10, spread=0.5), e=1.0, tau=0.0)
    assert_allclose(new.variances, [VARIANCE * (20.002 - 5) / (20.002 - 10)])


def test_i_smoothing_draws_toward_the_ml_estimate_only_what_has_one():
    model, ml = mixtures([1], [1], [1]), frames(0.5, 0, 7, shift=2, spread=3)
    new = step("ebw", model, frames(10, 10, 0), frames(0, 0, 0), ml=ml, tau=30.0, smooth_to="ml")
    # The third Gaussian has no frames of the criterion's, so it stays.
    assert_allclose(new.means, [MEAN + 1.5, MEAN, MEAN])
    assert_allclose(new.variances, [2.5 * VARIANCE + 3 - 1.5**2, VARIANCE, VARIANCE])


def test_ebw_moves_a_gaussian_with_half_a_frame_but_lets_none_collapse():
    numerator = frames(0.5, 1, shift=1, spread=np.array([[2, 2], [1, 5e-7]]))
    new = step("ebw", mixtures([1], [1]), numerator, frames(0, 0), tau=0.0)
    assert_allclose(new.means, [MEAN + 1, MEAN])
    assert_allclose(new.variances, [2 * VARIANCE, VARIANCE])


def test_ebw_weights():
    # At the maximum, (numerator + tau * old) / new - denominator / old is the same for all:
    # 12 / 0.5 - 2 / 0.25 and 10 / 0.5 - 3 / 0.75. The second mixture keeps its sum of 2.
    model = mixtures([0.25, 0.75], [0.5, 1.5], [0.25, 0.75], [0.25, 0.75])
    numerator, denominator = frames(11, 7, 11, 7, 0.5, 0, 0, 0), frames(2, 3, 2, 3, 0, 0, 0, 0)
    new = step("ebw", model, numerator, denominator, weight_tau=4.0)
    assert_allclose(new.weights, [0.5, 0.5, 1, 1, 1 / 3, 2 / 3, 0.25, 0.75])
    assert_allclose(step("ebw", model, numerator, denominator, "mv").weights, model.weights)


def test_unsmoothed_ebw_weights_need_ten_frames_and_have_a_floor():
    model = mixtures([0.25, 0.75], [0.25, 0.75], [0.25, 0.75])
    numerator, denominator = frames(6, 3.9, 4, 2, 0, 20), frames(0, 0, 1, 3, 0, 0)
    new = step("ebw", model, numerator, denominator, weight_tau=0.0)
    assert_allclose(new.weights, [0.25, 0.75, 2 / 3, 1 / 3, 1e-5 / 1.00001, 1 / 1.00001])
