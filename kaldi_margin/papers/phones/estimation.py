"""Maximum-likelihood weights for a phone model (Kim, Yun and Yoo, section II-D)."""

import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.parallel import thread_map
from kaldi_margin._util.spool import Spool
from kaldi_margin._util.types import Array
from kaldi_margin.papers.phones.model import PhoneModel, Segments, bin_layout

_EM_STEPS = 5  # after each split
_PRIOR_FRAMES = 10.0  # of a wider distribution, which keep a rare label's covariance invertible
_SHARED_FRAMES = 200.0  # of a whole mixture's covariance, in each of its Gaussians
_PRIOR_TRANSITIONS = 0.1
_CHUNK = 50  # utterances that are sorted by label at a time
_BLOCK = 4096  # frames that EM takes at a time
_HEADROOM = 20.0  # How far training may raise the highest peak score within the PSD cone.


class Shape(NamedTuple):
    kind: str
    states: int
    gaussians: int
    bins: int
    pooling: str
    features: str
    max_duration: int


class Mixture(NamedTuple):
    weights: Array  # [Gaussians]
    means: Array  # [Gaussians, dim]
    covariances: Array  # [Gaussians, dim, dim]

    def matrices(self) -> Array:
        """M for each Gaussian, such that its weighted log density is -z' M z."""
        size, dim = self.means.shape
        shift = np.concatenate([np.tile(np.eye(dim), (size, 1, 1)), -self.means[..., None]], axis=2)
        matrices = 0.5 * shift.mT @ np.linalg.solve(self.covariances, shift)
        matrices[:, -1, -1] -= self.peaks()
        return matrices

    def peaks(self) -> Array:
        return np.log(self.weights) - 0.5 * np.linalg.slogdet(2 * np.pi * self.covariances)[1]


def estimate_phone_model(
    shape: Shape,
    phones: Sequence[str],
    silence: Sequence[str],
    labellings: Sequence[Segments],
    features: Iterable[Array],
    nj: int | None,
    scratch: Path | None = None,
) -> PhoneModel:
    size = len(phones) * shape.states
    limits = np.ones(size, np.int32)
    if shape.kind == "smm":
        for segments in labellings:
            np.maximum.at(limits, segments.labels, np.minimum(segments.lengths, shape.max_duration))
    labellings = [segments.limited(limits) for segments in labellings]
    transitions, allowed = _transitions(labellings, size, shape.states)
    durations = _gammas(labellings, size)

    sample: list[Array] = []
    spool, utterances = Spool(scratch), zip(labellings, features, strict=True)
    while chunk := list(itertools.islice(utterances, _CHUNK)):
        groups = _frames_by_bin(chunk, size, shape.bins, int(limits.max()))
        for unit, (frames, runs) in enumerate(groups):
            spool.add(f"frames {unit} {len(sample)}", frames)
            spool.add(f"runs {unit} {len(sample)}", runs)
        sample.append(np.concatenate([frames[::10] for frames, _ in groups]))
    everything = np.concatenate(sample)
    prior = (
        everything.mean(axis=0, dtype=float),
        np.diag(everything.var(axis=0, dtype=float) + 1e-6),
    )

    def fit(unit: int) -> Mixture:
        frames, runs = (
            np.concatenate([spool[f"{name} {unit} {at}"] for at in range(len(sample))])
            for name in ("frames", "runs")
        )
        return fit_mixture(frames, runs, shape.gaussians, *prior)

    mixtures = list(thread_map(fit, range(size * shape.bins), nj))
    offset = max(float(mixture.peaks().max()) for mixture in mixtures) + _HEADROOM
    matrices = np.array([mixture.matrices() for mixture in mixtures])
    matrices[..., -1, -1] += offset
    matrices = matrices.reshape(shape.bins, size, *matrices.shape[1:]).swapaxes(1, 2).copy()
    return PhoneModel(
        kind=shape.kind,
        phones=tuple(phones),
        silence=tuple(silence),
        states=shape.states,
        pooling=shape.pooling,
        features=shape.features,
        offset=offset * ("c" in shape.features),
        matrices=matrices * ("c" in shape.features),
        transitions=transitions * ("t" in shape.features),
        allowed=allowed,
        durations=durations * ("d" in shape.features),
        limits=limits,
    )


def _transitions(labellings: Sequence[Segments], size: int, states: int) -> tuple[Array, Array]:
    """A phone's parts come in order. Skips are allowed only where a short phone needed one."""
    counts = np.zeros((size + 1, size + 1))
    for segments in labellings:
        np.add.at(counts, (np.append(size, segments.labels), np.append(segments.labels, size)), 1)
    label = np.arange(size + 1)
    is_first, is_last = label % states == 0, (label % states == states - 1) | (label == size)
    allowed = (is_last[:, None] & is_first) | np.isin(label - label[:, None], (0, 1)) | (counts > 0)
    allowed[size, size] = False
    counts += _PRIOR_TRANSITIONS
    log_probs = np.log(counts / (counts * allowed).sum(axis=1, keepdims=True))
    return np.where(allowed, log_probs, 0), allowed


