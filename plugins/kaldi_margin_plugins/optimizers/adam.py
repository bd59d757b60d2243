from dataclasses import dataclass

import numpy as np

from kaldi_margin import Array, Problem, option
from kaldi_margin_plugins.optimizers._online import Online, OnlineState, block_rms


@dataclass
class AdamState(OnlineState):
    first: Array | float = 0.0  # the mean gradient
    second: Array | float = 0.0  # the mean square of each block's


@dataclass(frozen=True)
class Adam(Online):
    """Adam on minibatches, with one step size for each Gaussian."""

    name = "adam"
    State = AdamState

    learning_rate: float = option(0.03, "Size of a step, in standard deviations.", low=0)
    momentum: float = option(0.9, "Decay of the mean gradient.", low=0, high=0.9999)
    damping: float = option(
        0.1, "Gaussians whose gradient is below this share of the mean move less.", low=1e-9
    )

    def move(self, problem: Problem, state: AdamState, gradient: Array, objective: float) -> Array:
        decay = 0.99
        state.first = self.momentum * state.first + (1 - self.momentum) * gradient
        state.second = decay * state.second + (1 - decay) * block_rms(problem, gradient) ** 2
        scale = np.sqrt(state.second / (1 - decay**state.steps))
        scale += self.damping * scale.mean() + 1e-300
        rates = self.learning_rate / (1 - self.momentum**state.steps) / scale
        return np.repeat(rates, problem.coordinates.blocks) * state.first
