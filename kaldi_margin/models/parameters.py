"""Models as flat vectors, for the optimizers that follow a gradient."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from kaldi_margin.base.types import Array
from kaldi_margin.models.gmm import Gmms, find_defect, unpack_moments


class Coordinates(ABC):
    """Coordinates in which the seed model is the origin and all directions have a like scale."""

    @property
    @abstractmethod
    def blocks(self) -> Array:
        """The sizes of the runs of coordinates that belong together, such as a Gaussian's."""

    @abstractmethod
    def encode(self, model: Any) -> Array:
        """The point of a model."""

    @abstractmethod
    def decode(self, point: Array) -> Any:
        """The model at a point."""

    @abstractmethod
    def project(self, point: Array) -> Array:
        """The nearest point that is a valid model. Call it after each step."""


class Parametrization(Coordinates):
    """Coordinates, with what only the host needs: how summed statistics bear on them."""

    seed: Any

    @abstractmethod
    def find_defect(self, model: Any) -> str | None:
        """Why a model cannot take the seed's place, if there is a reason."""

    @abstractmethod
    def movement(self, model: Any) -> dict[str, Array]:
        """By kind of parameter, how far each Gaussian or other block is from the seed."""

    @abstractmethod
    def gradient(self, model: Any, sums: Array) -> Array:
        """The gradient of the weighted log-likelihood whose statistics are `sums`."""

    @abstractmethod
    def pull(self, model: Any, strength: float, sums: Array) -> float:
        """Add the statistics of a prior centred on the seed to `sums`, and return its value."""


class GmmParametrization(Parametrization):
    """Per Gaussian: the mean in units of the seed's deviation, the log variances, a log weight.

    With `unnormalized`, the last is the Gaussian's peak log score instead, tied neither to its
    variances nor to the other Gaussians (Sha and Saul, eq. 10). It is stored in the weight.
    """

    _MAX_LOG_CHANGE = 8.0  # Keeps variances and weights far inside single precision.
    _MAX_LOG_WEIGHT = 80.0

    def __init__(self, seed: Gmms, update: str, unnormalized: bool = False) -> None:
        self.seed = seed
        self._unnormalized = unnormalized
        self._deviations = np.sqrt(seed.variances)
        self._log_weights = np.log(np.maximum(seed.weights, 1e-30))
        self._mass = seed.pdf_sum(seed.weights)  # 1, unless the seed is unnormalized
        self._free = np.repeat([kind in update for kind in "mvw"], [seed.dim, seed.dim, 1])

    @property
    def blocks(self) -> Array:
        return np.full(len(self.seed.weights), len(self._free))

    def _split(self, point: Array) -> tuple[Array, Array, Array]:
        rows, dim = point.reshape(-1, len(self._free)), self.seed.dim
        return rows[:, :dim], rows[:, dim:-1], rows[:, -1]

    def encode(self, model: Gmms) -> Array:
        log_variances = np.log(model.variances / self.seed.variances)
        log_weights = np.log(np.maximum(model.weights, 1e-30)) - self._log_weights
        if self._unnormalized:
            log_weights -= 0.5 * log_variances.sum(axis=1)
        means = (model.means - self.seed.means) / self._deviations
        return np.column_stack([means, log_variances, log_weights]).ravel()

    def decode(self, point: Array) -> Gmms:
        seed = self.seed
        means, log_variances, log_weights = self._split(point)
        log_weights = log_weights + self._log_weights
        if self._unnormalized:
            log_weights += 0.5 * log_variances.sum(axis=1)
            weights = np.exp(log_weights.clip(-self._MAX_LOG_WEIGHT, self._MAX_LOG_WEIGHT))
        elif self._free[-1]:
            weights = np.exp(log_weights)
            weights *= self._mass / seed.pdf_sum(weights)
        else:
            weights = seed.weights
        return seed.replace(
            means=seed.means + self._deviations * means,
            variances=seed.variances * np.exp(log_variances),
            weights=weights,
        )

    def project(self, point: Array) -> Array:
        point = point.copy()
        for logs in self._split(point)[1:]:
            np.clip(logs, -self._MAX_LOG_CHANGE, self._MAX_LOG_CHANGE, out=logs)
        return point

    def gradient(self, model: Gmms, sums: Array) -> Array:
        count, first, second = unpack_moments(sums[0] - sums[1], model.dim)
        pull = first - count[:, None] * model.means
        scatter = (second - model.means * (first + pull)) / model.variances
        if self._unnormalized:
            log_weights = count
        else:
            scatter -= count[:, None]
            log_weights = count - model.weights / self._mass * model.pdf_sum(count)
        means = pull * self._deviations / model.variances
        return (np.column_stack([means, 0.5 * scatter, log_weights]) * self._free).ravel()

    def pull(self, model: Gmms, strength: float, sums: Array) -> float:
        """Minus the divergence of the model from the seed: `strength` frames of each Gaussian."""
        seed = self.seed
        count, first, second = unpack_moments(sums[0], seed.dim)
        ratio = (seed.variances + (seed.means - model.means) ** 2) / model.variances
        divergence = 0.5 * (ratio - 1 + np.log(model.variances / seed.variances)).sum()
        count += strength
        first += strength * seed.means
        second += strength * (seed.variances + seed.means**2)
        # Those frames would also pull the weights together. Frames drawn from the model itself
        # cancel that and move nothing else; what is left is the weights' own divergence.
        weight_ratio = np.maximum(model.weights, 1e-30) / np.exp(self._log_weights)
        divergence += (weight_ratio - 1 - np.log(weight_ratio)).sum()
        count, first, second = unpack_moments(sums[1], seed.dim)
        drawn = strength * weight_ratio
        count += drawn
        first += drawn[:, None] * model.means
        second += drawn[:, None] * (model.variances + model.means**2)
        return -strength * float(divergence)

    def find_defect(self, model: Gmms) -> str | None:
        fits = (model.num_pdfs, model.dim) == (self.seed.num_pdfs, self.seed.dim)
        return find_defect(model) if fits else "another size"

    def movement(self, model: Gmms) -> dict[str, Array]:
        seed = self.seed
        means = (model.means - seed.means) ** 2 / seed.variances
        variances = np.log(model.variances / seed.variances) ** 2
        weights = np.log(np.maximum(model.weights, 1e-30) / np.maximum(seed.weights, 1e-30))
        return {
            "means, in standard deviations": np.sqrt(means.mean(axis=1)),
            "log variances": np.sqrt(variances.mean(axis=1)),
            "log weights": np.abs(weights),
        }
