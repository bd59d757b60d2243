"""LDA: the directions in which pdfs differ most, for their spread within."""

import logging
from dataclasses import dataclass

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array
from kaldi_margin.features.statistics import Additive
from kaldi_margin.search.posterior import Posterior

log = logging.getLogger(__name__)

_RIDGE, _MAX_CONDITION = 1e-3, 1e9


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
