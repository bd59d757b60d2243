"""What an optimizer is told, and what the log notes, on a model that is one number."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from number_line import NOISE, Hinge, Line, Narrow, Utterances, at

import kaldi_margin as km
from kaldi_margin.jobs.runners import LocalRunner
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.training.method import Method
from kaldi_margin.training.trainer import HostProblem

OFFSETS = [-3, -1, 2, 7]  # of 100 frames in all


def problem_of(criterion=None, offsets=OFFSETS, iteration=1, **options):
    settings = Settings(acwt=0.5, **options)
    runner, method = LocalRunner(Utterances(offsets, settings), 1), criterion or Hinge()
    return HostProblem(runner, Method(method, None, settings), Line(), iteration, at(0), {})


def ask(problem, place, batch=None):
    batch = None if batch is None else np.array(batch)
    objective, (slope,) = problem.gradient(np.array([float(place)]), batch)
    return pytest.approx((objective, slope))


def test_the_objective_is_per_frame_and_a_minibatch_stands_for_its_share_of_the_frames():
    assert ask(problem_of(), 0) == (-4 / 100, 2 / 100)
    assert ask(problem_of(), 2) == (-1 / 100, 1 / 100)
    assert ask(problem_of(), 0, [0]) == (-3 / 25, 1 / 25)


def test_the_regularizers_are_shared_among_the_minibatches():
    # The references score 9, 11, 14 and 19. The pull is 0.5 * 6 * 2 ** 2 / 2, with a slope of 6.
    problem = problem_of(ml_weight=0.1, pull=6.0)
    assert ask(problem, 2) == ((-1 + 5.3 - 6) / 100, (1 + 0.4 - 6) / 100)
    assert ask(problem, 2, [0, 3]) == ((-1 + 2.8 - 3) / 50, (1 + 0.2 - 3) / 50)


def test_minibatches_are_an_even_shuffle_that_follows_the_seed_and_the_iteration():
    def order(**options):
        return [batch.tolist() for batch in problem_of(None, [0] * 10, **options).minibatches(4)]

    assert [len(batch) for batch in order()] == [4, 3, 3]
    assert sorted(np.concatenate(order())) == list(range(10))
    assert order(seed=1) != order() == order() != order(iteration=2)
    problem = problem_of(None, [0] * 10)
    assert not np.array_equal(*(np.concatenate(problem.minibatches(1)) for _ in range(2)))
    for size in (0, 10, 11):
        assert [batch.tolist() for batch in problem.minibatches(size)] == [list(range(10))]


def test_the_log_has_each_utterance_as_it_was_first_met():
    problem = problem_of()
    for place, batch in ((0, [0, 3]), (0.5, [1, 2]), (9, [0, 3]), (9, None)):
        ask(problem, place, batch)
    assert problem.margins == {0: -3, 1: -0.5, 2: 2.5, 3: 7}
    assert (problem.num_active, problem.objective_per_frame) == (2, pytest.approx(-3.5 / 100))


def test_skipped_utterances_are_noted_up_to_a_limit():
    problem = problem_of(None, [None, -1, None, 7, 0], max_skipped=0.3)
    assert ask(problem, 0, [0, 1]) == (-1 / 60, 1 / 60)
    assert problem.skipped == {"u0": "no offset"}
    with pytest.raises(km.InputError, match="training: 2 of 5 utterances cannot be used"):
        ask(problem, 0, [2, 3])


def test_only_support_tokens_are_trained_on_wherever_the_model_goes():
    problem = problem_of(Narrow(), [-3, 1, 2, 7, None])
    assert (problem.num_utterances, problem.skipped) == (2, {"u4": "no offset"})
    assert sorted(np.concatenate(problem.minibatches(1))) == [1, 2]
    assert ask(problem, 4) == (11 / 50, 2 / 50)
    assert problem.margins == {0: -3, 1: 1, 2: 2, 3: 7}
    assert problem_of(Narrow(), [-3, 7]).minibatches(0) == []


@dataclass(frozen=True)
class Surveying(km.Criterion):
    name = "surveying"

    def survey(self, space):
        return [space.margin().value]

    def summarize(self, current, initial):
        return {"now": current.sum(), "then": initial.sum()}

    def objective(self, space):
        assert space.initial_model.place == 0
        return km.Score(1000 * space.summary["now"] + space.summary["then"])


def test_a_summary_is_of_the_minibatch_under_both_models():
    assert ask(problem_of(Surveying()), 1, [0, 3]) == (2 * 6004 / 50, 0)
    skipping = problem_of(Surveying(), [-3, None, 2, 7], max_skipped=0.5)
    assert ask(skipping, 1, [1, 3]) == (8007 / 50, 0)


def test_each_iteration_has_one_draw_of_the_noise():
    problem = problem_of(iteration=3, jitter=0.1)
    assert ask(problem, 0) == ((5 - 4 * NOISE) / 100, 4 / 100)
    ask(problem, 1, [2])
    assert problem._runner.corpus.draws == {3}


def failing(fault):
    @dataclass(frozen=True)
    class Failing(km.Criterion):
        name = "failing"

        def objective(self, space):
            return fault(space.margin())

    return Failing()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda m: m.value, "returned a float, not a Score, for utterance u0"),
        (lambda m: m + math.nan, "returned NaN for utterance u0"),
        (lambda m: m - math.inf, "returned -inf for utterance u0"),
        (lambda m: m.apply(0, math.inf), "returned a gradient with NaN or infinity for"),
        (lambda m: km.Score.of_means(0, [0], [[0, math.nan]]), "returned a gradient with NaN"),
        (lambda m: m.apply(0, 1e308), "gave statistics with NaN"),
        (lambda m: 1 / 0, "on u0, failed: ZeroDivisionError"),
    ],
)
def test_a_criterion_that_fails_is_named(fault, message):
    with pytest.raises(km.PluginError, match=f"^criterion failing,? {message}"):
        ask(problem_of(failing(fault)), 0)


def test_a_point_that_is_not_finite_is_refused():
    with pytest.raises(FloatingPointError, match="at a point with NaN or infinity"):
        ask(problem_of(), math.inf)
