"""The EBW that Liu et al. compare CLS with: Povey's, without Kaldi's additions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldi_margin as km
from kaldi_margin.testing.toy import Toy
from kaldi_margin.training.method import choose_method

FOR_MMI = {"tau": 0, "weight_tau": 0, "cancel": False}
FOR_MPE = FOR_MMI | {"tau": 100, "smooth_to": "ml"}
MODEL = km.Gmms(np.array([0, 1]), np.ones(1), np.array([[1.0]]), np.array([[2.0]]))


def step(options, numerator, denominator, ml=(0, 0, 0)):
    """The new mean and variance, from sums of 1, x and x squared."""

    def moments(count, first, second):
        return km.Moments(np.array([count], float), *np.array([[[first]], [[second]]], float))

    class Problem:
        update = "mvw"

        def statistics(self, model):
            return km.Statistics(0.0, 1, moments(*numerator), moments(*denominator))

        def ml_statistics(self, model):
            return moments(*ml)

    new = choose_method("mmi", "ebw", options).optimizer.step(Problem(), MODEL)
    return new.means.item(), new.variances.item()


def test_d_is_twice_the_denominators_count():
    # D = 16. The count is 10 - 8 + 16, the sum 15 - 4 + 16 * 1, the squares 40 - 20 + 16 * 3.
    assert_allclose(step(FOR_MMI, (10, 15, 40), (8, 4, 20)), (27 / 18, 68 / 18 - 1.5**2))


def test_i_smoothing_adds_100_frames_to_the_numerator_and_leaves_d():
    # The ML frames have mean 2 and mean square 5.
    new = step(FOR_MPE, (10, 15, 40), (8, 4, 20), ml=(50, 100, 250))
    assert_allclose(new, (227 / 118, 568 / 118 - (227 / 118) ** 2))


def test_d_is_at_least_twice_what_keeps_the_variance_positive():
    # The variance is (2 D - 40) / D, so D = 16 fails. D is 40, or up to a tenth more.
    mean, variance = step(FOR_MMI, (8, 8, 20), (8, 8, 60))
    assert mean == pytest.approx(1)
    assert 2 - 40 / 40 <= variance <= 2 - 40 / 44


def test_the_denominators_count_is_its_whole_occupancy():
    def count(options):
        toy, method = Toy(), choose_method("mmi", "ebw", options)
        statistics = toy.problem(method).statistics(toy.model)
        return statistics.denominator.count.sum() / statistics.num_frames

    assert count(FOR_MMI) == pytest.approx(1, abs=1e-4)
    assert count(FOR_MMI | {"cancel": True}) < 0.9
