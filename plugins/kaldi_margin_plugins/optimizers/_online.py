"""The loop that the minibatch optimizers share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_margin import Array, Facts, Optimizer, Problem, option

BATCH_SIZE = "Utterances per step; 0 is all of them."
PASSES = "Passes over the data in each iteration."


def block_rms(problem: Problem, vector: Array) -> Array:
    """The root mean square of each Gaussian's, or other block's, coordinates."""
    blocks = problem.coordinates.blocks
    return np.sqrt(np.add.reduceat(vector**2, np.cumsum(blocks) - blocks) / blocks)


@dataclass(frozen=True)
class Online(Optimizer):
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
    def move(self, problem: Problem, gradient: Array, objective: float) -> Array:
        """The step to take. `problem.state["steps"]` counts from 1."""

    def step(self, problem: Problem, model: Any) -> Any:
        state, coordinates = problem.state, problem.coordinates
        point = state["point"] if "point" in state else coordinates.encode(model)
        if self.average != "run" or "mean" not in state:
            state["mean"], state["averaged"] = point, 0
        for _ in range(self.passes):
            for batch in problem.minibatches(self.batch_size):
                objective, gradient = problem.gradient(point, batch)
                state["steps"] = state.get("steps", 0) + 1
                point = coordinates.project(point + self.move(problem, gradient, objective))
                weight = state["steps"] if self.average == "run" else 1
                state["averaged"] += weight
                state["mean"] = state["mean"] + (point - state["mean"]) * weight / state["averaged"]
        state["point"] = point
        mean = state["mean"] if self.average == "run" else state.pop("mean")
        return coordinates.decode(point if self.average == "none" else mean)


def gradient_unit(problem: Problem, gradient: Array, batch_size: int) -> float:
    """A typical size of the gradient's largest block, taken from the start of training.

    Criteria differ in scale by orders of magnitude. Dividing by this lets one rate suit them all.
    """
    state = problem.state
    size = float(block_rms(problem, gradient).max())
    sampled = state.get("sampled", 0)
    if size > 0 and sampled * (batch_size or problem.num_utterances) < 200:
        state["unit"] = (state.get("unit", 0.0) * sampled + size) / (sampled + 1)
        state["sampled"] = sampled + 1
    # The second bound keeps one outlying batch from throwing the model far off.
    return max(state.get("unit", 1.0), size / 4)
