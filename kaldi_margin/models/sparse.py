"""Statistics of just the Gaussians that a minibatch saw."""

from dataclasses import dataclass

import numpy as np

from kaldi_margin._util.jit import vector_kernel
from kaldi_margin._util.types import Array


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
