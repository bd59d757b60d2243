"""The GMM-HMM: log-likelihoods of frames under diagonal mixtures, and their statistics.

A Gaussian's log density is linear in the expanded frame (1, x, x squared), and its statistics
are sums of the same vector. So scoring is a dot product and accumulating is a scaled addition.
The innermost loops have unsigned indices, which numba need not check for wrapping around.
"""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import InitVar, dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from kaldi_margin._util.jit import vector_kernel
from kaldi_margin._util.parallel import lazy
from kaldi_margin._util.types import LANES, Array
from kaldi_margin.formats.model import KaldiModel, read_model, write_model
from kaldi_margin.models.gmm_parameters import GmmParametrization, SparseSums
from kaldi_margin.models.model import AcousticModel, arrays_of, find_spread_misfit
from kaldi_margin.plugin.gmms import Gmms, expanded_width, unpack_moments
from kaldi_margin.plugin.optimizer import Part
from kaldi_margin.plugin.settings import Facts, Settings
from kaldi_margin.search.beam import Beams
from kaldi_margin.search.graph import is_large_graph
from kaldi_margin.search.loglikes import GmmLoglikes
from kaldi_margin.search.posterior import Posterior
from kaldi_margin.search.transitions import TransitionModel

_LEAST_SHARE = 1e-6
_DROPPED = -1e4
_NEGLIGIBLE = -30.0  # A Gaussian this far below the best of its mixture adds nothing.


_SAMPLE_FRAMES = 200  # that are compared with every Gaussian
# A model's own data lies at a mean squared distance of about 1 from the nearest Gaussian.
_MAX_DISTANCE = 2.0


