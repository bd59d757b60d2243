from dataclasses import dataclass

import numpy as np

from kaldi_margin import Array, Problem, option
from kaldi_margin_plugins.optimizers._online import Online, block_rms


@dataclass(frozen=True)
class Adam(Online):
    """Adam on minibatches, with one step size for each Gaussian."""

    name = "adam"

    learning_rate: float = option(0.03, "Size of a step, in standard deviations.", low=0)
    momentum: float = option(0.9, "Decay of the mean gradient.", low=0, high=0.9999)
    damping: float = option(
        0.1, "Gaussians whose gradient is below this share of the mean move less.", low=1e-9
    )

    def move(self, problem: Problem, gradient: Array, objective: float) -> Array:
        state, steps, decay = problem.state, problem.state["steps"], 0.99
        state["first"] = self.momentum * state.get("first", 0) + (1 - self.momentum) * gradient
        state["second"] = (
            decay * state.get("second", 0) + (1 - decay) * block_rms(problem, gradient) ** 2
        )
        scale = np.sqrt(state["second"] / (1 - decay**steps))
        scale += self.damping * scale.mean() + 1e-300
        rates = self.learning_rate / (1 - self.momentum**steps) / scale
        return np.repeat(rates, problem.coordinates.blocks) * state["first"]
