"""What Kaldi's online decoders, Vosk among them, do to raw features: CMVN and i-vectors.

Both use only the frames that have come so far, and begin afresh with each utterance.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import kaldi_native_fbank as knf
import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.jit import vector_kernel
from kaldi_margin._util.options import Option, parse_known_options
from kaldi_margin._util.text import read_lines
from kaldi_margin._util.types import Array
from kaldi_margin.formats.ivectors import read_extractor, read_ubm
from kaldi_margin.formats.stream import open_stream
from kaldi_margin.formats.tables import read_matrix

# Vosk has these in its code, and Kaldi's scripts use the same.
_GAUSSIANS, _MIN_POST, _POSTERIOR_SCALE, _MAX_COUNT, _ITERATIONS = 5, 0.025, 0.1, 100.0, 15
SILENCE_WEIGHT = 0.001
_BLOCK = 4096  # frames

_CMVN = [
    Option("cmn_window", int, 600, low=1),
    Option("global_frames", int, 200, low=0),
    Option("speaker_frames", int, 600),  # No earlier utterance is remembered.
    Option("norm_means", bool, True),
    Option("norm_vars", bool, False),
]
_SPLICE = [Option(f"{side}_context", int, 4, low=0, high=100) for side in ("left", "right")]


def _matrix(path: Path) -> Array:
    with open_stream(path) as stream:
        if not np.isfinite(matrix := read_matrix(stream)).all():
            raise stream.error("it holds NaN or infinite values")
    return matrix


def _options(path: Path | None, known: list[Option]) -> dict[str, Any]:
    return parse_known_options(read_lines(path) if path else (), known)


@dataclass(frozen=True, eq=False)
class OnlineCmvn:
    """A sliding window. While that is not full, the training data's statistics make up for it."""

    moments: Array  # [2, dim]: the training data's mean and mean square
    cmn_window: int
    global_frames: int
    norm_means: bool
    norm_vars: bool

    @staticmethod
    def read(statistics: Path, config: Path | None) -> "OnlineCmvn":
        stats, options = _matrix(statistics), _options(config, _CMVN)
        if len(stats) != 2 or not stats[0, -1] > 0:
            raise InputError(f"{statistics}: these are not CMVN statistics")
        del options["speaker_frames"]
        return OnlineCmvn(stats[:, :-1] / stats[0, -1], **options)

    def __call__(self, raw: Array) -> Array:
        if not self.norm_means:
            return raw
        seen = np.minimum(np.arange(1, len(raw) + 1), self.cmn_window)[:, None]
        lent = np.minimum(self.cmn_window - seen, self.global_frames)

        def average(power: int) -> Array:
            sums = (raw.astype(np.float64) ** power).cumsum(axis=0)
            sums[self.cmn_window :] -= sums[: -self.cmn_window].copy()
            return (sums + lent * self.moments[power - 1]) / (seen + lent)

        mean = average(1)
        scale = np.maximum(average(2) - mean**2, 1e-20) ** -0.5 if self.norm_vars else 1.0
        return ((raw - mean) * scale).astype(np.float32)


@dataclass(frozen=True, eq=False)
class IvectorExtractor:
    cmvn: OnlineCmvn
    splice: tuple[int, int]
    lda: Array  # [dim, spliced dim + 1]
    ubm: Array  # [2 * dim + 1, Gaussians]: the log-likelihood's factors on x, on x^2 and on 1
    projections: Array  # [Gaussians, dim, size]: inverse covariance times the projection M
    quadratics: Array  # [Gaussians, size * (size + 1) / 2]: M' times that, by rows to the diagonal
    prior_offset: float
    normalizes_statistics: bool  # Otherwise only the UBM sees the CMVN.

    @staticmethod
    def read(directory: Path, splice: Path, normalizes_statistics: bool) -> "IvectorExtractor":
        cmvn = OnlineCmvn.read(directory / "global_cmvn.stats", directory / "online_cmvn.conf")
        left, right = _options(splice, _SPLICE).values()
        lda, ubm = _matrix(directory / "final.mat"), read_ubm(directory / "final.dubm")
        means, precisions, offset = read_extractor(directory / "final.ie")
        spliced = cmvn.moments.shape[1] * (left + 1 + right)
        if lda.shape[1] not in (spliced, spliced + 1):
            raise InputError(
                f"{directory / 'final.mat'} has {lda.shape[1]} columns, but {splice} and "
                f"global_cmvn.stats make {spliced}"
            )
        if not ubm.shape == (2 * len(lda) + 1, len(means)) or means.shape[1] != len(lda):
            raise InputError(f"{directory}: final.mat, final.dubm and final.ie differ in size")
        projections, lower = precisions @ means, np.tril_indices(means.shape[2])
        quadratics = [(m.T @ p)[lower] for m, p in zip(means, projections, strict=True)]
        lda = np.pad(lda, ((0, 0), (0, spliced + 1 - lda.shape[1])))
        arrays = (np.asarray(a, np.float32) for a in (lda, ubm, projections, quadratics))
        return IvectorExtractor(cmvn, (left, right), *arrays, offset, normalizes_statistics)  # type: ignore[call-arg, arg-type]

    @property
    def size(self) -> int:
        return int(self.projections.shape[2])

    def _projected(self, frames: Array) -> Array:
        spliced = knf.splice_frames(frames, knf.SpliceOptions(*self.splice))
        return spliced @ self.lda[:, :-1].T + self.lda[:, -1]

    def __call__(self, raw: Array, ends: Array, decoded: Array, weights: Array) -> Array:
        """[estimates, size], each from the frames before its entry in `ends`, which never fall.

        `weights` has one for each frame. But a decoder knows only those before `decoded`, and
        takes the last for the rest, or silence if there is none.
        """
        normalized = self._projected(self.cmvn(raw))
        chosen = [self._posteriors(normalized[at:][:_BLOCK]) for at in range(0, len(raw), _BLOCK)]
        gaussians, posteriors = map(np.concatenate, zip(*chosen, strict=True))
        frames = normalized if self.normalizes_statistics else self._projected(raw)
        tables = self.projections, self.quadratics, self.prior_offset
        return _estimate(frames, gaussians, posteriors, ends, decoded, weights, *tables)

    def _posteriors(self, frames: Array) -> tuple[Array, Array]:
        """The best Gaussians and their shares, [frames, few] each, best first."""
        scores = np.hstack([frames, frames**2]) @ self.ubm[:-1] + self.ubm[-1]
        return _best(scores, min(_GAUSSIANS, scores.shape[1]))


