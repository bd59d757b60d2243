from dataclasses import dataclass

from kaldi_margin import Array, Problem, option
from kaldi_margin_plugins.optimizers._online import (
    BATCH_SIZE,
    Online,
    OnlineState,
    Slope,
    gradient_unit,
)


@dataclass
class GpdState(OnlineState):
    iteration: int = 0
    shrink: float = 1.0  # of the rate, within that iteration
    objective: float = 0.0  # at the last step


@dataclass(frozen=True)
class Gpd(Online):
    """Generalized probabilistic descent: plain gradient steps on normalized parameters.

    Jiang, Li and Liu, eq. 43 to 45. It is online, or batch with `--batch-size 0`.
    """

    name = "gpd"
    worth_trying = {"learning_rate": (0.06, 0.007)}
    State = GpdState

    batch_size: int = option(8, BATCH_SIZE, low=0)
    learning_rate: float = option(0.02, "Size of a step, in standard deviations.", low=0)

    def move(self, problem: Problem, state: GpdState, slope: Slope) -> Array:
        if state.iteration != problem.iteration:
            state.iteration, state.shrink = problem.iteration, 1.0
        # In batch mode the objective is comparable from step to step, and shows an overshoot.
        elif not self.batch_size and slope.objective < state.objective:
            state.shrink /= 2
        state.objective = slope.objective
        rate = self.learning_rate * state.shrink
        return rate / gradient_unit(problem, state, slope, self.batch_size) * slope.gradient
