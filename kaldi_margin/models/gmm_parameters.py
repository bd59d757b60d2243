"""Diagonal mixtures as a flat vector.

The kernels work on a list of Gaussians, all those of some pdfs, so that a step on a minibatch
costs only as much as the pdfs that it saw.
"""

from dataclasses import dataclass

import numpy as np

from kaldi_margin._util.jit import vector_kernel
from kaldi_margin._util.types import Array
from kaldi_margin.models.model import Parametrization
from kaldi_margin.plugin.gmms import Gmms, Statistics, find_defect, unpack_moments

_MAX_LOG_CHANGE = 8.0  # Keeps variances and weights far inside single precision.
_MAX_LOG_WEIGHT = 80.0

Gaussians = tuple[Array, Array]  # the means and variances of all


@dataclass
class SparseSums:
    """Numerator minus denominator, in pieces: Gaussians [n], and their sums [n, width]."""

    pieces: list[tuple[Array, Array]]

    @staticmethod
    def drained(sums: Array) -> "SparseSums":
        """What is in dense sums, which are left empty."""
        return SparseSums([_drain(sums)])

    def __iadd__(self, other: "SparseSums") -> "SparseSums":
        self.pieces += other.pieces
        return self

    def by_pdf(self, pdf_of: Array) -> tuple[Array, Array]:
        """All Gaussians of the pdfs that have any sums, and theirs."""
        seen = np.zeros(pdf_of[-1] + 1, bool)
        for some, _ in self.pieces:
            seen[pdf_of[some]] = True
        gaussians = np.flatnonzero(seen[pdf_of])
        net = np.zeros((len(gaussians), self.pieces[0][1].shape[1]))
        for some, sums in self.pieces:
            _add_rows(net, gaussians.searchsorted(some), sums)
        return gaussians, net


@vector_kernel
def _drain(sums: Array) -> tuple[Array, Array]:
    # sums [2, Gaussians, width]; a penalty on the means has first moments and no count
    gaussians, size = np.empty(sums.shape[1], np.int64), 0
    for g in range(len(gaussians)):
        gaussians[size] = g
        size += sums[0, g, 0] != 0 or sums[1, g, 0] != 0 or sums[0, g, 1] != 0
    net = np.empty((size, sums.shape[2]))
    for i in range(size):
        plus, minus = sums[0, gaussians[i]], sums[1, gaussians[i]]
        for k in range(len(plus)):
            net[i, k], plus[k], minus[k] = plus[k] - minus[k], 0, 0
    return gaussians[:size], net


@vector_kernel
def _add_rows(total: Array, rows: Array, values: Array) -> None:
    for i in range(len(rows)):
        row = total[rows[i]]
        for k in range(len(row)):
            row[k] += values[i, k]


class GmmParametrization(Parametrization):
    """Per Gaussian: the mean in units of the seed's deviation, the log variances, a log weight.

    With `unnormalized`, the last is the Gaussian's peak log score instead, tied neither to its
    variances nor to the other Gaussians (Sha and Saul, eq. 10). It is stored in the weight.
    """

    seed: Gmms

    def __init__(self, seed: Gmms, update: str, unnormalized: bool = False) -> None:
        self.seed, self._unnormalized = seed, unnormalized
        self._deviations, self._all = np.sqrt(seed.variances), np.arange(len(seed.weights))
        self._log_weights = np.log(np.maximum(seed.weights, 1e-30))
        self._mass = seed.pdf_sum(seed.weights)  # 1, unless the seed is unnormalized
        self._free = np.repeat([float(kind in update) for kind in "mvw"], [seed.dim, seed.dim, 1])

    @property
    def blocks(self) -> Array:
        return np.full(len(self.seed.weights), len(self._free))

    def _pdf_sum(self, gaussians: Array, values: Array) -> Array:
        pdfs = self.seed.pdf[gaussians]
        return np.bincount(pdfs, values)[pdfs]

    def encode(self, model: Gmms) -> Array:
        log_variances = np.log(model.variances / self.seed.variances)
        log_weights = np.log(np.maximum(model.weights, 1e-30)) - self._log_weights
        if self._unnormalized:
            log_weights -= 0.5 * log_variances.sum(axis=1)
        means = (model.means - self.seed.means) / self._deviations
        return np.column_stack([means, log_variances, log_weights]).ravel()

    def decode(self, point: Array) -> Gmms:
        arrays = (self.seed.weights, self.seed.means, self.seed.variances)
        model = Gmms(self.seed.offsets, *(array.copy() for array in arrays))
        self.decode_into(model, point, self._all)
        return model

    def decode_into(self, model: Gmms, point: Array, gaussians: Array) -> None:
        """Overwrite these Gaussians of a model that came from `decode`."""
        rows, seed = point.reshape(-1, len(self._free)), self.seed
        arrays = (seed.means, seed.variances), self._deviations, (model.means, model.variances)
        if not _decode(rows, gaussians, *arrays):
            raise FloatingPointError("it came to a point with NaN or infinity")
        log_weights = rows[gaussians, -1] + self._log_weights[gaussians]
        if self._unnormalized:
            log_weights += 0.5 * rows[gaussians, seed.dim : -1].sum(axis=1)
            model.weights[gaussians] = np.exp(log_weights.clip(-_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT))
        elif self._free[-1]:
            weights = np.exp(log_weights)
            model.weights[gaussians] = (
                weights * self._mass[gaussians] / self._pdf_sum(gaussians, weights)
            )

    def project(self, point: Array) -> Array:
        if max(point.max(initial=0), -point.min(initial=0)) <= _MAX_LOG_CHANGE:
            return point
        rows = point.reshape(-1, len(self._free)).copy()
        rows[:, self.seed.dim :] = rows[:, self.seed.dim :].clip(-_MAX_LOG_CHANGE, _MAX_LOG_CHANGE)
        return rows.ravel()

    def gradient(self, model: Gmms, sums: Array) -> Array:
        return self.gradient_of(model, self._all, sums[0] - sums[1])

    def gradient_of(self, model: Gmms, gaussians: Array, net: Array) -> Array:
        """For these Gaussians, given their numerator minus their denominator."""
        arrays = (model.means, model.variances), self._deviations, self._free
        gradient = _gradient(net, gaussians, *arrays, not self._unnormalized)
        gradient[:, -1] = net[:, 0] * self._free[-1]
        if not self._unnormalized:
            shares = model.weights[gaussians] / self._mass[gaussians]
            gradient[:, -1] -= shares * self._pdf_sum(gaussians, gradient[:, -1])
        return gradient.ravel()

    def pull(self, model: Gmms, strength: float, sums: Array) -> float:
        return self.pull_of(model, self._all, np.full(len(self._all), strength), sums)

    def pull_of(self, model: Gmms, gaussians: Array, frames: Array, sums: Array) -> float:
        """Minus the divergence of these Gaussians from the seed's, on so many frames of each.

        Those frames would also pull the weights together. Frames drawn from the model itself
        cancel that and move nothing else; what is left is the weights' own divergence. `sums` is
        [2, these Gaussians, width], or [1, ...] for the net statistics.
        """
        ratios = np.maximum(model.weights[gaussians], 1e-30) / np.exp(self._log_weights[gaussians])
        pair = (self.seed.means, self.seed.variances), (model.means, model.variances)
        divergences = _pull(gaussians, frames, frames * ratios, *pair, sums)
        return -float(frames @ (divergences + ratios - 1 - np.log(ratios)))

    def statistics(self, objective: float, num_frames: int, sums: Array) -> Statistics:
        return Statistics(objective, num_frames, *(unpack_moments(s, self.seed.dim) for s in sums))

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


