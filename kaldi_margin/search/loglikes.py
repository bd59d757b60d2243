"""The interface between any acoustic model and every search.

It plays the part of Kaldi's `DecodableInterface`. A GMM scores a pdf only when a search asks for
it, and a network scores all pdfs at once. A search cannot tell the two apart.

Most pdfs are never needed at most frames, and one that is needed tends to stay so for a while. So
a pdf is scored on a block of LANES frames at once, a frame in each lane of a vector.
"""

from typing import NamedTuple, Protocol

import numpy as np

from kaldi_margin._util.jit import kernel, kernel_method
from kaldi_margin._util.simd import (
    add,
    broadcast,
    exp,
    load,
    log,
    maximum,
    multiply,
    multiply_add,
    prefetch,
    store,
    subtract,
)
from kaldi_margin._util.types import LANES, Array

# The log of a posterior may be minus infinity, but sums of scores must stay finite.
LOWEST_SCORE = -1e10


class Loglikes(Protocol):
    """One utterance's score for each frame and pdf.

    An implementation is a named tuple of arrays and numbers, whose kernel methods numba compiles
    into each search.
    """

    @property
    def num_frames(self) -> int: ...

    @property
    def values(self) -> Array:
        """The storage behind the scores. A search takes only its precision from it."""

    @kernel_method
    def prepare(self, frame: int, pdfs: Array) -> None:
        """Make the scores of these pdfs at this frame known. `pdfs` may have repeats."""

    @kernel_method
    def at(self, frame: int, pdf: int) -> float:
        """A score that has been prepared. For any other it may give minus infinity."""

    def spans(self, starts: Array, offsets: Array, tids: Array, pdf_of: Array) -> Array:
        """The summed score of each run of transition-ids, [runs].

        Run i is `tids[offsets[i] : offsets[i + 1]]`, and begins at frame `starts[i]`. `pdf_of`
        gives the pdf of each transition-id.
        """

    def matrix(self) -> Array:
        """Every score, [frames, pdfs]."""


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
        return _sum_matrix_spans(self.values, self.rows, starts, offsets, tids, pdf_of)

    def matrix(self) -> Array:
        return self.values[self.rows]


