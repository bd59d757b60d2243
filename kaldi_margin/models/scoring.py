"""Log-likelihoods of frames under diagonal mixtures, and their statistics.

A Gaussian's log density is linear in the expanded frame (1, x, x squared), and its statistics
are sums of the same vector. So scoring is a dot product and accumulating is a scaled addition.
The innermost loops have unsigned indices, which numba need not check for wrapping around.
"""

import copy
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from kaldi_margin.base.jit import vector_kernel
from kaldi_margin.base.types import Array
from kaldi_margin.models.gmm import LANE, Gmms, expanded_width, log_constants, unpack_moments
from kaldi_margin.models.posterior import Posterior

_BLOCK = 512  # Gaussians and frames scored at once, so that their scores stay in cache.
_NEGLIGIBLE = -30.0  # A Gaussian this far below the best of its mixture adds nothing.


class Scorer:
    def __init__(self, gmms: Gmms, dtype: DTypeLike = np.float32) -> None:
        self.gmms = gmms
        rows = np.zeros((len(gmms.weights), expanded_width(gmms.dim)), dtype)
        # A tuple's length is part of its type, so kernels are compiled for this very width.
        self._lanes = (0,) * (rows.shape[1] // LANE)
        constant, linear, quadratic = unpack_moments(rows, gmms.dim)
        constant[:] = log_constants(gmms, dtype)
        linear[:] = gmms.means / gmms.variances
        quadratic[:] = -0.5 / gmms.variances
        self._arrange(rows, np.diff(gmms.offsets))

    def _arrange(self, rows: Array, sizes: Array) -> None:
        self._rows, self._sizes, self._largest = rows, sizes, int(sizes.max())
        self._offsets = np.zeros(len(sizes) + 1, np.int32)
        sizes.cumsum(out=self._offsets[1:])
        bounds = self._offsets.searchsorted(range(0, len(rows), _BLOCK)).tolist()
        self._blocks = list(pairwise(sorted({*bounds, len(sizes)})))

    def select(self, pdfs: Array) -> "Scorer":
        """A scorer whose `all_pdfs` gives just these, in this order."""
        sizes, selection = self._sizes[pdfs], copy.copy(self)
        shifts = (self._offsets[pdfs + 1] - sizes.cumsum()).repeat(sizes)
        selection._arrange(self._rows[shifts + np.arange(len(shifts))], sizes)
        return selection

    def expand(self, features: Array) -> Array:
        """[frames, dim] to [frames, width]."""
        return _expand(features, self._rows)

    def all_pdfs(self, expanded: Array) -> Array:
        """Log-likelihoods, [frames, pdfs]."""
        if self._largest == 1:
            return expanded @ self._rows.T
        loglikes = np.empty((len(expanded), len(self._sizes)), self._rows.dtype)
        for start in range(0, len(expanded), _BLOCK):
            frames = expanded[start : start + _BLOCK].T
            for first, last in self._blocks:
                offsets = self._offsets[first : last + 1]
                scores = self._rows[offsets[0] : offsets[-1]] @ frames
                peaks = _subtract_peaks(scores, offsets)
                totals = _sum_mixtures(np.exp(scores, out=scores), offsets)
                peaks += np.log(totals, out=totals)
                loglikes[start : start + _BLOCK, first:last] = peaks.T
        return loglikes

    def spans(
        self, expanded: Array, starts: Array, offsets: Array, tids: Array, pdf_of: Array
    ) -> Array:
        """The log-likelihood of each run of transition-ids. Runs share most (frame, pdf) pairs."""
        frames, pdfs, pair_of = _distinct_pairs(starts, offsets, tids, pdf_of, len(expanded))
        return _sum_spans(
            *self._pairs(expanded, frames, pdfs), self._offsets, pdfs, pair_of, offsets
        )

    def _pairs(self, expanded: Array, frames: Array, pdfs: Array) -> tuple[Array, Array]:
        peaks, scores = _score_pairs(expanded, self._rows, self._offsets, frames, pdfs, self._lanes)
        return peaks, np.exp(scores, out=scores)  # NumPy's exp is vectorized, and numba's is not.

    def accumulate(
        self, expanded: Array, posterior: Posterior, sums: Array, floor: float = 1e-8
    ) -> None:
        """Add frames to `sums` under a posterior over pdfs, but for shares below `floor`."""
        _, shares = self._pairs(expanded, posterior.frames, posterior.states)
        _accumulate(expanded, shares, self._offsets, *posterior, floor, sums, self._lanes)

    def add_mean_gradient(self, gaussians: Array, gradient: Array, sums: Array) -> None:
        """Add moments that imply this gradient for the means, and none for anything else."""
        _, first, second = unpack_moments(sums[0], self.gmms.dim)
        shift = gradient * self.gmms.variances[gaussians]
        np.add.at(first, gaussians, shift)
        np.add.at(second, gaussians, 2 * self.gmms.means[gaussians] * shift)

    def dominant(self, expanded: Array, pdfs: Array) -> Array:
        """For each frame, the best Gaussian of that frame's pdf."""
        first, last = self._offsets[pdfs], self._offsets[pdfs + 1] - 1
        candidates = np.minimum(first[:, None] + np.arange(self._largest), last[:, None])
        return first + np.einsum("tgk,tk->tg", self._rows[candidates], expanded).argmax(axis=1)

    def zero_sums(self) -> Array:
        """Empty numerator and denominator statistics, [2, Gaussians, width]."""
        return np.zeros((2, *self._rows.shape))


@vector_kernel
def _expand(features: Array, rows: Array) -> Array:
    # features [frames, dim]; rows [Gaussians, width] gives the width and the precision
    frames, dim = features.shape
    expanded = np.zeros((frames, rows.shape[1]), rows.dtype)
    for t in range(frames):
        frame = expanded[t]
        frame[0] = 1
        for d in range(dim):
            frame[1 + d] = features[t, d]
        for d in range(dim):
            frame[1 + dim + d] = frame[1 + d] * frame[1 + d]
    return expanded


@vector_kernel
def _subtract_peaks(scores: Array, offsets: Array) -> Array:
    # scores [Gaussians, frames], changed in place; offsets [pdfs + 1]; result [pdfs, frames]
    peaks = np.empty((len(offsets) - 1, scores.shape[1]), scores.dtype)
    floor = np.float32(_NEGLIGIBLE)
    for p in range(len(peaks)):
        first, last = offsets[p] - offsets[0], offsets[p + 1] - offsets[0]
        for t in range(scores.shape[1]):
            peaks[p, t] = scores[first, t]
        for g in range(first + 1, last):
            for t in range(scores.shape[1]):
                peaks[p, t] = max(peaks[p, t], scores[g, t])
        for g in range(first, last):
            for t in range(scores.shape[1]):
                scores[g, t] = max(scores[g, t] - peaks[p, t], floor)
    return peaks


@vector_kernel
def _sum_mixtures(likelihoods: Array, offsets: Array) -> Array:
    # likelihoods [Gaussians, frames]; offsets [pdfs + 1]; result [pdfs, frames]
    totals = np.zeros((len(offsets) - 1, likelihoods.shape[1]), likelihoods.dtype)
    for p in range(len(totals)):
        for g in range(offsets[p] - offsets[0], offsets[p + 1] - offsets[0]):
            for t in range(likelihoods.shape[1]):
                totals[p, t] += likelihoods[g, t]
    return totals


@vector_kernel
def _distinct_pairs(
    starts: Array,  # [spans] first frame
    offsets: Array,  # [spans + 1] into tids
    tids: Array,
    pdf_of: Array,  # [transition-ids + 1]
    num_frames: int,
) -> tuple[Array, Array, Array]:
    """The frames and pdfs of the distinct pairs, and the pair of each transition-id."""
    newest, older = np.full(num_frames, -1, np.int32), np.empty(len(tids), np.int32)
    frames, pdfs = np.empty(len(tids), np.int32), np.empty(len(tids), np.int32)
    pair_of, size = np.empty(len(tids), np.int32), 0
    for span in range(len(starts)):
        t, pair = starts[span], size
        for i in range(np.uint32(offsets[span]), np.uint32(offsets[span + 1])):
            # A run mostly follows an earlier one, whose pairs were numbered in order.
            pdf, pair = pdf_of[np.uint32(tids[i])], pair + 1
            if pair >= size or frames[np.uint32(pair)] != t or pdfs[np.uint32(pair)] != pdf:
                pair = newest[t]
                while pair >= 0 and pdfs[pair] != pdf:
                    pair = older[pair]
            if pair < 0:
                frames[size], pdfs[size], older[size] = t, pdf, newest[t]
                pair = newest[t] = size
                size += 1
            pair_of[i] = pair
            t += 1
    return frames[:size], pdfs[:size], pair_of


@vector_kernel
def _score_pairs(
    expanded: Array,  # [frames, width]
    rows: Array,  # [Gaussians, width]
    mixtures: Array,  # [pdfs + 1]
    frames: Array,  # [pairs]
    pdfs: Array,  # [pairs]
    lanes: tuple[int, ...],
) -> tuple[Array, Array]:
    """Each pair's best Gaussian's score and, end to end, all its Gaussians' scores less that."""
    total = 0
    for pdf in pdfs:
        total += mixtures[pdf + 1] - mixtures[pdf]
    peaks, scores = np.empty(len(pdfs), rows.dtype), np.empty(total + 3, rows.dtype)
    at = 0
    for i in range(len(pdfs)):
        t, first, last = frames[i], mixtures[pdfs[i]], mixtures[pdfs[i] + 1] - 1
        peak = np.float32(-np.inf)
        # Four at once keep the processor's pipelines full. The next pair overwrites any extras.
        for g in range(first, last + 1, 4):
            g1, g2, g3 = min(g + 1, last), min(g + 2, last), min(g + 3, last)
            s0 = s1 = s2 = s3 = np.float32(0)
            for k in range(LANE * len(lanes)):
                x = expanded[t, k]
                s0, s1 = s0 + rows[g, k] * x, s1 + rows[g1, k] * x
                s2, s3 = s2 + rows[g2, k] * x, s3 + rows[g3, k] * x
            to = at + g - first
            scores[to], scores[to + 1], scores[to + 2], scores[to + 3] = s0, s1, s2, s3
            peak = max(peak, s0, s1, s2, s3)
        end = at + last + 1 - first
        for j in range(np.uint64(at), np.uint64(end)):
            scores[j] = max(scores[j] - peak, np.float32(_NEGLIGIBLE))
        peaks[i], at = peak, end
    return peaks, scores[:total]


@vector_kernel
def _sum_spans(
    peaks: Array,  # [pairs], as from _score_pairs
    shares: Array,  # the exponentials of its scores
    mixtures: Array,  # [pdfs + 1]
    pdfs: Array,  # [pairs]
    pair_of: Array,
    offsets: Array,  # [spans + 1] into pair_of
) -> Array:
    loglikes, at = np.empty(len(pdfs), peaks.dtype), 0
    for i in range(len(pdfs)):
        mass, end = np.float32(0), at + mixtures[pdfs[i] + 1] - mixtures[pdfs[i]]
        for j in range(np.uint64(at), np.uint64(end)):
            mass += shares[j]
        loglikes[i], at = peaks[i] + np.log(mass), end
    totals = np.zeros(len(offsets) - 1, peaks.dtype)  # Kaldi, too, sums in single precision.
    for span in range(len(totals)):
        total = totals[span]
        for i in range(np.uint32(offsets[span]), np.uint32(offsets[span + 1])):
            total += loglikes[np.uint32(pair_of[i])]
        totals[span] = total
    return totals


@vector_kernel
def _accumulate(
    expanded: Array,  # [frames, width]
    shares: Array,  # as for _sum_spans
    mixtures: Array,  # [pdfs + 1]
    frames: Array,  # [pairs]
    pdfs: Array,  # [pairs]
    weights: Array,  # [pairs]
    floor: float,
    sums: Array,  # [2, Gaussians, width]
    lanes: tuple[int, ...],
) -> None:
    at = 0
    for i in range(len(frames)):
        t, first = frames[i], mixtures[pdfs[i]]
        size, mass = mixtures[pdfs[i] + 1] - first, 0.0
        for g in range(size):
            mass += shares[at + g]
        side, scale = int(weights[i] < 0), abs(weights[i]) / mass
        for g in range(size):
            weight = scale * shares[at + g]
            if weight > floor:
                for k in range(LANE * len(lanes)):
                    sums[side, first + g, k] += weight * expanded[t, k]
        at += size
