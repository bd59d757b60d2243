from dataclasses import dataclass
from typing import Any, NamedTuple

from kaldi_margin import Array, Optimizer, Problem, option
from kaldi_margin_plugins.optimizers._online import block_rms


class CgState(NamedTuple):
    direction: Array
    length: float  # of the next trial step


@dataclass(frozen=True)
class ConjugateGradient(Optimizer):
    """Conjugate gradient (Polak and Ribiere) with a backtracking line search and projection."""

    name = "cg"
    worth_trying = {"learning_rate": (0.15, 0.015)}

    passes: int = option(4, "Passes over the data in each iteration.", low=2)
    learning_rate: float = option(0.05, "Size of a step, in standard deviations.", low=0)

    def step(self, problem: Problem, model: Any) -> Any:
        coordinates = problem.coordinates
        point = coordinates.encode(model)
        objective, gradient = problem.gradient(point)
        state = CgState(**problem.state) if problem.state else CgState(gradient, self.learning_rate)
        direction, length = state
        for _ in range(self.passes - 1):
            if direction @ gradient <= 0:
                direction = gradient
            if not direction.any():
                break
            trial = coordinates.project(
                point + length * direction / block_rms(coordinates.blocks, direction).max()
            )
            trial_objective, trial_gradient = problem.gradient(trial)
            if trial_objective < objective + 1e-4 * gradient @ (trial - point):
                length /= 3
                continue
            if trial_gradient @ direction > 0:  # Still rising at the end of the step.
                length *= 1.5
            beta = trial_gradient @ (trial_gradient - gradient) / (gradient @ gradient)
            direction = trial_gradient + max(beta, 0) * direction
            point, objective, gradient = trial, trial_objective, trial_gradient
        problem.state.update(CgState(direction, length)._asdict())
        return coordinates.decode(point)
