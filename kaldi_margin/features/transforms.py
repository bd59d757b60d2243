"""Estimating linear transforms of features: LDA, MLLT and fMLLR.

Gales, Maximum Likelihood Linear Transformations for HMM-Based Speech Recognition, and Semi-Tied
Covariance Matrices for Hidden Markov Models. A transform W = [A b] with rows w maximizes

    count log |det A| + sum over rows i of (w_i . linear_i - w_i' quadratic_i w_i / 2).
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.jit import vector_kernel
from kaldi_margin._util.types import Array
from kaldi_margin.plugin.gmms import Gmms
from kaldi_margin.search.posterior import Posterior

log = logging.getLogger(__name__)

_CHUNK = 256  # frames, whose products stay in cache
_MAX_CONDITION = 1e9

_RIDGE = 1e-3

_MLLT_ITERATIONS = 200
_MIN_FRAMES = 10  # for each dimension

MIN_FRAMES = 500  # of speech, for some 1,600 parameters
_FMLLR_ITERATIONS = 40


class Additive:
    """For a dataclass whose fields all add up, so that it can be the sums of a pass."""

    def __iadd__(self, other: Self) -> Self:
        for name, value in vars(other).items():
            vars(self)[name] += value
        return self


@dataclass
class RowStatistics(Additive):
    """With z = (x, 1), sums under a posterior over Gaussians."""

    count: Array  # a single number
    linear: Array  # [dim, dim + 1]: z times the Gaussian's mean over its variance
    products: Array  # [dim, products]: the lower triangle of z z', over its variance

    @staticmethod
    def zero(dim: int) -> "RowStatistics":
        triangle = (dim + 1) * (dim + 2) // 2
        return RowStatistics(np.zeros(1), np.zeros((dim, dim + 1)), np.zeros((dim, triangle)))

    def accumulate(self, features: Array, posterior: Posterior, gmms: Gmms) -> None:
        pulls, precisions = _by_frame(len(features), *posterior, gmms.means, gmms.variances)
        used = precisions[:, 0] != 0
        z = np.column_stack([features[used], np.ones(used.sum(), np.float32)]).astype(np.float32)
        self.count += posterior.weights.sum()
        self.linear += pulls[used].T @ z
        precisions = precisions[used].astype(np.float32)
        for at in range(0, len(z), _CHUNK):
            self.products += precisions[at : at + _CHUNK].T @ _triangles(z[at : at + _CHUNK])

    def quadratic(self) -> Array:
        """[dim, dim + 1, dim + 1]."""
        index = np.empty((len(self.linear) + 1,) * 2, np.int64)
        rows, columns = np.tril_indices(len(index))
        index[rows, columns] = index[columns, rows] = np.arange(len(rows))
        return self.products[:, index]


def estimate_rows(count: float, linear: Array, quadratic: Array, iterations: int) -> Array | None:
    """W, by turns from the identity. None if the data does not span every dimension."""
    scales = np.sqrt(np.maximum(np.einsum("ijj->ij", quadratic), 1e-300))
    spectra = np.linalg.eigvalsh(quadratic / scales[:, :, None] / scales[:, None, :])
    if not (spectra[:, 0] * _MAX_CONDITION > spectra[:, -1]).all():
        return None
    transform, inverses = np.eye(*linear.shape), np.ascontiguousarray(np.linalg.inv(quadratic))
    for _ in range(iterations):
        cofactors = np.linalg.inv(transform[:, : len(transform)]).T.copy()
        _sweep(transform, cofactors, count, linear, inverses)
    return transform


@vector_kernel
def _by_frame(
    num_frames: int, frames: Array, gaussians: Array, weights: Array, means: Array, variances: Array
) -> tuple[Array, Array]:
    # the fields of a Posterior; means, variances [Gaussians, dim]; results [frames, dim]
    pulls, precisions = (
        np.zeros((num_frames, means.shape[1])),
        np.zeros((num_frames, means.shape[1])),
    )
    for i in range(len(frames)):
        t, g = frames[i], gaussians[i]
        for d in range(means.shape[1]):
            precision = weights[i] / variances[g, d]
            precisions[t, d] += precision
            pulls[t, d] += precision * means[g, d]
    return pulls, precisions


@vector_kernel
def _triangles(z: Array) -> Array:
    # z [frames, n]; result [frames, n (n + 1) / 2]
    products = np.empty((len(z), z.shape[1] * (z.shape[1] + 1) // 2), z.dtype)
    for t in range(len(z)):
        x, row, at = z[t], products[t], np.uint64(0)
        for i in range(len(x)):
            factor = x[i]
            for j in range(np.uint64(i + 1)):
                row[at + j] = factor * x[j]
            at += np.uint64(i + 1)
    return products


@vector_kernel
def _sweep(
    transform: Array, cofactors: Array, count: float, linear: Array, inverses: Array
) -> None:
    """Give each row in turn its best value, and keep the cofactors, inv(A)', up to date."""
    # transform, linear [dim, n]; cofactors [dim, dim]; inverses [dim, n, n]
    dim, size = transform.shape
    along, base = np.empty(size), np.empty(size)
    for i in range(dim):
        a = b = 0.0
        for j in range(size):
            along[j] = base[j] = 0.0
            for k in range(dim):
                along[j] += inverses[i, j, k] * cofactors[i, k]
            for k in range(size):
                base[j] += inverses[i, j, k] * linear[i, k]
        for j in range(dim):
            a, b = a + along[j] * cofactors[i, j], b + base[j] * cofactors[i, j]
        # The row is step * along + base. Of the two roots, the better has the sign of b.
        root = np.sqrt(b * b + 4 * a * count)
        step = ((root if b >= 0 else -root) - b) / (2 * a)
        for j in range(size):
            transform[i, j] = step * along[j] + base[j]
        for j in range(dim):
            cofactors[i, j] /= step * a + b
        for other in range(dim):
            overlap = 0.0
            for j in range(dim if other != i else 0):
                overlap += cofactors[other, j] * transform[i, j]
            for j in range(dim):
                cofactors[other, j] -= overlap * cofactors[i, j]


