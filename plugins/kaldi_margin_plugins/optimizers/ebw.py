from dataclasses import dataclass

import numpy as np

from kaldi_margin import Array, Gmms, Moments, Optimizer, Problem, Statistics, option

_MIN_WEIGHT = 1e-5
_MIN_COUNT_FOR_WEIGHTS = 10.0  # Applies only without weight smoothing.


@dataclass(frozen=True)
class Ebw(Optimizer):
    """Extended Baum-Welch, with the settings and safeguards of Kaldi's."""

    name = "ebw"
    worth_trying = {"tau": (100.0, 25.0), "e": (1.0, 4.0, 0.5)}
    needs_gmms = True
    defaults = {"competitors": "lattice"}

    tau: float = option(400.0, "Smoothing of the Gaussians, in frames.", low=0)
    weight_tau: float = option(10.0, "Smoothing of the weights, in frames.", low=0)
    e: float = option(2.0, "D is at least E times the denominator's count.", low=0)
    smooth_to: str = option(
        "model",
        "Add tau to D (train_mmi.sh), or add tau frames to the numerator: the model's "
        "(train_mpe.sh), or the ML statistics' (I-smoothing).",
        choices=("model", "model-stats", "ml"),
    )

    def step(self, problem: Problem, model: Gmms) -> Gmms:
        statistics = problem.statistics(model)
        weights = self._weights(model, statistics) if "w" in problem.update else model.weights
        net, least = statistics.net, self.e * statistics.denominator.count
        if self.smooth_to == "model":
            least = least + self.tau
        else:
            own = Moments(np.ones(len(weights)), model.means, model.variances + model.means**2)
            prior = problem.ml_statistics(model) if self.smooth_to == "ml" else own
            scale = np.where(prior.count > 0, self.tau / np.maximum(prior.count, 1e-30), 0)
            net = Moments(*(ours + (scale * its.T).T for ours, its in zip(net, prior, strict=True)))
        seen = statistics.numerator.count + statistics.denominator.count > 0
        means, variances = _gaussians(model, net, least, seen, problem.update)
        return model.replace(means=means, variances=variances, weights=weights)

    def _weights(self, model: Gmms, statistics: Statistics) -> Array:
        """Povey, Discriminative Training for Large Vocabulary Speech Recognition, eq. 4.34."""
        mass = model.pdf_sum(model.weights)
        weights = old = np.maximum(model.weights / mass, 1e-30)
        numerator, denominator = statistics.numerator.count, statistics.denominator.count
        total = model.pdf_sum(numerator + denominator)
        numerator = numerator + self.weight_tau * old
        slack = model.pdf_max(denominator / old) - denominator / old
        for _ in range(50):
            weights = numerator + slack * weights + 1e-300
            weights /= model.pdf_sum(weights)
        weights = np.maximum(weights, _MIN_WEIGHT)
        enough = total > 0 if self.weight_tau else total >= _MIN_COUNT_FOR_WEIGHTS
        return np.where(enough, mass * weights / model.pdf_sum(weights), model.weights)


def _gaussians(
    model: Gmms, net: Moments, least: Array, seen: Array, update: str
) -> tuple[Array, Array]:
    """D is `least`, or twice what keeps the Gaussian's variances positive if that is more."""
    pull = net.first - net.count[:, None] * model.means
    scatter = net.second - model.means * (net.first + pull)

    def estimate(rows: Array, d: Array) -> tuple[Array, Array]:
        total, old = (net.count[rows] + d)[:, None], model.variances[rows]
        shift = pull[rows] / total * ("m" in update)
        variances = (scatter[rows] + d[:, None] * old) / total - shift**2
        return model.means[rows] + shift, variances if "v" in update else old

    half = np.where(least / 2 + net.count > 0, least / 2, 1e-10 - 1.0001 * net.count)
    unsafe = np.flatnonzero(seen)
    for _ in range(100):
        unsafe = unsafe[~(estimate(unsafe, half[unsafe])[1] > 0).all(axis=1)]
        if len(unsafe) == 0:
            break
        half[unsafe] *= 1.1
    rows = np.setdiff1d(np.flatnonzero(seen), unsafe, assume_unique=True)
    new_means, new_variances = estimate(rows, 2 * half[rows])
    # Without smoothing, a Gaussian that saw one frame would collapse onto it.
    sound = (new_variances > 1e-6 * model.variances[rows]).all(axis=1)
    means, variances = model.means.copy(), model.variances.copy()
    means[rows[sound]], variances[rows[sound]] = new_means[sound], new_variances[sound]
    return means, variances
