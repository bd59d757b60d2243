"""Diagonal Gaussian mixtures, one per pdf, and the statistics that train them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from kaldi_margin.base.types import LANES, Array
from kaldi_margin.models.transitions import TransitionModel


@dataclass(frozen=True, eq=False)
class Gmms:
    """The Gaussians of all pdfs, stacked. Never change the arrays: use `replace`."""

    offsets: Array  # [pdfs + 1]; pdf p owns Gaussians offsets[p] to offsets[p + 1] - 1
    weights: Array  # [Gaussians]
    means: Array  # [Gaussians, dim]
    variances: Array  # [Gaussians, dim]

    @property
    def num_pdfs(self) -> int:
        return len(self.offsets) - 1

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @cached_property
    def pdf(self) -> Array:
        """The pdf of each Gaussian."""
        return np.repeat(np.arange(self.num_pdfs), np.diff(self.offsets))

    def replace(self, **arrays: Array) -> Self:
        """A copy with other `weights`, `means` or `variances`."""
        return replace(self, **arrays)

    def pdf_sum(self, values: Array) -> Array:
        """For each Gaussian, the sum of `values` over the Gaussians of its pdf."""
        return np.add.reduceat(values, self.offsets[:-1])[self.pdf]

    def pdf_max(self, values: Array) -> Array:
        """For each Gaussian, the maximum of `values` over the Gaussians of its pdf."""
        return np.maximum.reduceat(values, self.offsets[:-1])[self.pdf]


def log_constants(gmms: Gmms, dtype: DTypeLike = np.float64) -> Array:
    """Each Gaussian's weighted log density at the origin: Kaldi's gconsts.

    In single precision the sum is rounded after each dimension, so that the constants come out
    as Kaldi's do.
    """
    precisions = (1 / gmms.variances).astype(dtype).T.copy()
    linear = (gmms.means / gmms.variances).astype(dtype).T.astype(np.float64)
    constants = np.log(np.maximum(gmms.weights, 1e-300)).astype(dtype)
    constants += -0.5 * gmms.dim * math.log(2 * math.pi)
    for term in 0.5 * np.log(precisions) - 0.5 * linear**2 / precisions:
        constants = (constants + term).astype(dtype)
    return constants


def find_defect(gmms: Gmms) -> str | None:
    """Why the mixtures could not be stored and decoded with, if there is a reason."""
    size = (gmms.offsets[-1], gmms.dim)
    if gmms.weights.shape != size[:1] or not gmms.means.shape == gmms.variances.shape == size:
        return "arrays whose shapes disagree"
    # The bounds keep Kaldi's single-precision form finite, and fail for NaN.
    if not (np.abs(gmms.means) < 1e15).all():
        return "a mean that is NaN or infinite"
    if not ((gmms.variances > 1e-20) & (gmms.variances < 1e30)).all():
        return "a variance that is not positive and finite"
    if not ((gmms.weights >= 0) & (gmms.weights < 1e38)).all():
        return "a weight that is negative or not finite"
    if not (gmms.pdf_sum(gmms.weights) > 0).all():
        return "a pdf whose weights are all zero"
    return None


class AcousticModel(NamedTuple):
    """What a Kaldi `.mdl` file holds."""

    transitions: TransitionModel
    gmms: Gmms


class Moments(NamedTuple):
    """Weighted sums of 1, x and x squared, for each Gaussian."""

    count: Array  # type: ignore[assignment]  # [Gaussians]
    first: Array  # [Gaussians, dim]
    second: Array  # [Gaussians, dim]


def unpack_moments(sums: Array, dim: int) -> Moments:
    """Views of sums of expanded frames, [Gaussians, width]."""
    return Moments(sums[:, 0], sums[:, 1 : dim + 1], sums[:, dim + 1 : 2 * dim + 1])


def expanded_width(dim: int) -> int:
    """The length of (1, x, x squared), padded to a whole number of vector registers."""
    return -(-(2 * dim + 1) // LANES) * LANES


@dataclass(frozen=True, eq=False)
class Statistics:
    """An objective and the moments that pull each Gaussian toward and away from the data."""

    objective: float  # summed over utterances
    num_frames: int
    numerator: Moments
    denominator: Moments

    @cached_property
    def net(self) -> Moments:
        """Numerator minus denominator."""
        return Moments(*(n - d for n, d in zip(self.numerator, self.denominator, strict=True)))


def divergence(old: Gmms, new: Gmms) -> float:
    """Of a Gaussian from its old self, in nats: the mean over a pdf by weight, and over pdfs."""
    ratios = (old.variances + (old.means - new.means) ** 2) / new.variances
    by_gaussian = 0.5 * (ratios - 1 + np.log(new.variances / old.variances)).sum(axis=1)
    return float(by_gaussian @ (old.weights / old.pdf_sum(old.weights))) / old.num_pdfs
