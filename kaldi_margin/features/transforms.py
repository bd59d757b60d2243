"""What MLLT and fMLLR share: statistics for each row of a transform, and the update of its rows.

Gales, Maximum Likelihood Linear Transformations for HMM-Based Speech Recognition, and Semi-Tied
Covariance Matrices for Hidden Markov Models. A transform W = [A b] with rows w maximizes

    count log |det A| + sum over rows i of (w_i . linear_i - w_i' quadratic_i w_i / 2).
"""

from dataclasses import dataclass

import numpy as np

from kaldi_margin._util.jit import vector_kernel
from kaldi_margin._util.types import Array
from kaldi_margin.features.statistics import Additive
from kaldi_margin.plugin.gmms import Gmms
from kaldi_margin.search.posterior import Posterior

_CHUNK = 256  # frames, whose products stay in cache
_MAX_CONDITION = 1e9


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
