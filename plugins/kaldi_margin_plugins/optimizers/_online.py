"""The loop that the minibatch optimizers share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kaldi_margin import Array, Facts, Optimizer, Part, Problem, option

BATCH_SIZE = "Utterances per step; 0 is all of them."
PASSES = "Passes over the data in each iteration."


def block_rms(sizes: Array, vector: Array) -> Array:
    """The root mean square of each Gaussian's, or other block's, coordinates."""
    if len(sizes) and (sizes == sizes[0]).all():
        rows = vector.reshape(len(sizes), -1)
        return np.sqrt(np.einsum("ij,ij->i", rows, rows) / sizes)
    return np.sqrt(np.add.reduceat(vector**2, np.cumsum(sizes) - sizes) / sizes)


class Slope(NamedTuple):
    objective: float
    gradient: Array  # in the part
    part: Part


@dataclass
class OnlineState:
    point: Array  # where descent goes on from, which need not be the averaged model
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
    def move(self, problem: Problem, state: Any, slope: Slope) -> Array:
        """The step to take in the slope's part. `state.steps` counts from 1."""

    def step(self, problem: Problem, model: Any) -> Any:
        coordinates = problem.coordinates
        state = self.State(**(problem.state or {"point": coordinates.encode(model)}))
        if problem.has_fixed_paths:
            # The averaged model chose the paths, and is where the criterion measures from.
            state.point = coordinates.encode(model)
        if state.mean is None:
            state.mean, state.averaged = state.point.copy(), 0
        mean, whole = state.mean, Part(slice(None), coordinates.blocks)
        # A block that stands still is brought into the mean only when it is about to move.
        counted = np.full(len(whole.sizes), state.averaged)

        def count(part: Part, values: Array) -> None:
            old = part.take(mean)
            old -= values
            old *= (counted[part.blocks] / max(state.averaged, 1)).repeat(part.sizes)
            old += values
            part.put(mean, old)
            counted[part.blocks] = state.averaged

        for _ in range(self.passes):
            for batch in problem.minibatches(self.batch_size):
                slope = Slope(*problem.partial_gradient(state.point, batch))
                count(slope.part, values := slope.part.take(state.point))
                state.steps += 1
                values += self.move(problem, state, slope)
                slope.part.put(state.point, coordinates.project(values))
                state.averaged += state.steps if self.average == "run" else 1
        count(whole, state.point)
        state.mean = mean if self.average == "run" else None
        problem.state.update(vars(state))
        return coordinates.decode(state.point if self.average == "none" else mean)


def gradient_unit(problem: Problem, state: OnlineState, slope: Slope, batch_size: int) -> float:
    """A typical size of the gradient's largest block, taken from the start of training.

    Criteria differ in scale by orders of magnitude. Dividing by this lets one rate suit them all.
    """
    size = float(block_rms(slope.part.sizes, slope.gradient).max(initial=0))
    if size > 0 and state.sampled * (batch_size or problem.num_utterances) < 200:
        state.unit = (state.unit * state.sampled + size) / (state.sampled + 1)
        state.sampled += 1
    # The second bound keeps one outlying batch from throwing the model far off.
    return max(state.unit, size / 4)