@dataclass
class LdaStatistics(Additive):
    sums: Array  # [pdfs, dim + 1]: of x, and of 1
    scatter: Array  # [dim, dim]: of x x'

    @staticmethod
    def zero(num_pdfs: int, dim: int) -> "LdaStatistics":
        return LdaStatistics(np.zeros((num_pdfs, dim + 1)), np.zeros((dim, dim)))

    def accumulate(self, features: Array, posterior: Posterior) -> None:
        posterior.add_to(np.column_stack([features, np.ones_like(features[:, 0])]), self.sums)
        weights = np.bincount(posterior.frames, posterior.weights, len(features))
        self.scatter += (features.T * weights) @ features


def estimate_lda(statistics: LdaStatistics, source: object) -> Array:
    """All directions as rows, the best first, scaled to a variance of 1 within a pdf."""
    import scipy.linalg

    seen = statistics.sums[statistics.sums[:, -1] > 0]
    if len(seen) < 2:
        raise InputError(
            f"{source}: LDA needs speech, and nearly all frames are aligned to silence"
        )
    first, counts, total = seen[:, :-1], seen[:, -1:], seen[:, -1].sum()
    mean, of_means = first.sum(axis=0) / total, (first / counts).T @ first / total
    between, within = of_means - np.outer(mean, mean), statistics.scatter / total - of_means
    spectrum = np.linalg.eigvalsh(within)
    if not spectrum[0] * _MAX_CONDITION > spectrum[-1]:
        log.warning("%s: the features' covariance is singular, so LDA smooths it", source)
        within += np.eye(len(within)) * max(_RIDGE * spectrum.mean(), 1e-10)
    return scipy.linalg.eigh(between, within)[1].T[::-1]


@dataclass
class MlltStatistics(Additive):
    """The scatter about each mean comes from that about zero, which is one matrix product."""

    rows: RowStatistics
    sums: Array  # [Gaussians, dim + 1]: of x, and of 1

    @staticmethod
    def zero(gmms: Gmms) -> "MlltStatistics":
        return MlltStatistics(
            RowStatistics.zero(gmms.dim), np.zeros((len(gmms.weights), gmms.dim + 1))
        )

    def accumulate(self, features: Array, posterior: Posterior, gmms: Gmms) -> None:
        """The posterior is over Gaussians."""
        self.rows.accumulate(features, posterior, gmms)
        posterior.add_to(np.column_stack([features, np.ones_like(features[:, 0])]), self.sums)


def estimate_mllt(statistics: MlltStatistics, gmms: Gmms) -> Array | None:
    """[dim, dim], or None if there is too little data or it is degenerate."""
    count, dim = float(statistics.rows.count[0]), gmms.dim
    if count < _MIN_FRAMES * dim:
        return None
    halves = statistics.sums[:, :dim] - 0.5 * statistics.sums[:, dim:] * gmms.means
    cross = np.array(
        [(gmms.means / variances[:, None]).T @ halves for variances in gmms.variances.T]
    )
    scatter = statistics.rows.quadratic()[:, :dim, :dim] - cross - cross.mT
    return estimate_rows(count, np.zeros((dim, dim)), scatter, _MLLT_ITERATIONS)


def estimate_fmllr(statistics: RowStatistics) -> Array | None:
    """[dim, dim + 1], or None if there is too little speech or it is degenerate."""
    if (count := float(statistics.count[0])) < MIN_FRAMES:
        return None
    return estimate_rows(count, statistics.linear, statistics.quadratic(), _FMLLR_ITERATIONS)


def completed(transforms: Mapping[str, Array | None], dim: int) -> dict[str, Array]:
    """With the identity for each speaker who has none."""
    identity = np.eye(dim, dim + 1)
    return {s: (identity if t is None else t).astype(np.float32) for s, t in transforms.items()}


def note_unadapted(transforms: Mapping[str, Array], source: object) -> None:
    if plain := [s for s, t in transforms.items() if np.array_equal(t, np.eye(*t.shape))]:
        speakers = f"{len(plain)} of {len(transforms)} speakers, such as {plain[0]},"
        log.warning(
            "%s: %s are not adapted: each needs %d frames of varied speech. If one person has "
            "several names, or there are no speaker labels, give those utterances one speaker",
            source,
            speakers,
            MIN_FRAMES,
        )