@dataclass(frozen=True, eq=False)
class GmmHmm(AcousticModel):
    """Kaldi's `final.mdl`. Plugins see its `gmms`."""

    name, suffix, has_gaussians, lacks = "GMM-HMM", ".mdl", True, ()

    transitions: TransitionModel
    gmms: Gmms
    is_double: bool = False  # whether it scores in double precision, as finite differences need

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(*read_model(path))

    def write(self, path: Path) -> None:
        write_model(path, KaldiModel(self.transitions, self.gmms))

    def describe(self) -> dict[str, Any]:
        sizes = {"pdfs": self.num_pdfs, "dimension": self.dim, "gaussians": len(self.gmms.weights)}
        return {"kind": "GMM model", **self.transitions.describe(), **sizes}

    @property
    def num_pdfs(self) -> int:
        return self.gmms.num_pdfs

    @property
    def dim(self) -> int:
        return self.gmms.dim

    @property
    def facts(self) -> Facts:
        return Facts(single_gaussians=len(self.gmms.weights) == self.num_pdfs)

    @classmethod
    def decoding_beams(cls, num_arcs: int) -> tuple[float, Beams]:
        if is_large_graph(num_arcs):  # Its language model deserves more weight, and prunes better.
            return 1 / 14, Beams(11.0, 5.0, 3000)
        return super().decoding_beams(num_arcs)

    @lazy
    def scorer(self) -> "Scorer":
        return Scorer(self.gmms, np.float64 if self.is_double else np.float32)

    def loglikes(self, features: Array) -> GmmLoglikes:
        return self.scorer.loglikes(features)

    def accumulate(self, features: Array, posterior: Posterior, floor: float, sums: Array) -> None:
        self.scorer.accumulate(self.scorer.expand(features), posterior, sums, floor)

    def zero_sums(self) -> Array:
        return self.scorer.zero_sums()

    def arrays(self) -> Mapping[str, Array]:
        return arrays_of(self.gmms)

    def with_arrays(self, arrays: Mapping[str, Array]) -> Self:
        return self.with_parameters(self.gmms.replace(**arrays))

    @property
    def parameters(self) -> Gmms:
        return self.gmms

    def with_parameters(self, parameters: Gmms) -> Self:
        return replace(self, gmms=parameters)

    def parametrization(self, settings: Settings) -> GmmParametrization:
        return GmmParametrization(self.gmms, settings.update, settings.unnormalized)

    def sparse_steps(self, parametrization: GmmParametrization) -> "_SparseSteps":
        return _SparseSteps(self, parametrization)

    def perturbed(
        self, features: Array, initial: Self, settings: Settings, random: np.random.Generator
    ) -> tuple[Self, Array]:
        """Jitter and dropout keep a model from learning its training data by heart."""
        noise = held_noise(random, features.shape, settings.jitter_frames)
        noise *= settings.jitter * initial._deviations
        return self._scored_by(self.scorer.thinned(random, settings.dropout)), features + noise

    @lazy
    def _deviations(self) -> Array:
        """The standard deviations of a typical Gaussian, [dim]."""
        return np.exp(0.5 * np.log(self.gmms.variances).mean(axis=0)).astype(np.float32)

    def _scored_by(self, scorer: "Scorer") -> Self:
        model = self.with_parameters(scorer.gmms)
        vars(model)["scorer"] = scorer
        return model

    def drift(self, old: Self, sample: Iterable[Array]) -> float:
        """A Gaussian's divergence from its old self, averaged in a pdf by weight, and over pdfs."""
        before, after = old.gmms, self.gmms
        ratios = (before.variances + (before.means - after.means) ** 2) / after.variances
        by_gaussian = 0.5 * (ratios - 1 + np.log(after.variances / before.variances)).sum(axis=1)
        shares = before.weights / before.pdf_sum(before.weights)
        return float(by_gaussian @ shares) / self.num_pdfs

    def find_misfit(self, features: Array) -> str | None:
        gmms = self.gmms
        sample, nearest = features[:: max(len(features) // _SAMPLE_FRAMES, 1)], np.inf
        for at in range(0, len(gmms.weights), 4096):
            means, precisions = gmms.means[at : at + 4096], 1 / gmms.variances[at : at + 4096]
            squares = sample**2 @ precisions.T - 2 * sample @ (means * precisions).T
            squares += (means**2 * precisions).sum(axis=1)
            nearest = np.minimum(nearest, squares.min(axis=1))
        if (distance := np.median(nearest) / gmms.dim) > _MAX_DISTANCE:
            return (
                f"they are far less likely than its own, {distance:.1f} variances from any Gaussian"
            )
        weights = gmms.weights / gmms.weights.sum()
        spread = weights @ (gmms.variances + (gmms.means - weights @ gmms.means) ** 2)
        return find_spread_misfit(features, spread)


class _SparseSteps:
    """Keeps a model and its scorer in step with a point, for just the pdfs of each minibatch."""

    def __init__(self, model: GmmHmm, parametrization: GmmParametrization) -> None:
        self._model, self._parametrization = model, parametrization
        self._point: Array | None = None
        self._owed = np.zeros(len(parametrization.seed.weights))  # pull, since each was last seen
        self._seen = np.zeros(0, np.int64)

    def model_at(self, point: Array) -> GmmHmm:
        """The model that it gave before is overwritten."""
        if point is self._point:
            scorer, gmms = self._model.scorer, self._model.gmms.replace()
            self._parametrization.decode_into(gmms, point, self._seen)
            scorer.revise(gmms, self._seen)
            self._model = self._model._scored_by(scorer)
        else:
            self._point = point
            self._model = self._model.with_parameters(self._parametrization.decode(point))
        return self._model

    def gradient(self, sums: SparseSums, pull: float) -> tuple[float, Array, Part]:
        parametrization, gmms, prior = self._parametrization, self._model.gmms, 0.0
        self._seen, net = seen, net = sums.by_pdf(parametrization.seed.pdf)
        if pull:
            self._owed += pull
            prior = parametrization.pull_of(gmms, seen, self._owed[seen], net[None])
            self._owed[seen] = 0
        part = Part(seen, np.full(len(seen), 2 * gmms.dim + 1))
        return prior, parametrization.gradient_of(gmms, seen, net), part


def held_noise(random: np.random.Generator, shape: tuple[int, ...], hold: int) -> Array:
    """Normal noise, [frames, dim]. It is the sum of one draw for the whole utterance, as of another
    speaker, and one for each `hold` frames."""
    frames, dim = shape
    draws = random.standard_normal(((frames + 2 * hold - 2) // hold + 1, dim), np.float32)
    return (draws[0] + draws[1:]).repeat(hold, axis=0)[random.integers(hold) :][:frames]


@dataclass(eq=False)
class Scorer:
    """Mixtures laid out for the kernels."""

    gmms: Gmms
    dtype: InitVar[DTypeLike] = np.float32

    def __post_init__(self, dtype: DTypeLike) -> None:
        gmms = self.gmms
        rows = np.zeros((len(gmms.weights), expanded_width(gmms.dim)), dtype)
        # A tuple's length is part of its type, so kernels are compiled for this very width.
        self._lanes = (0,) * (rows.shape[1] // LANES)
        self._rows, self._offsets = rows, gmms.offsets.astype(np.int32)
        self._largest = int(np.diff(gmms.offsets).max())
        self._biases = np.zeros(len(rows), dtype)  # added to each Gaussian's score
        self.revise(gmms, np.arange(len(rows)))

    def revise(self, gmms: Gmms, gaussians: Array) -> None:
        """Become the scorer of a model that differs only in these Gaussians."""
        self.gmms = gmms
        _fill_rows(gmms.weights, gmms.means, gmms.variances, gaussians, self._rows)

    def thinned(self, random: np.random.Generator, dropout: float) -> "Scorer":
        """A scorer without about this share of the Gaussians. Every pdf keeps at least one."""
        if not dropout or self._largest == 1:
            return self
        thinned, draws = copy.copy(self), random.random(len(self._rows), np.float32)
        thinned._biases = _drop(draws, self._offsets, dropout).astype(self._rows.dtype, copy=False)
        return thinned

    def loglikes(self, features: Array) -> GmmLoglikes:
        return GmmLoglikes.unknown(features, self._rows, self._biases, self._offsets, self._largest)

    def expand(self, features: Array) -> Array:
        """[frames, dim] to [frames, width]."""
        return _expand(features, self._rows)

    def _pairs(self, expanded: Array, frames: Array, pdfs: Array) -> tuple[Array, Array]:
        peaks, scores = _score_pairs(
            expanded, self._rows, self._biases, self._offsets, frames, pdfs, self._lanes
        )
        return peaks, np.exp(scores, out=scores)  # NumPy's exp is vectorized, and numba's is not.

    def accumulate(
        self, expanded: Array, posterior: Posterior, sums: Array, floor: float = 1e-8
    ) -> None:
        """Add frames to `sums` under a posterior over pdfs, but for shares below `floor`."""
        _, shares = self._pairs(expanded, posterior.frames, posterior.states)
        _accumulate(expanded, shares, self._offsets, *posterior, floor, sums, self._lanes)

    def by_gaussian(self, features: Array, posterior: Posterior) -> Posterior:
        """A posterior over pdfs, with each weight shared among the pdf's Gaussians."""
        _, shares = self._pairs(self.expand(features), posterior.frames, posterior.states)
        return Posterior(*_share_out(shares, self._offsets, *posterior))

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
def _fill_rows(
    weights: Array, means: Array, variances: Array, gaussians: Array, rows: Array
) -> None:
    # the arrays of Gmms; gaussians [n]; rows [Gaussians, width]
    dim = means.shape[1]
    for g in gaussians:
        linear, quadratic, total = rows[g, 1:], rows[g, 1 + dim :], dim * np.log(2 * np.pi)
        for d in range(dim):
            precision = 1 / variances[g, d]
            linear[d], quadratic[d] = means[g, d] * precision, -0.5 * precision
            total += means[g, d] ** 2 * precision
        for first in range(0, dim, 8):  # Logs are slow, and eight variances cannot overflow.
            volume = 1.0
            for d in range(first, min(first + 8, dim)):
                volume *= variances[g, d]
            total += np.log(volume)
        rows[g, 0] = np.log(max(weights[g], 1e-300)) - 0.5 * total


@vector_kernel
def _drop(draws: Array, mixtures: Array, dropout: float) -> Array:
    """Biases. The Gaussians that stay stand in for the others, whatever their weights."""
    # draws [Gaussians], uniform; mixtures [pdfs + 1]
    biases = np.zeros(len(draws), np.float32)
    for pdf in range(len(mixtures) - 1):
        first, last, kept = mixtures[pdf], mixtures[pdf + 1], 0
        for g in range(np.uint32(first), np.uint32(last)):
            kept += draws[g] >= dropout
        if 0 < kept < last - first:
            gain = np.log(np.float32((last - first) / kept))
            for g in range(np.uint32(first), np.uint32(last)):
                biases[g] = gain if draws[g] >= dropout else _DROPPED
    return biases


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
def _score_pairs(
    expanded: Array,  # [frames, width]
    rows: Array,  # [Gaussians, width]
    biases: Array,  # [Gaussians]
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
            s0, s1, s2, s3 = biases[g], biases[g1], biases[g2], biases[g3]
            for k in range(LANES * len(lanes)):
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
def _accumulate(
    expanded: Array,  # [frames, width]
    shares: Array,  # the exponentials of _score_pairs' scores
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
                for k in range(LANES * len(lanes)):
                    sums[side, first + g, k] += weight * expanded[t, k]
        at += size


@vector_kernel
def _share_out(
    shares: Array, mixtures: Array, frames: Array, pdfs: Array, weights: Array
) -> tuple[Array, Array, Array]:
    # as for _accumulate
    new_frames, gaussians = np.empty(len(shares), np.int32), np.empty(len(shares), np.int32)
    new_weights, at, count = np.empty(len(shares)), 0, 0
    for i in range(len(frames)):
        first = mixtures[pdfs[i]]
        size, mass = mixtures[pdfs[i] + 1] - first, 0.0
        for g in range(size):
            mass += shares[at + g]
        for g in range(size):
            new_frames[count], gaussians[count] = frames[i], first + g
            new_weights[count] = weights[i] * shares[at + g] / mass
            count += shares[at + g] > _LEAST_SHARE
        at += size
    return new_frames[:count], gaussians[:count], new_weights[:count]
