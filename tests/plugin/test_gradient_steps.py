"""The steps of the optimizers that follow a gradient, against values worked by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldi_margin as km
from helpers import BUILT_IN_OPTIMIZERS


class Box(km.Coordinates):
    """A model is its own point, and no coordinate may pass `bound`."""

    def __init__(self, blocks, bound):
        self._blocks, self._bound = np.array(blocks), bound

    @property
    def blocks(self):
        return self._blocks

    def encode(self, model):
        return model.copy()

    def decode(self, point):
        return point.copy()

    def project(self, point):
        return point.clip(-self._bound, self._bound)


class Script(km.Problem):
    """Gives these gradients and objectives in turn, and notes where it was asked."""

    update, statistics, ml_statistics = "mvw", None, None

    def __init__(self, gradients, objectives=None, blocks=(2, 2), utterances=8, bound=np.inf):
        self._answers = zip(objectives or range(len(gradients)), gradients, strict=True)
        self.coordinates, self.num_utterances = Box(blocks, bound), utterances
        self.state, self.iteration, self.points, self.batches = {}, 0, [], []
        self.model = np.zeros(sum(blocks))

    def minibatches(self, size):
        size = size or self.num_utterances
        return np.split(np.arange(self.num_utterances), range(size, self.num_utterances, size))

    def gradient(self, point, batch=None):
        self.points.append(point.copy())
        self.batches.append(None if batch is None else batch.tolist())
        objective, gradient = next(self._answers)
        return objective, np.array(gradient, float)

    def iterate(self, name, **options):
        self.iteration += 1
        self.model = BUILT_IN_OPTIMIZERS[name](**options).step(self, self.model)
        return self.model

    def moves(self, name, iterations=1, **options):
        for _ in range(iterations):
            self.iterate(name, average="none", **options)
        assert next(self._answers, None) is None
        return np.diff([*self.points, self.model], axis=0)


class SparseScript(Script):
    """A minibatch bears only on the blocks where its gradient is not zero."""

    def partial_gradient(self, point, batch):
        objective, gradient = self.gradient(point, batch)
        blocks = np.flatnonzero(gradient.reshape(-1, 2).any(axis=1))
        part = km.Part(blocks, self.coordinates.blocks[blocks])
        return objective, part.take(gradient), part


FIRST = [1, 7, 1, -1]  # The root mean squares of its blocks are 5 and 1.


def test_adam_takes_two_steps():
    options = {"learning_rate": 0.1, "momentum": 0.25, "damping": 0.5, "batch_size": 0}
    moves = Script([FIRST, [3, 3, 0, 0]]).moves("adam", iterations=2, **options)
    # Half the mean of 5 and 1 is added to each.
    assert_allclose(moves[0], [0.1 / 6.5, 0.7 / 6.5, 0.1 / 2.5, -0.1 / 2.5])
    # The gradients weigh 1 to 4, and their squares 0.99 to 1.
    mean, sizes = np.array([13, 19, 1, -1]) / 5, np.sqrt([(0.99 * 25 + 9) / 1.99, 0.99 / 1.99])
    assert_allclose(moves[1], 0.1 * mean / (sizes + sizes.sum() / 4).repeat(2))


def test_adam_leaves_alone_what_a_minibatch_does_not_bear_on():
    options = {"learning_rate": 0.1, "momentum": 0.25, "damping": 0.5, "batch_size": 4}
    whole, sparse = (
        kind([FIRST, [3, 3, 0, 0]]).moves("adam", **options) for kind in (Script, SparseScript)
    )
    assert whole[1].all()
    assert_allclose(sparse, whole * [[1, 1, 1, 1], [1, 1, 0, 0]])


def test_blocks_may_differ_in_size():
    script = Script([[2, 1, 7, 3, -3, 3]], blocks=(1, 2, 3))
    moves = script.moves("adam", learning_rate=1.0, damping=0.3, batch_size=0)
    assert_allclose(moves, [[2 / 3, 1 / 6, 7 / 6, 3 / 4, -3 / 4, 3 / 4]])


@pytest.mark.parametrize("scale", [1, 1e-6])
@pytest.mark.parametrize("name", ["gpd", "sgd"])
def test_the_gradient_is_divided_by_its_mean_size_on_the_first_200_utterances(name, scale):
    gradients = [FIRST, [0, 0, 0, 0], [0, 0, 15, -15], [20, 20, 0, 0], [80, 80, 8, 0]]
    script = Script(scale * np.array(gradients), objectives=[5, 4, 3, 2, 1], utterances=500)
    expected = [
        [0.1, 0.7, 0.1, -0.1],  # by 5
        [0, 0, 0, 0],  # which says nothing of the size
        [0, 0, 0.75, -0.75],  # by the mean of 5 and 15
        [1, 1, 0, 0],  # by 10 from now on
        [2, 2, 0.2, 0],  # but no block moves more than four times the rate
    ]
    shrink = 5 / np.c_[5:10] if name == "sgd" else 1
    assert_allclose(
        script.moves(name, learning_rate=0.5, batch_size=100), shrink * np.array(expected)
    )


def test_batch_gpd_halves_its_rate_after_a_fall_until_the_iteration_ends():
    script = Script([[3, 3, 0, 0]] * 10, objectives=[-2, -1, -3, -3, -4, -9, -8, -7, -8, -6])
    moves = script.moves("gpd", iterations=2, learning_rate=8.0, batch_size=0, passes=5)
    assert_allclose(moves[:, 0], [8, 8, 4, 4, 2, 8, 8, 8, 4, 4])


@pytest.mark.parametrize(
    ("batch_size", "iterations", "seen"),
    [(4, 2, [0, 4, 8, 12]), (0, 3, [0, 8, 16]), (50, 3, [0, 8, 16])],
)
def test_sgd_shrinks_with_the_utterances_seen(batch_size, iterations, seen):
    script = Script([FIRST] * len(seen))
    moves = script.moves("sgd", iterations, learning_rate=0.5, batch_size=batch_size)
    assert_allclose(moves, np.outer([8 / (t + 8) for t in seen], [0.1, 0.7, 0.1, -0.1]))


def test_each_pass_asks_for_every_minibatch():
    script = Script([FIRST] * 4, utterances=3)
    script.iterate("sgd", batch_size=2, passes=2)
    assert script.batches == [[0, 1], [2], [0, 1], [2]]


def test_online_steps_begin_at_the_model_and_stay_among_valid_ones():
    script = Script([[1, 1, 0, 0], [-1, -1, 0, 0]], bound=2.5)
    script.model = np.array([2.0, 0, 1, 1])
    script.iterate("gpd", learning_rate=1.0, batch_size=4, average="none")
    assert_allclose([*script.points, script.model], [[2, 0, 1, 1], [2.5, 1, 1, 1], [1.5, 0, 1, 1]])


@pytest.mark.parametrize("kind", [Script, SparseScript])
@pytest.mark.parametrize(
    ("average", "first", "second"),
    [
        ("none", [2, 1], [3, 3]),
        ("iteration", [4 / 3, 2 / 3], [7 / 3, 8 / 3]),
        ("run", [9 / 6, 5 / 6], [(9 + 8 + 10 + 18) / 21, (5 + 8 + 15 + 18) / 21]),
    ],
)
def test_averaging(average, first, second, kind):
    # The blocks go through 1 1 2, 2 2 3 and 0 1 1, 2 3 3. Over a run, step n weighs n.
    left, right = [1, 1, 0, 0], [0, 0, 1, 1]
    script = kind([left, right, left, right, right, left], utterances=3)
    for expected in (first, second):
        model = script.iterate("gpd", learning_rate=1.0, batch_size=1, average=average)
        assert_allclose(model, np.repeat(expected, 2))


def conjugate(answers, passes, iterations=1, bound=np.inf, start=0.0):
    """The points at which cg asks, and then its model. The first step has length 1."""
    objectives, gradients = zip(*answers, strict=True)
    script = Script(gradients, objectives, blocks=(1, 1), bound=bound)
    script.model += start
    for _ in range(iterations):
        script.iterate("cg", learning_rate=1.0, passes=passes)
    return np.array([*script.points, script.model])


def test_cg_bends_lengthens_and_backtracks():
    answers, points = zip(
        ((0, [2, 0]), [0, 0]),
        ((1, [1, 2]), [1, 0]),  # Still rising: length 1.5. Beta is 3/4: direction (2.5, 2).
        ((0.5, [9, 9]), [2.5, 1.2]),  # Worse: length 0.5.
        ((2, [-1, 0]), [1.5, 0.4]),  # Past the top. Beta is 2/5: direction (0, 0.8).
        ((2, [-1, 1]), [1.5, 0.4]),  # The next iteration keeps direction and length.
        ((3, [0, 0]), [1.5, 0.9]),  # A top, so it asks no more.
        strict=True,
    )
    assert_allclose(conjugate(answers, passes=4, iterations=2), [*points, [1.5, 0.9]])


@pytest.mark.parametrize(
    ("gradient", "trial"),
    [([1, 0.5], [2.5, 0.75]), ([-2, 1], [0, 0.5])],
    ids=["beta is negative", "the direction leads downhill"],
)
def test_cg_starts_afresh_from_the_gradient(gradient, trial):
    points = conjugate([(0, [2, 0]), (1, gradient), (2, [1, 1])], passes=3)
    assert_allclose(points[2], trial)


@pytest.mark.parametrize(("gain", "end"), [(0.9e-4, 3), (1.1e-4, 3.5)])
def test_cg_wants_a_share_of_the_gain_that_the_projected_step_promises(gain, end):
    points = conjugate([(7, [2, 0]), (7 + gain, [1, 0])], passes=2, bound=3.5, start=3.0)
    assert_allclose(points, [[3, 3], [3.5, 3], [end, 3]])


def test_cg_lengthens_its_step_for_as_long_as_the_objective_rises():
    points = conjugate([(n, [0.01, 0]) for n in range(4)], passes=4)
    assert_allclose(np.diff(points[:4, 0]), [1, 1.5, 2.25])
