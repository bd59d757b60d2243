from dataclasses import dataclass

from kaldi_margin import Array, Problem, option
from kaldi_margin_plugins.optimizers._online import (
    BATCH_SIZE,
    Online,
    OnlineState,
    Slope,
    gradient_unit,
)


@dataclass(frozen=True)
class Sgd(Online):
    """Stochastic gradient steps that shrink as N / (t + N) after t utterances (Kim et al.)."""

    name = "sgd"
    worth_trying = {"learning_rate": (0.06, 0.007)}

    batch_size: int = option(4, BATCH_SIZE, low=0)
    learning_rate: float = option(0.02, "Size of a step, in standard deviations.", low=0)

    def move(self, problem: Problem, state: OnlineState, slope: Slope) -> Array:
        size = problem.num_utterances
        seen = (state.steps - 1) * min(self.batch_size or size, size)
        rate = self.learning_rate * size / (seen + size)
        return rate / gradient_unit(problem, state, slope, self.batch_size) * slope.gradient
