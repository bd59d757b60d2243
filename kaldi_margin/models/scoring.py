"""Log-likelihoods of frames under diagonal mixtures, and their statistics.

A Gaussian's log density is linear in the expanded frame (1, x, x squared), and its statistics
are sums of the same vector. So scoring is a dot product and accumulating is a scaled addition.
"""

import copy
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from kaldi_margin.base.jit import vector_kernel
from kaldi_margin.base.types import Array
from kaldi_margin.models.gmm import Gmms, expanded_width, log_constants, unpack_moments

_BLOCK = 512  # Gaussians and frames scored at once, so that their scores stay in cache.
_NEGLIGIBLE = -30.0  # A Gaussian this far below the best of its mixture adds nothing.


class Scorer:
    def __init__(self, gmms: Gmms, dtype: DTypeLike = np.float32) -> None:
        self.gmms = gmms
        rows = np.zeros((len(gmms.weights), expanded_width(gmms.dim)), dtype)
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
        """The log-likelihood of each run of transition-ids; see `_score_spans`."""
        return _score_spans(
            expanded, self._rows, self._offsets, self._largest, starts, offsets, tids, pdf_of
        )

    def accumulate(
        self, expanded: Array, frames: Array, pdfs: Array, weights: Array, sums: Array
    ) -> None:
        """Add weighted frames to `sums`; see `_accumulate`."""
        _accumulate(expanded, self._rows, self._offsets, self._largest, frames, pdfs, weights, sums)

    def accumulate_path(self, expanded: Array, pdfs: Array, sums: Array) -> None:
        """Add each frame to the numerator of that frame's pdf."""
        weights = np.zeros((len(pdfs), 2))
        weights[:, 0] = 1
        self.accumulate(expanded, np.arange(len(pdfs), dtype=np.int32), pdfs, weights, sums)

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
def _mixture(
    expanded: Array, t: int, rows: Array, first: int, size: int, shares: Array
) -> tuple[float, float]:
    """Fill shares[:size] with likelihoods relative to the best; return its log and their sum."""
    peak = -np.inf
    for g in range(size):
        score = np.float32(0)
        for k in range(rows.shape[1]):
            score += rows[first + g, k] * expanded[t, k]
        shares[g] = score
        peak = max(peak, float(score))
    total = 0.0
    for g in range(size):
        shares[g] -= peak
        shares[g] = np.exp(shares[g]) if shares[g] > _NEGLIGIBLE else 0
        total += shares[g]
    return peak, total


@vector_kernel
def _score_spans(
    expanded: Array,  # [frames, width]
    rows: Array,  # [Gaussians, width]
    mixtures: Array,  # [pdfs + 1]
    largest: int,
    starts: Array,  # [spans] first frame
    offsets: Array,  # [spans + 1] into tids
    tids: Array,
    pdf_of: Array,  # [transition-ids + 1]
) -> Array:
    """Paths share most (frame, pdf) pairs, so each frame lists the pdfs it has scored."""
    newest = np.full(len(expanded), -1, np.int32)
    older = np.empty(len(tids), np.int32)
    known_pdf = np.empty(len(tids), np.int32)
    known_score = np.empty(len(tids), rows.dtype)
    known = 0
    shares = np.empty(largest, rows.dtype)
    totals = np.zeros(len(starts), rows.dtype)  # Kaldi, too, sums an arc in single precision.
    for span in range(len(starts)):
        t = starts[span]
        for i in range(offsets[span], offsets[span + 1]):
            pdf = pdf_of[tids[i]]
            entry = newest[t]
            while entry >= 0 and known_pdf[entry] != pdf:
                entry = older[entry]
            if entry < 0:
                first = mixtures[pdf]
                peak, mass = _mixture(expanded, t, rows, first, mixtures[pdf + 1] - first, shares)
                entry = known
                known += 1
                known_pdf[entry], known_score[entry] = pdf, peak + np.log(mass)
                older[entry], newest[t] = newest[t], entry
            totals[span] += known_score[entry]
            t += 1
    return totals


@vector_kernel
def _accumulate(
    expanded: Array,  # [frames, width]
    rows: Array,  # [Gaussians, width]
    mixtures: Array,  # [pdfs + 1]
    largest: int,
    frames: Array,  # [pairs]
    pdfs: Array,  # [pairs]
    weights: Array,  # [pairs, 2] numerator and denominator
    sums: Array,  # [2, Gaussians, width]
) -> None:
    shares = np.empty(largest, rows.dtype)
    for i in range(len(frames)):
        t, first = np.int64(frames[i]), mixtures[pdfs[i]]
        size = mixtures[pdfs[i] + 1] - first
        _, mass = _mixture(expanded, t, rows, first, size, shares)
        for side in range(2):
            if weights[i, side] == 0:
                continue
            for g in range(size):
                if shares[g] > 1e-8:
                    weight = weights[i, side] * shares[g] / mass
                    for k in range(rows.shape[1]):
                        sums[side, first + g, k] += weight * expanded[t, k]
