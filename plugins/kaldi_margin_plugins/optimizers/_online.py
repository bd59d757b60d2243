"""The loop that the minibatch optimizers share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from kaldi_margin import Array, Facts, Optimizer, Problem, option

BATCH_SIZE = "Utterances per step; 0 is all of them."
PASSES = "Passes over the data in each iteration."


def block_rms(problem: Problem, vector: Array) -> Array:
    """The root mean square of each Gaussian's, or other block's, coordinates."""
    blocks = problem.coordinates.blocks
    return np.sqrt(np.add.reduceat(vector**2, np.cumsum(blocks) - blocks) / blocks)


@dataclass
class OnlineState:
    point: Array  # where descent goes on from, which is not the averaged model
    mean: Array | None = None  # of the points so far
    averaged: int = 0  # their total weight
    steps: int = 0
    unit: float = 1.0  # see gradient_unit
    sampled: int = 0


@dataclass(frozen=True)
class Online(Optimizer):
    State: ClassVar[type[OnlineState]] = OnlineState

    batch_size: int = option(40, BATCH_SIZE, low=0)
    passes: int = option(1, PASSES, low=1)
    average: str = option(
        "iteration",
        "Return the parameters' mean over the iteration, or over the run with later steps "
        "weighing more; or the last.",
        choices=("iteration", "run", "none"),
    )

    @classmethod
    def defaults_for(cls, facts: Facts) -> dict[str, object]:
        return {"batch_size": 16} if facts.phone_model else {}

    @abstractmethod
    def move(self, problem: Problem, state: Any, gradient: Array, objective: float) -> Array:
        """The step to take. `state.steps` counts from 1."""

    def step(self, problem: Problem, model: Any) -> Any:
        coordinates = problem.coordinates
        state = self.State(**(problem.state or {"point": coordinates.encode(model)}))
        if state.mean is None:
            state.mean, state.averaged = state.point, 0
        mean = state.mean
        for _ in range(self.passes):
            for batch in problem.minibatches(self.batch_size):
                objective, gradient = problem.gradient(state.point, batch)
                state.steps += 1
                move = self.move(problem, state, gradient, objective)
                state.point = coordinates.project(state.point + move)
                weight = state.steps if self.average == "run" else 1
                state.averaged += weight
                mean = mean + (state.point - mean) * weight / state.averaged
        state.mean = mean if self.average == "run" else None
        problem.state.update(vars(state))
        return coordinates.decode(state.point if self.average == "none" else mean)


def gradient_unit(problem: Problem, state: OnlineState, gradient: Array, batch_size: int) -> float:
    """A typical size of the gradient's largest block, taken from the start of training.

    Criteria differ in scale by orders of magnitude. Dividing by this lets one rate suit them all.
    """
    size = float(block_rms(problem, gradient).max())
    if size > 0 and state.sampled * (batch_size or problem.num_utterances) < 200:
        state.unit = (state.unit * state.sampled + size) / (state.sampled + 1)
        state.sampled += 1
    # The second bound keeps one outlying batch from throwing the model far off.
    return max(state.unit, size / 4)