def _gammas(labellings: Sequence[Segments], size: int) -> Array:
    """Eq. 17. The shape is Minka's closed form, within 1.5% of the maximum."""
    _, lengths, labels = (np.concatenate(column) for column in zip(*labellings, strict=True))
    weights = np.zeros((size, 3))
    for label in range(size):
        own = lengths[labels == label] if (labels == label).any() else lengths
        spread = max(math.log(own.mean()) - np.log(own).mean(), 0.01)
        shape = (3 - spread + math.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)
        scale = own.mean() / shape
        weights[label] = shape - 1, -1 / scale, -shape * math.log(scale) - math.lgamma(shape)
    return weights


def _frames_by_bin(
    utterances: Iterable[tuple[Segments, Array]], size: int, bins: int, longest: int
) -> list[tuple[Array, Array]]:
    """For each (bin, label): its frames, and how many of them each segment gave."""
    edges, _ = bin_layout(longest, bins, "sum")
    parts, units, sizes = [], [], []
    for (ends, lengths, labels), matrix in utterances:
        first, last = ((ends - lengths)[:, None] + edges[lengths].transpose(2, 0, 1)).reshape(2, -1)
        counts = last - first
        parts.append(matrix[(last - counts.cumsum()).repeat(counts) + np.arange(counts.sum())])
        units.append((labels[:, None] + size * np.arange(bins)).ravel())
        sizes.append(counts)
    frames, unit, runs = map(np.concatenate, (parts, units, sizes))
    by_frame = unit.repeat(runs)
    return [(frames[by_frame == number], runs[unit == number]) for number in range(size * bins)]


def fit_mixture(
    frames: Array, runs: Array, size: int, prior_mean: Array, prior_covariance: Array
) -> Mixture:
    """EM, splitting the heaviest Gaussian along its widest axis until there are `size`.

    Frames come in runs of these lengths. A run has one Gaussian, as a bin does in the search.
    """
    # About their centre, sums of the frames' products lose no digits in single precision.
    centre = (frames.sum(axis=0, dtype=float) + 1e-3 * prior_mean) / (len(frames) + 1e-3)
    z = np.ones((len(frames), len(centre) + 1), frames.dtype)
    np.subtract(frames, centre.astype(z.dtype), out=z[:, :-1])
    blocks = [slice(at, at + _BLOCK) for at in range(0, len(z), _BLOCK)]

    def maximize(shares: Array, prior: Array, strength: float) -> Mixture:
        moments = np.zeros((len(shares), z.shape[1], z.shape[1]))
        for block, (moment, share) in itertools.product(blocks, zip(moments, shares, strict=True)):
            moment += z[block].T @ (z[block] * share[block, None])
        counts = moments[:, -1:, -1:] + 1e-3
        means = moments[:, :-1, -1:] / counts
        scatters = moments[:, :-1, :-1] - counts * means * means.mT
        covariances = (scatters + strength * prior) / (counts + strength)
        return Mixture(counts.ravel() / counts.sum(), means[..., 0], covariances)

    def expect(mixture: Mixture) -> Array:
        matrices, scores = mixture.matrices().astype(z.dtype), np.empty((size, len(z)))
        for block, at in itertools.product(blocks, range(len(matrices))):
            scores[at, block] = -np.einsum("ti,ti->t", z[block] @ matrices[at], z[block])
        scores = np.add.reduceat(scores[: len(matrices)], runs.cumsum() - runs, axis=1)
        shares = np.exp(scores - scores.max(axis=0))
        return (shares / shares.sum(axis=0)).astype(z.dtype).repeat(runs, axis=1)

    mixture = maximize(np.ones((1, len(z)), z.dtype), prior_covariance, _PRIOR_FRAMES)
    whole = mixture.covariances[0].copy()
    deviations = np.sqrt(np.diag(prior_covariance))
    while len(mixture.weights) < size:
        count = len(mixture.weights)
        halved = np.argsort(-mixture.weights, kind="stable")[: min(count, size - count)]
        spreads, axes = np.linalg.eigh(
            mixture.covariances[halved] / np.outer(deviations, deviations)
        )
        # Each half gets the mean and covariance of its side of the Gaussian.
        shifts = np.sqrt(2 / np.pi * spreads[:, -1:]) * axes[:, :, -1] * deviations
        mixture.covariances[halved] -= shifts[:, :, None] * shifts[:, None, :]
        weights, means, covariances = (np.concatenate([part, part[halved]]) for part in mixture)
        weights[halved] /= 2
        weights[count:] /= 2
        means[halved] -= shifts
        means[count:] += shifts
        mixture = Mixture(weights, means, covariances)
        for _ in range(_EM_STEPS):
            mixture = maximize(expect(mixture), whole, _SHARED_FRAMES)
    return mixture._replace(means=mixture.means + centre)
