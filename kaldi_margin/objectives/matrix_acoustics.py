"""A matrix of scores as the model of a hypothesis space. Its statistics are its own gradient."""

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.objectives.acoustics import Acoustics
from kaldi_margin.search.loglikes import MatrixLoglikes
from kaldi_margin.search.posterior import Posterior


class MatrixAcoustics(Acoustics):
    loglikes: MatrixLoglikes

    def __init__(self, loglikes: MatrixLoglikes) -> None:
        self.loglikes, self.num_pdfs = loglikes, loglikes.values.shape[1]

    def accumulate(self, posterior: Posterior, floor: float, sums: Array) -> None:
        """`sums` is contiguous, [at least the matrix's rows, pdfs]. Times the acoustic scale, it is
        the gradient by the matrix."""
        places = self.loglikes.rows[posterior.frames].astype(np.int64) * self.num_pdfs
        np.add.at(sums.reshape(-1), places + posterior.states, posterior.weights.astype(sums.dtype))
