"""MLLT: the square transform under which diagonal covariances fit best."""

from dataclasses import dataclass

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.features.statistics import Additive
from kaldi_margin.features.transforms import RowStatistics, estimate_rows
from kaldi_margin.plugin.gmms import Gmms
from kaldi_margin.search.posterior import Posterior

_ITERATIONS = 200
_MIN_FRAMES = 10  # for each dimension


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
    return estimate_rows(count, np.zeros((dim, dim)), scatter, _ITERATIONS)
