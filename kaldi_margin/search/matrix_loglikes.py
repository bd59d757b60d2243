"""Scores that are all known beforehand: a network's output, or a matrix from an archive."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array

# The log of a posterior may be minus infinity, but sums of scores must stay finite.
LOWEST_SCORE = -1e10


class MatrixLoglikes(NamedTuple):
    """Pdf p at frame t scores `values[rows[t], p]`, so one row may serve several frames."""

    num_frames: int
    values: Array  # [rows, pdfs] float32 or float64
    rows: Array  # [frames] uint32

    @staticmethod
    def of(matrix: Array, rows: Array | None = None) -> "MatrixLoglikes":
        """Without `rows`, each frame has a row of its own."""
        rows = np.arange(len(matrix)) if rows is None else rows
        # numba would compile the search again for an array that is read-only.
        values = np.require(matrix, requirements=["C_CONTIGUOUS", "WRITEABLE"])
        return MatrixLoglikes(len(rows), values, rows.astype(np.uint32))

    def prepare(self, frame: int, pdfs: Array) -> None:
        pass

    def at(self, frame: int, pdf: int) -> float:
        return self.values[self.rows[np.uint32(frame)], np.uint32(pdf)]

    def spans(self, starts: Array, offsets: Array, tids: Array, pdf_of: Array) -> Array:
        return _sum_spans(self.values, self.rows, starts, offsets, tids, pdf_of)

    def matrix(self) -> Array:
        return self.values[self.rows]


@dataclass(frozen=True)
class IdentityModel:
    """The acoustic model whose features are scores already, as in Kaldi's `-mapped` programs."""

    num_pdfs: int

    @property
    def dim(self) -> int:
        return self.num_pdfs

    def loglikes(self, features: Array) -> MatrixLoglikes:
        return MatrixLoglikes.of(features)

    def find_misfit(self, features: Array) -> None:
        return None


@kernel
def _sum_spans(
    values: Array, rows: Array, starts: Array, offsets: Array, tids: Array, pdf_of: Array
) -> Array:
    # starts [runs]; offsets [runs + 1] into tids; pdf_of [transition-ids + 1]
    totals = np.zeros(len(starts), values.dtype)
    for run in range(len(starts)):
        t = np.uint32(starts[run])
        for i in range(np.uint32(offsets[run]), np.uint32(offsets[run + 1])):
            totals[run] += values[rows[t], np.uint32(pdf_of[np.uint32(tids[i])])]
            t += np.uint32(1)
    return totals