@vector_kernel
def _decode(
    rows: Array, gaussians: Array, seed: Gaussians, deviations: Array, model: Gaussians
) -> bool:
    # rows [all Gaussians, 2 * dim + 1]; the result says whether they were finite
    dim, total = deviations.shape[1], 0.0
    for g in gaussians:
        for d in range(dim):
            model[0][g, d] = seed[0][g, d] + deviations[g, d] * rows[g, d]
        for d in range(dim):
            model[1][g, d] = seed[1][g, d] * np.exp(rows[g, dim + d])
        total += rows[g].sum()
    return bool(np.isfinite(total))


@vector_kernel
def _gradient(
    net: Array, gaussians: Array, model: Gaussians, deviations: Array, free: Array, normalized: bool
) -> Array:
    # net [n, width] for gaussians [n]; result [n, 2 * dim + 1], but for its last column
    dim = deviations.shape[1]
    gradient = np.empty((len(gaussians), 2 * dim + 1))
    for i, g in enumerate(gaussians):
        count, first, second = net[i, 0], net[i, 1:], net[i, 1 + dim :]
        by_mean, by_variance = gradient[i], gradient[i, dim:]
        for d in range(dim):
            mean, precision = model[0][g, d], 1 / model[1][g, d]
            pull = first[d] - count * mean
            scatter = (second[d] - mean * (first[d] + pull)) * precision - count * normalized
            by_mean[d] = free[0] * pull * deviations[g, d] * precision
            by_variance[d] = free[dim] * 0.5 * scatter
    return gradient


@vector_kernel
def _pull(
    gaussians: Array, frames: Array, drawn: Array, seed: Gaussians, model: Gaussians, sums: Array
) -> Array:
    """Add `frames` of the seed and take away `drawn` of the model. Gives their divergences."""
    # gaussians, frames, drawn [n]; sums [1 or 2, n, width]
    dim, divergences = seed[0].shape[1], np.empty(len(gaussians))
    for i, g in enumerate(gaussians):
        for side, weight, (means, variances) in ((0, frames[i], seed), (1, drawn[i], model)):
            row, weight = (sums[side, i], weight) if side < len(sums) else (sums[0, i], -weight)
            row[0] += weight
            for d in range(dim):
                row[1 + d] += weight * means[g, d]
            second = row[1 + dim :]
            for d in range(dim):
                second[d] += weight * (variances[g, d] + means[g, d] ** 2)
        total, volume = 0.0, 1.0
        for d in range(dim):
            total += (seed[1][g, d] + (seed[0][g, d] - model[0][g, d]) ** 2) / model[1][g, d] - 1
            volume *= model[1][g, d] / seed[1][g, d]
        divergences[i] = 0.5 * (total + np.log(volume))
    return divergences
