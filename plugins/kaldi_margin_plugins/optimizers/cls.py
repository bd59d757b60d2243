from dataclasses import dataclass

import numpy as np

from kaldi_margin import Array, Gmms, Moments, Optimizer, Problem, option

_NO_COUNT = 1e-10  # A net count this small is rounding error.
_MAX_WEIGHT_LOSS = 0.9


@dataclass(frozen=True)
class ConstrainedLineSearch(Optimizer):
    """Constrained line search (Liu et al.): a closed-form step inside a trust region.

    Each parameter vector moves toward the critical point of the objective if that is a maximum
    (cases 1 and 2), away from it if a minimum (case 3), and else up the gradient (4 and 5).
    """

    name = "cls"
    worth_trying = {"trust": (0.4, 0.025, 1.6)}
    needs_gmms = True
    defaults = {"competitors": "lattice"}

    trust: float = option(0.1, "The region's size: rho squared is this over the iteration.", low=0)
    half_count: float = option(
        0.0, "A Gaussian with this many frames gets half the region; 0 is the paper.", low=0
    )

    def step(self, problem: Problem, model: Gmms) -> Gmms:
        statistics = problem.statistics(model)
        frames = statistics.numerator.count + statistics.denominator.count

        def radius(frames: Array) -> Array:
            share = frames / (frames + self.half_count) if self.half_count else np.ones_like(frames)
            return np.sqrt(self.trust / problem.iteration * share)

        changes = {}
        if "m" in problem.update:
            changes["means"] = _means(model, statistics.net, radius(frames))
        if "v" in problem.update:
            changes["variances"] = _variances(model, statistics.net, radius(frames))
        if "w" in problem.update:
            changes["weights"] = _weights(model, statistics.net, radius(model.pdf_sum(frames)))
        return model.replace(**changes)


def _step(size: Array, radius: Array, is_maximum: Array, is_minimum: Array) -> Array:
    """Table II: the multiple of a direction, given its quadratic form Q."""
    to_boundary = np.where(size > 1e-30, radius / np.sqrt(np.maximum(size, 1e-30)), 0)
    toward = np.where(is_maximum, np.minimum(to_boundary, 1), to_boundary)
    return np.where(is_minimum, -to_boundary, toward)


def _means(model: Gmms, net: Moments, radius: Array) -> Array:
    """Table III."""
    count = net.count[:, None]
    pull = net.first - count * model.means
    exists = np.abs(count) > _NO_COUNT
    direction = np.where(exists, pull / np.where(exists, count, 1), pull / model.variances)
    size = (direction**2 / model.variances).sum(axis=1)
    step = _step(size, radius, net.count > _NO_COUNT, net.count < -_NO_COUNT)
    return model.means + step[:, None] * direction


def _variances(model: Gmms, net: Moments, radius: Array) -> Array:
    """Table IV, in log variances. It lacks case 3, which a negative count does bring about."""
    count = net.count[:, None]
    spread = count * net.second - net.first**2
    exists = (spread > 0).all(axis=1, keepdims=True) & (np.abs(count) > _NO_COUNT)
    critical = np.where(exists, spread / np.where(exists, count, 1) ** 2, model.variances)
    scatter = net.second - 2 * model.means * net.first + model.means**2 * count
    gradient = 0.5 * (scatter / model.variances - count)
    direction = np.where(exists, np.log(critical / model.variances), gradient)
    is_maximum, is_minimum = (exists & (count > 0))[:, 0], (exists & (count < 0))[:, 0]
    step = _step((direction**2).sum(axis=1), radius, is_maximum, is_minimum)
    return model.variances * np.exp(step[:, None] * direction)


def _weights(model: Gmms, net: Moments, radius: Array) -> Array:
    """Table V, whose case 3 must step backward as in table II."""
    mass = model.pdf_sum(model.weights)
    weights, count = np.maximum(model.weights / mass, 1e-30), net.count
    is_maximum, is_minimum = model.pdf_max(-count) < 0, model.pdf_max(count) < 0
    exists = is_maximum | is_minimum
    critical = count / np.where(exists, model.pdf_sum(count), 1)
    gradient = count / weights
    gradient -= model.pdf_sum(gradient) / model.pdf_sum(np.ones_like(weights))  # eq. 28
    direction = np.where(exists, critical - weights, gradient)
    change = direction * _step(
        model.pdf_sum(direction**2 / weights), radius, is_maximum, is_minimum
    )
    # Shorten the step rather than let a weight reach zero.
    change /= np.maximum(model.pdf_max(-change / weights) / _MAX_WEIGHT_LOSS, 1)
    return model.weights + mass * change
