"""A phone model as a flat vector."""

import dataclasses
import math

import numpy as np
from scipy.linalg import lapack

from kaldi_margin._util.types import Array
from kaldi_margin.models.model import Parametrization
from kaldi_margin.papers.phones.model import (
    AS_IT_IS,
    PhoneModel,
    Weights,
    num_weights,
    product_layout,
    symmetric,
)

# What one unit of each kind of coordinate is worth, so that one learning rate suits them all.
_QUADRATIC, _LINEAR, _CONSTANT, _TRANSITION = 0.1, 0.5, 3.0, 10.0
_DURATION = np.array([3.0, 0.3, 10.0])
_MIN_EIGENVALUE = 1e-3  # The seed's are 1/2. Above zero, each matrix is still a Gaussian's.


def split_weights(model: PhoneModel, vector: Array) -> tuple[Array, Array, Array]:
    """Views of a vector as products [bins, Gaussians, labels, products], transitions, durations."""
    products, transitions, durations = np.split(
        vector, len(vector) - np.cumsum([model.durations.size, model.transitions.size])[::-1]
    )
    return (
        products.reshape(*model.matrices.shape[:3], -1),
        transitions.reshape(model.transitions.shape),
        durations.reshape(model.durations.shape),
    )


class PhoneParametrization(Parametrization):
    """Each matrix is taken in the space where the seed's Gaussian is the standard normal.

    The scores are linear in these coordinates, so a convex criterion stays convex. Without
    `unnormalized`, mixtures and transitions are scaled to sum to one, as CML and MCE have them;
    the transitions before the seed's `weights`, which they keep.
    Sums are [2, weights]: the statistics, and a gradient that is in coordinates already.
    """

    def __init__(
        self,
        seed: PhoneModel,
        update: str,
        unnormalized: bool,
        pull_to: str,
        weights: Weights = AS_IT_IS,
    ) -> None:
        self._tuned = weights
        self.seed, self._unnormalized, dim = seed, unnormalized, seed.dim
        self._rows, self._columns, multiplicity = product_layout(dim)
        self._has_content = "c" in seed.features
        self._whiten = np.broadcast_to(np.eye(dim + 1), seed.matrices.shape).copy()
        if self._has_content:
            roots = np.linalg.cholesky(2 * seed.matrices[..., :dim, :dim])
            self._whiten[..., :dim, :dim] = roots.mT
            self._whiten[..., :dim, dim:] = np.linalg.solve(
                roots, 2 * seed.matrices[..., :dim, dim:]
            )
        self._colour = np.linalg.inv(self._whiten)

        def per_weight(
            kinds: list[float], transition: Array | float, duration: Array | float
        ) -> Array:
            vector = np.empty(num_weights(seed))
            products, transitions, durations = split_weights(seed, vector)
            products[:] = np.repeat(kinds, self._block_sizes)
            transitions[:], durations[:] = transition, duration
            return vector

        self._block_sizes = [dim * (dim + 1) // 2, dim, 1]
        self._scale = per_weight([_QUADRATIC, _LINEAR, _CONSTANT], _TRANSITION, _DURATION)
        self._free = per_weight(
            [self._has_content and kind in update for kind in "vmw"],
            seed.allowed * ("w" in update and "t" in seed.features),
            "w" in update and "d" in seed.features,
        )
        # For means and covariances, this makes the pull the divergence to second order.
        self._stiffness = self._free * per_weight([4 * _QUADRATIC**2, 4 * _LINEAR**2, 1], 1, 1)
        self._multiplicity = multiplicity
        self._origin = self._weights(seed)
        self._centre = -self._origin / self._scale * (pull_to == "zero")

    @property
    def blocks(self) -> Array:
        seed = self.seed
        rows = np.full(len(seed.transitions), len(seed.transitions))
        gaussians = np.tile(self._block_sizes, math.prod(seed.matrices.shape[:3]))
        return np.concatenate([gaussians, rows, np.ones(seed.durations.size, np.int64)])

    def _join(self, matrices: Array, transitions: Array, durations: Array) -> Array:
        products = matrices[..., self._rows, self._columns]
        return np.concatenate([products.ravel(), transitions.ravel(), durations.ravel()])

    def _parts(self, point: Array) -> tuple[Array, Array, Array]:
        products, transitions, durations = split_weights(
            self.seed, self._origin + self._scale * point
        )
        return symmetric(products, self.seed.dim), transitions, durations

    def _weights(self, model: PhoneModel) -> Array:
        white = self._colour.mT @ model.matrices @ self._colour
        return self._join(white, model.transitions, model.durations)

    def encode(self, model: PhoneModel) -> Array:
        return (self._weights(model) - self._origin) / self._scale

    def decode(self, point: Array) -> PhoneModel:
        white, transitions, durations = self._parts(point)
        matrices, allowed = self._whiten.mT @ white @ self._whiten, self.seed.allowed
        if not self._unnormalized:
            masses = _log_masses(matrices)[0] + self.seed.offset
            matrices[..., -1, -1] += np.logaddexp.reduce(masses, axis=1, keepdims=True)
            totals = np.logaddexp.reduce(self._log_probabilities(transitions), axis=1)
            transitions = np.where(
                allowed, transitions - self._tuned.lm_weight * totals[:, None], 0
            )
        return dataclasses.replace(
            self.seed, matrices=matrices, transitions=transitions, durations=durations
        )

    def _log_probabilities(self, transitions: Array) -> Array:
        unweighted = (transitions + self._tuned.penalty * self.seed.charged) / self._tuned.lm_weight
        return np.where(self.seed.allowed, unweighted, -np.inf)

    def project(self, point: Array) -> Array:
        if not self._has_content:
            return point
        white, transitions, durations = self._parts(point)
        matrices = white.reshape(-1, *white.shape[-2:])
        slack = matrices - 0.5 * _MIN_EIGENVALUE * np.eye(white.shape[-1])
        # Cholesky's factor is far cheaper than the eigenvalues, and it mostly exists.
        outside = [at for at, matrix in enumerate(slack) if lapack.dpotrf(matrix, clean=False)[1]]
        if not outside:
            return point
        values, vectors = np.linalg.eigh(matrices[outside])
        matrices[outside] = vectors * np.maximum(values, _MIN_EIGENVALUE)[:, None, :] @ vectors.mT
        white = matrices.reshape(white.shape)
        return (self._join(white, transitions, durations) - self._origin) / self._scale

    def gradient(self, model: PhoneModel, sums: Array) -> Array:
        products, transitions, durations = split_weights(model, sums[0])
        moments = symmetric(products, model.dim)
        if not self._unnormalized:  # Take away what the model itself expects.
            masses, expected = _log_masses(model.matrices)
            counts = products[..., -1].sum(axis=1, keepdims=True) * np.exp(masses + model.offset)
            moments = moments - counts[..., None, None] * expected
            shares = np.exp(self._log_probabilities(model.transitions))
            transitions = transitions - transitions.sum(axis=1, keepdims=True) * shares
        gradient = self._join(-self._whiten @ moments @ self._whiten.mT, transitions, durations)
        split_weights(model, gradient)[0][...] *= self._multiplicity
        return (gradient * self._scale + sums[1]) * self._free

    def pull(self, model: PhoneModel, strength: float, sums: Array) -> float:
        offset = self.encode(model) - self._centre
        sums[1] -= strength * self._stiffness * offset
        return -0.5 * strength * float(self._stiffness @ offset**2)

    def find_defect(self, model: PhoneModel) -> str | None:
        return model.find_defect()

    def movement(self, model: PhoneModel) -> dict[str, Array]:
        products = split_weights(model, self.encode(model))[0]
        return {
            "matrices, in training's coordinates": np.sqrt((products**2).mean(axis=-1)).ravel(),
            "transition scores": np.abs(model.transitions - self.seed.transitions)[model.allowed],
        }


def _log_masses(matrices: Array) -> tuple[Array, Array]:
    """For exp(-z' M z) as a function of x: the log of its integral, and its mean of z z'."""
    covariances = np.linalg.inv(2 * matrices[..., :-1, :-1])
    means = -2 * covariances @ matrices[..., :-1, -1:]
    z = np.concatenate([means, np.ones_like(means[..., :1, :])], axis=-2)
    expected = z @ z.mT
    expected[..., :-1, :-1] += covariances
    peaks = -(z.mT @ matrices @ z)[..., 0, 0]
    return peaks + 0.5 * np.linalg.slogdet(2 * np.pi * covariances)[1], expected
