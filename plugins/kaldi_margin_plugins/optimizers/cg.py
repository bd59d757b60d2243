from dataclasses import dataclass
from typing import Any

from kaldi_margin import Optimizer, Problem, option
from kaldi_margin_plugins.optimizers._online import block_rms


@dataclass(frozen=True)
class ConjugateGradient(Optimizer):
    """Conjugate gradient (Polak and Ribiere) with a backtracking line search and projection."""

    name = "cg"

    passes: int = option(4, "Passes over the data in each iteration.", low=2)
    learning_rate: float = option(0.05, "Size of a step, in standard deviations.", low=0)

    def step(self, problem: Problem, model: Any) -> Any:
        state, coordinates = problem.state, problem.coordinates
        point = coordinates.encode(model)
        objective, gradient = problem.gradient(point)
        direction = state.get("direction", gradient)
        length = state.get("length", self.learning_rate)
        for _ in range(self.passes - 1):
            if direction @ gradient <= 0:
                direction = gradient
            if not direction.any():
                break
            trial = coordinates.project(
                point + length * direction / block_rms(problem, direction).max()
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
        state.update(direction=direction, length=length)
        return coordinates.decode(point)