@vector_kernel
def _best(scores: Array, count: int) -> tuple[Array, Array]:
    gaussians, shares = np.zeros((len(scores), count), np.int32), np.zeros((len(scores), count))
    for t in range(len(scores)):
        row, own, peak, size = scores[t], shares[t], scores[t].max(), 0
        for g in range(len(row)):
            if row[g] > peak + np.log(_MIN_POST):
                share, at = np.exp(row[g] - peak), size
                size = min(size + 1, count)
                while at > 0 and own[at - 1] < share:
                    if at < count:
                        own[at], gaussians[t, at] = own[at - 1], gaussians[t, at - 1]
                    at -= 1
                if at < count:
                    own[at], gaussians[t, at] = share, g
        least = _MIN_POST * own.sum()
        for at in range(1, count):
            own[at] *= own[at] >= least
        own *= _POSTERIOR_SCALE / own.sum()
    return gaussians, shares


@vector_kernel
def _estimate(
    frames: Array,  # [frames, dim]
    gaussians: Array,  # [frames, few], as are posteriors
    posteriors: Array,
    ends: Array,  # [estimates], as is decoded
    decoded: Array,
    weights: Array,  # [frames]
    projections: Array,
    quadratics: Array,
    prior_offset: float,
) -> Array:
    count, dim, size = projections.shape
    ivectors, applied = np.empty((len(ends), size), np.float32), np.zeros(len(frames))
    linear, packed, point = np.zeros(size), np.zeros(quadratics.shape[1]), np.zeros(size)
    counts, sums, total = np.zeros(count), np.zeros((count, dim)), 0.0
    matrix, point[0] = np.empty((size, size)), prior_offset
    for n in range(len(ends)):
        guess = weights[decoded[n] - 1] if decoded[n] else SILENCE_WEIGHT
        for t in range(min(decoded[n - 1], ends[n - 1]) if n else 0, ends[n]):
            change = (weights[t] if t < decoded[n] else guess) - applied[t]
            applied[t] += change
            for k in range(gaussians.shape[1]):
                share, g = change * posteriors[t, k], gaussians[t, k]
                counts[g] += share
                for d in range(dim):
                    sums[g, d] += share * frames[t, d]
        for g in np.flatnonzero(counts):
            share, row = counts[g], quadratics[g]
            for i in range(len(packed)):
                packed[i] += share * row[i]
            for d in range(dim):
                value, row = sums[g, d], projections[g, d]
                for i in range(size):
                    linear[i] += value * row[i]
            total, counts[g], sums[g] = total + share, 0.0, 0.0
        # Beyond the most that counts, the prior grows with the data.
        prior, at = max(total / _MAX_COUNT, 1.0), 0
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] = matrix[j, i] = packed[at + j]
            matrix[i, i], at = matrix[i, i] + prior, at + i + 1
        # A few steps of conjugate gradients, from the estimate before.
        residual = linear - matrix @ point
        residual[0] += prior * prior_offset
        direction, norm = residual.copy(), residual @ residual
        for _ in range(_ITERATIONS):
            if norm < 1e-20:
                break
            product = matrix @ direction
            step = norm / (direction @ product)
            point += step * direction
            residual -= step * product
            before, norm = norm, residual @ residual
            direction = residual + norm / before * direction
        ivectors[n] = point
        ivectors[n, 0] = point[0] - prior_offset
    return ivectors


@dataclass(frozen=True, eq=False)
class OnlineFeatures:
    """The input of a network that is computed in chunks, each with the latest i-vector."""

    cmvn: OnlineCmvn | None
    extractor: IvectorExtractor | None
    chunk: int  # frames
    look_ahead: int  # the network's, in frames

    @property
    def ivector_dim(self) -> int:
        return self.extractor.size if self.extractor else 0

    def __call__(self, raw: Array, normalized: Array, is_silence: Array | None = None) -> Array:
        """[frames, dim + i-vector], from features before and after any speaker's CMVN.

        Vosk's decoder tells the i-vector which frames are silence. If `is_silence`, [frames], does
        not, all count.
        """
        frames = self.cmvn(raw) if self.cmvn else normalized
        if not self.extractor:
            return frames
        # The chunk for which each stretch of the input is first read
        chunks = np.maximum(np.arange(0, len(raw), self.chunk) - self.look_ahead, 0) // self.chunk
        ready = (chunks + 1) * self.chunk + self.look_ahead - self.extractor.splice[1]
        ends = ready.clip(1, len(raw))
        if is_silence is None:
            ivectors = self.extractor(raw, ends, ends, np.ones(len(raw)))
        else:
            weights = np.where(is_silence, SILENCE_WEIGHT, 1.0)
            ivectors = self.extractor(raw, ends, chunks * self.chunk, weights)
        return np.hstack([frames, ivectors.repeat(self.chunk, axis=0)[: len(raw)]])
