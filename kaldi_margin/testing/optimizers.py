"""Checking what every optimizer must keep true."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_margin._util.files import scratch_directory
from kaldi_margin.formats.records import read_record, write_record
from kaldi_margin.plugin.criterion import Criterion, Space
from kaldi_margin.plugin.gmms import Gmms, find_defect
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.score import Score
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.testing.toy import Toy
from kaldi_margin.training.method import Method

_ITERATIONS = 3
_PARAMETERS = {"m": "means", "v": "variances", "w": "weights"}


@dataclass(frozen=True)
class _Posterior(Criterion):
    name = "log posterior"

    weight: float = 1.0

    def objective(self, space: Space) -> Score:
        return self.weight * (space.reference_sum() - space.log_sum())


def check_optimizer(optimizer: Optimizer, *, seed: int = 0) -> None:
    """Check that an optimizer's steps raise the objective and give valid models.

    It takes a few steps on a toy recognizer that needs no data. Variances must stay positive, and
    weights sum to one. Zero statistics must change nothing, nor may a step change its input, or
    parameters that `update` leaves out. The state must be one that a checkpoint can hold.

    Parameters
    ----------
    optimizer : Optimizer
        An instance, with the options to check.
    seed : int, default=0
        The random seed of the toy.

    Raises
    ------
    AssertionError
        At the first fault, which it names. An exception in `step` is passed on as it is.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> from kaldi_margin.testing import check_optimizer
    >>> class Idle(km.Optimizer):
    ...     name = "idle"
    ...     def step(self, problem, model):
    ...         return model
    >>> check_optimizer(Idle())
    Traceback (most recent call last):
    AssertionError: optimizer idle: the objective went from ... to ...; it should rise
    """
    for fault in _faults(optimizer, Toy(seed)):
        raise AssertionError(f"optimizer {optimizer.name}: {fault}")


def _faults(optimizer: Optimizer, toy: Toy) -> Iterator[str]:
    for weight, update in ((1, "mvw"), (0, "mvw"), (1, "m"), (1, "v"), (1, "w")):
        settings = Settings(competitors="graph", update=update)
        method = Method(_Posterior(weight), optimizer, settings)
        model, state = toy.model, dict[str, Any]()
        for iteration in range(1, _ITERATIONS + 1):
            before = {name: getattr(model, name).copy() for name in _PARAMETERS.values()}
            result = optimizer.step(toy.problem(method, model, iteration, state), model)
            if not isinstance(result, Gmms):
                yield f"it returned a {type(result).__name__}, not a model"
            if defect := find_defect(result):
                yield f"it returned a model with {defect}"
            if not np.allclose(result.pdf_sum(result.weights), 1):
                yield "a mixture's weights do not sum to 1"
            for letter, name in _PARAMETERS.items():
                if not np.array_equal(getattr(model, name), before[name]):
                    yield f"it changed the {name} of the model that it was given"
                if not np.allclose(getattr(result, name), before[name], rtol=1e-9, atol=1e-9):
                    if not weight:
                        yield f"zero statistics changed the {name}"
                    if letter not in update:
                        yield f"--update {update} changed the {name}"
            try:
                model, state = result, _stored(state)
            except TypeError as error:
                yield f"its state cannot go into a checkpoint: {error}"
        if weight and update == "mvw":
            first, last = (toy.problem(method).statistics(m).objective for m in (toy.model, model))
            if not last > first:
                yield f"the objective went from {first:.6g} to {last:.6g}; it should rise"


def _stored(state: dict[str, Any]) -> dict[str, Any]:
    with scratch_directory() as scratch:
        write_record(scratch / "state.npz", "state", 1, state)
        return read_record(scratch / "state.npz", "state", 1)
