"""Diagonal Gaussian mixtures, one per pdf, and the statistics that train them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kaldi_margin._util.types import LANES, Array


@dataclass(frozen=True, eq=False)
class Gmms:
    """Diagonal Gaussian mixtures, one for each pdf, with all their Gaussians stacked.

    A pdf is the output density of one or more HMM states. Never change the arrays: use `replace`.

    Parameters
    ----------
    offsets : ndarray of shape (pdfs + 1,)
        Pdf p owns the Gaussians from `offsets[p]` to `offsets[p + 1] - 1`.
    weights : ndarray of shape (Gaussians,)
        Each Gaussian's weight in its mixture.
    means, variances : ndarray of shape (Gaussians, dim)
        Each Gaussian's mean, and the diagonal of its covariance.

    Examples
    --------
    >>> import numpy as np
    >>> import kaldi_margin as km
    >>> weights = np.array([0.25, 0.75, 1.0])
    >>> gmms = km.Gmms(np.array([0, 2, 3]), weights, np.zeros((3, 4)), np.ones((3, 4)))
    >>> gmms.num_pdfs, gmms.dim, gmms.pdf.tolist()
    (2, 4, [0, 0, 1])
    >>> gmms.pdf_sum(weights).tolist(), gmms.pdf_max(weights).tolist()
    ([1.0, 1.0, 1.0], [0.75, 0.75, 1.0])
    >>> gmms.replace(means=gmms.means + 1).means[0].tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    offsets: Array
    weights: Array
    means: Array
    variances: Array

    @property
    def num_pdfs(self) -> int:
        """The number of mixtures."""
        return len(self.offsets) - 1

    @property
    def dim(self) -> int:
        """The dimension of the features."""
        return self.means.shape[1]

    @cached_property
    def pdf(self) -> Array:
        """The pdf of each Gaussian."""
        return np.repeat(np.arange(self.num_pdfs), np.diff(self.offsets))

    def replace(self, **arrays: Array) -> Self:
        """Make a copy with some other arrays.

        Parameters
        ----------
        **arrays : ndarray
            New `weights`, `means` or `variances`, of the same shapes.

        Returns
        -------
        Gmms
            The copy, which shares the remaining arrays.
        """
        return replace(self, **arrays)

    def pdf_sum(self, values: Array) -> Array:
        """Sum values within each mixture.

        Parameters
        ----------
        values : ndarray
            A value or a row for each Gaussian.

        Returns
        -------
        ndarray
            For each Gaussian, the sum over the Gaussians of its pdf.
        """
        return np.add.reduceat(values, self.offsets[:-1])[self.pdf]

    def pdf_max(self, values: Array) -> Array:
        """Find the greatest value within each mixture.

        Parameters
        ----------
        values : ndarray
            A value or a row for each Gaussian.

        Returns
        -------
        ndarray
            For each Gaussian, the maximum over the Gaussians of its pdf.
        """
        return np.maximum.reduceat(values, self.offsets[:-1])[self.pdf]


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


class Moments(NamedTuple):
    """Weighted sums of 1, x and x squared over the frames x, for each Gaussian. A named tuple.

    Parameters
    ----------
    count : ndarray of shape (Gaussians,)
        The sum of the weights, in frames.
    first, second : ndarray of shape (Gaussians, dim)
        The weighted sums of the frames, and of their squares.

    Examples
    --------
    One Gaussian has seen the frames 1 and 3. These are its mean and variance.

    >>> import numpy as np
    >>> import kaldi_margin as km
    >>> moments = km.Moments(np.array([2.0]), np.array([[4.0]]), np.array([[10.0]]))
    >>> mean = moments.first / moments.count[:, None]
    >>> mean.item(), (moments.second / moments.count[:, None] - mean**2).item()
    (2.0, 1.0)
    """

    count: Array  # type: ignore[assignment]
    first: Array
    second: Array


def unpack_moments(sums: Array, dim: int) -> Moments:
    """Views of sums of expanded frames, [Gaussians, width]."""
    return Moments(sums[:, 0], sums[:, 1 : dim + 1], sums[:, dim + 1 : 2 * dim + 1])


def expanded_width(dim: int) -> int:
    """The length of (1, x, x squared), padded to a whole number of vector registers."""
    return -(-(2 * dim + 1) // LANES) * LANES


@dataclass(frozen=True, eq=False)
class Statistics:
    """An objective and the moments behind it, as from `Problem.statistics`.

    Parameters
    ----------
    objective : float
        The objective, summed over the utterances.
    num_frames : int
        Their frames. A minibatch counts as having utterances of the mean length.
    numerator : Moments
        The frames that each Gaussian should move toward.
    denominator : Moments
        The frames that it should move away from.

    Examples
    --------
    >>> import numpy as np
    >>> import kaldi_margin as km
    >>> toward = km.Moments(np.array([2.0]), np.array([[4.0]]), np.array([[10.0]]))
    >>> away = km.Moments(np.array([0.5]), np.array([[1.5]]), np.array([[4.5]]))
    >>> km.Statistics(-0.3, 2, toward, away).net.count.tolist()
    [1.5]
    """

    objective: float
    num_frames: int
    numerator: Moments
    denominator: Moments

    @cached_property
    def net(self) -> Moments:
        """The `Moments` of the numerator minus those of the denominator."""
        return Moments(*(n - d for n, d in zip(self.numerator, self.denominator, strict=True)))
