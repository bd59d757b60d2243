"""Large margin estimation: its fixed paths, its penalties, its search and its first stage."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldi_margin as km
from kaldi_margin.plugin.method import choose_method
from kaldi_margin.testing.toy import Toy

TOY = Toy()


@dataclass(frozen=True)
class FixedRival(km.Criterion):
    name = "fixed-rival"

    def support(self, space):
        return space.competitors(1)

    def objective(self, space):
        return space.margin()


def second_start(criterion, optimizer, average, monkeypatch):
    """The model that iteration 1 returns, and the one at which iteration 2 first asks."""
    options = {"competitors": "graph", "average": average, "batch_size": 3, "passes": 2}
    method, state, points = choose_method(criterion, optimizer, options), {}, []
    model = method.optimizer.step(TOY.problem(method, state=state), TOY.model)
    problem = TOY.problem(method, model, 2, state)
    ask = problem.partial_gradient
    monkeypatch.setattr(
        problem, "partial_gradient", lambda x, batch: points.append(x.copy()) or ask(x, batch)
    )
    method.optimizer.step(problem, model)
    return model, problem.coordinates.decode(points[0])


@pytest.mark.parametrize("average", ["iteration", "run"])
@pytest.mark.parametrize("optimizer", ["gpd", "sgd", "adam"])
@pytest.mark.parametrize("criterion", ["lme", FixedRival()], ids=["lme", "plugin"])
def test_descent_begins_at_the_model_that_chose_the_paths(
    criterion, optimizer, average, monkeypatch
):
    chooser, start = second_start(criterion, optimizer, average, monkeypatch)
    assert not np.allclose(chooser.means, TOY.model.means)
    assert_allclose(start.means, chooser.means, atol=1e-12)
    assert_allclose(start.variances, chooser.variances, atol=1e-12)


def test_without_fixed_paths_the_average_does_not_hold_descent_back(monkeypatch):
    _, start = second_start("mce", "adam", "iteration", monkeypatch)
    last, _ = second_start("mce", "adam", "none", monkeypatch)
    assert_allclose(start.means, last.means, atol=1e-12)
