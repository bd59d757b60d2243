"""Checking a criterion's gradient by finite differences."""

import numpy as np

from kaldi_margin._util.errors import PluginError
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Problem
from kaldi_margin.testing.toy import Toy
from kaldi_margin.training.method import choose_method

_STEP, _TOLERANCE, _DIRECTIONS = 1e-6, 1e-4, 4


def check_criterion(criterion: Criterion, *, competitors: str | None = None, seed: int = 0) -> None:
    """Check that a criterion's objective is finite, and that its slope is the gradient it reports.

    The slope is measured by finite differences, on a toy recognizer that needs no data.

    Parameters
    ----------
    criterion : Criterion
        An instance, with the options to check.
    competitors : {"lattice", "graph"} or None, default=None
        The hypothesis space to check it on. None is both.
    seed : int, default=0
        The random seed of the toy and of the directions.

    Raises
    ------
    AssertionError
        If the criterion fails, is not finite, has no gradient on any utterance, or has a wrong one.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> from kaldi_margin.testing import check_criterion
    >>> class Square(km.Criterion):
    ...     name = "square"
    ...     def objective(self, space):
    ...         margin = space.margin()
    ...         return margin.apply(margin.value**2, slope=margin.value)  # It lacks a factor of 2.
    >>> check_criterion(Square())
    Traceback (most recent call last):
    AssertionError: criterion square, with lattice competitors: its slope is ..., but its ...
    """
    toy = Toy(seed)
    for space in [competitors] if competitors else ["lattice", "graph"]:
        options = {"competitors": space, "ml_weight": 0.0, "pull": 0.0}
        try:
            fault = _find_fault(toy.problem(choose_method(criterion, None, options)), seed)
        except PluginError as error:
            raise AssertionError(str(error)) from error
        if fault:
            raise AssertionError(f"criterion {criterion.name}, with {space} competitors: {fault}")


def _find_fault(problem: Problem, seed: int) -> str | None:
    random, blocks = np.random.default_rng(seed), problem.coordinates.blocks
    dim = blocks[0] // 2
    free = np.tile(np.repeat([k in problem.update for k in "mvw"], [dim, dim, 1]), len(blocks))
    # Away from the iteration's first model, penalties on the distance from it have a slope.
    point = 0.1 * free * random.standard_normal(len(free))
    _, gradient = problem.gradient(point)
    if not gradient.any():
        return "its gradient is zero on every utterance"
    for _ in range(_DIRECTIONS):
        direction = free * random.standard_normal(len(free))
        above, below = (problem.gradient(point + s * direction)[0] for s in (_STEP, -_STEP))
        measured, claimed = (above - below) / (2 * _STEP), gradient @ direction
        if not abs(measured - claimed) <= _TOLERANCE * np.linalg.norm(gradient):
            return f"its slope is {measured:.6g}, but its gradient says {claimed:.6g}"
    return None