@kernel
def _sum_matrix_spans(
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


class GmmLoglikes(NamedTuple):
    """Pdf p at frame t is values[slots[t // LANES, p], t % LANES]. Slot 0 means not yet known."""

    num_frames: int
    slots: Array  # [blocks, pdfs] uint32
    values: Array  # [slots, LANES]
    cells: Array  # [slots, 2] uint32: the block and the pdf of each
    used: Array  # [1]: how many slots are filled
    blocks: Array  # [blocks, 2 * dim, LANES]: x, and then x squared
    rows: Array  # [Gaussians, width], as in Scorer
    biases: Array  # [Gaussians]
    mixtures: Array  # [pdfs + 1] into rows
    scratch: Array  # [the largest mixture + 3, LANES]

    @staticmethod
    def unknown(
        features: Array, rows: Array, biases: Array, mixtures: Array, largest: int
    ) -> "GmmLoglikes":
        blocks = _transposed(features, rows)
        slots = np.zeros((len(blocks), len(mixtures) - 1), np.uint32)
        # Memory that is never touched costs nothing.
        values, cells = (
            np.empty((slots.size + 2, LANES), rows.dtype),
            np.empty((slots.size + 2, 2), np.uint32),
        )
        values[0] = -np.inf
        used, scratch = np.ones(1, np.int64), np.empty((largest + 3, LANES), rows.dtype)
        return GmmLoglikes(
            len(features), slots, values, cells, used, blocks, rows, biases, mixtures, scratch
        )

    def prepare(self, frame: int, pdfs: Array) -> None:
        slots, cells, block, end = self.slots, self.cells, np.uint32(frame // LANES), self.used[0]
        for pdf in pdfs:
            if slots[block, pdf] == 0:
                slots[block, pdf], cells[end, 0], cells[end, 1] = end, block, pdf
                end += 1
        fill(self, end)

    def at(self, frame: int, pdf: int) -> float:
        block, lane = np.uint32(frame) // np.uint32(LANES), np.uint32(frame) % np.uint32(LANES)
        return self.values[self.slots[block, np.uint32(pdf)], lane]

    def spans(self, starts: Array, offsets: Array, tids: Array, pdf_of: Array) -> Array:
        return _sum_gmm_spans(self, starts, offsets, tids, pdf_of)

    def matrix(self) -> Array:
        unknown, first = self.slots == 0, self.used[0]
        end = first + unknown.sum()
        self.slots[unknown], self.cells[first:end] = np.arange(first, end), np.argwhere(unknown)
        fill(self, end)
        by_block = self.values[self.slots].transpose(0, 2, 1)  # [blocks, LANES, pdfs]
        return by_block.reshape(-1, self.slots.shape[1])[: self.num_frames]


@kernel
def _transposed(features: Array, rows: Array) -> Array:
    # features [frames, dim]; rows gives the precision
    frames, dim = features.shape
    blocks = np.zeros((frames // LANES + 1, 2 * dim, LANES), rows.dtype)
    for t in range(frames):
        block, lane = np.uint32(t // LANES), np.uint32(t % LANES)
        for d in range(dim):
            blocks[block, d, lane] = features[t, d]
    for at in range(len(blocks)):
        for d in range(dim):
            x = load(blocks, (2 * dim * at + d) * LANES)
            store(blocks, (2 * dim * at + dim + d) * LANES, multiply(x, x))
    return blocks


@kernel
def fill(loglikes: GmmLoglikes, end: int) -> None:
    """Compute the slots that have been given out since the last call, up to `end`."""
    _, _, values, cells, used, blocks, rows, biases, mixtures, scratch = loglikes
    dim, width = blocks.shape[1] // 2, rows.shape[1]
    stride = 4 * width // dim + 1  # spreads the prefetch of four rows over the dimensions
    for slot in range(used[0], end):
        linear = np.int64(cells[slot, 0]) * 2 * dim * LANES
        square = linear + dim * LANES
        first, last = mixtures[cells[slot, 1]], mixtures[cells[slot, 1] + 1] - 1
        following = mixtures[cells[min(slot + 1, end - 1), 1]]
        # Four Gaussians with two sums each keep the processor's pipelines full.
        for g in range(first, last + 1, 4):
            g1, g2, g3 = min(g + 1, last), min(g + 2, last), min(g + 3, last)
            r0, r1, r2, r3 = g * width + 1, g1 * width + 1, g2 * width + 1, g3 * width + 1
            a0, a1 = broadcast(rows, r0 - 1), broadcast(rows, r1 - 1)
            a2, a3 = broadcast(rows, r2 - 1), broadcast(rows, r3 - 1)
            b0, b1 = broadcast(biases, g), broadcast(biases, g1)
            b2, b3 = broadcast(biases, g2), broadcast(biases, g3)
            # A model does not fit in the processor's cache, so the next four rows are fetched now.
            ahead = (g + 4 if g + 4 <= last else following) * width
            for d in range(dim):
                prefetch(rows, ahead + d * stride)
                x, y = load(blocks, linear + d * LANES), load(blocks, square + d * LANES)
                a0 = multiply_add(broadcast(rows, r0 + d), x, a0)
                a1 = multiply_add(broadcast(rows, r1 + d), x, a1)
                a2 = multiply_add(broadcast(rows, r2 + d), x, a2)
                a3 = multiply_add(broadcast(rows, r3 + d), x, a3)
                b0 = multiply_add(broadcast(rows, r0 + dim + d), y, b0)
                b1 = multiply_add(broadcast(rows, r1 + dim + d), y, b1)
                b2 = multiply_add(broadcast(rows, r2 + dim + d), y, b2)
                b3 = multiply_add(broadcast(rows, r3 + dim + d), y, b3)
            at = (g - first) * LANES
            store(scratch, at, add(a0, b0))
            store(scratch, at + LANES, add(a1, b1))
            store(scratch, at + 2 * LANES, add(a2, b2))
            store(scratch, at + 3 * LANES, add(a3, b3))
        peak = load(scratch, 0)
        if last > first:
            for g in range(1, last + 1 - first):
                peak = maximum(peak, load(scratch, g * LANES))
            mass = exp(subtract(load(scratch, 0), peak))
            for g in range(1, last + 1 - first):
                mass = add(mass, exp(subtract(load(scratch, g * LANES), peak)))
            peak = add(peak, log(mass))
        store(values, slot * LANES, peak)
    used[0] = end


@kernel
def _sum_gmm_spans(
    loglikes: GmmLoglikes, starts: Array, offsets: Array, tids: Array, pdf_of: Array
) -> Array:
    # starts [runs]; offsets [runs + 1] into tids; pdf_of [transition-ids + 1]
    slots, cells, end = loglikes.slots, loglikes.cells, loglikes.used[0]
    places = np.empty(len(tids), np.uint32)
    for run in range(len(starts)):
        t = starts[run]
        for i in range(np.uint32(offsets[run]), np.uint32(offsets[run + 1])):
            block, pdf = np.uint32(t // LANES), np.uint32(pdf_of[np.uint32(tids[i])])
            if slots[block, pdf] == 0:
                slots[block, pdf], cells[end, 0], cells[end, 1] = end, block, pdf
                end += 1
            places[i] = slots[block, pdf] * LANES + t % LANES
            t += 1
    fill(loglikes, end)
    values = loglikes.values.ravel()
    totals = np.zeros(len(starts), values.dtype)  # Kaldi, too, sums in single precision.
    for run in range(len(starts)):
        total = totals[run]
        for i in range(np.uint32(offsets[run]), np.uint32(offsets[run + 1])):
            total += values[places[i]]
        totals[run] = total
    return totals


def score_cells(loglikes: Loglikes, pdfs: Array) -> Array:
    """[frames, n], for pdfs that are [frames, n], or [1, n] if they are the same at every frame."""
    return _score_cells(loglikes, np.ascontiguousarray(pdfs, np.uint32))


@kernel
def _score_cells(loglikes: Loglikes, pdfs: Array) -> Array:
    # as above
    scores = np.empty((loglikes.num_frames, pdfs.shape[1]), np.float32)
    for t in range(len(scores)):
        own = pdfs[min(t, len(pdfs) - 1)]
        loglikes.prepare(t, own)
        for c in range(len(own)):
            scores[t, c] = loglikes.at(t, own[c])
    return scores
