from dataclasses import dataclass

from kaldi_margin import Array, Problem, option
from kaldi_margin_plugins.optimizers._online import BATCH_SIZE, Online, gradient_unit


@dataclass(frozen=True)
class Gpd(Online):
    """Generalized probabilistic descent: plain gradient steps on normalized parameters.

    Jiang, Li and Liu, eq. 43 to 45. It is online, or batch with `--batch-size 0`.
    """

    name = "gpd"

    batch_size: int = option(8, BATCH_SIZE, low=0)
    learning_rate: float = option(0.02, "Size of a step, in standard deviations.", low=0)

    def move(self, problem: Problem, gradient: Array, objective: float) -> Array:
        state = problem.state
        if state.get("iteration") != problem.iteration:
            state.update(iteration=problem.iteration, shrink=1.0, objective=objective)
        # In batch mode the objective is comparable from step to step, and shows an overshoot.
        if not self.batch_size and objective < state["objective"]:
            state["shrink"] /= 2
        state["objective"] = objective
        rate = self.learning_rate * state["shrink"]
        return rate / gradient_unit(problem, gradient, self.batch_size) * gradient
