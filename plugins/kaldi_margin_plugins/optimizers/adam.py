from dataclasses import dataclass

import numpy as np

from kaldi_margin import Array, Problem, option
from kaldi_margin_plugins.optimizers._online import Online, OnlineState, Slope, block_rms


@dataclass
class AdamState(OnlineState):
    first: Array | None = None  # the mean gradient
    second: Array | None = None  # the mean square of each block's


@dataclass(frozen=True)
class Adam(Online):
    """Adam on minibatches, with one step size for each Gaussian."""

    name = "adam"
    worth_trying = {"learning_rate": (0.06, 0.015, 0.12)}
    State = AdamState

    learning_rate: float = option(0.03, "Size of a step, in standard deviations.", low=0)
    momentum: float = option(0.9, "Decay of the mean gradient.", low=0, high=0.9999)
    damping: float = option(
        0.1, "Gaussians whose gradient is below this share of the mean move less.", low=1e-9
    )

    def move(self, problem: Problem, state: AdamState, slope: Slope) -> Array:
        (_, gradient, part), decay = slope, 0.99
        if state.first is None or state.second is None:
            state.first, state.second = 0 * state.point, np.zeros(len(problem.coordinates.blocks))
        first = part.take(state.first)
        first -= gradient
        first *= self.momentum
        first += gradient
        part.put(state.first, first)
        state.second *= decay
        state.second[part.blocks] += (1 - decay) * block_rms(part.sizes, gradient) ** 2
        scale = np.sqrt(state.second / (1 - decay**state.steps))
        scale = scale[part.blocks] + self.damping * scale.mean() + 1e-300
        move = (self.learning_rate / (1 - self.momentum**state.steps) / scale).repeat(part.sizes)
        move *= first
        return move
