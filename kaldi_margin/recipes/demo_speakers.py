"""Telling the demo's speakers apart, since its recordings come shuffled and without their names.

It is known that every speaker says every word equally often. So the recordings of each word are
dealt out in equal groups, by a Gaussian model whose groups all have one covariance.
"""

from collections.abc import Sequence

import numpy as np

from kaldi_margin._util.parallel import single_threaded_blas
from kaldi_margin._util.types import Array

_STARTS, _ROUNDS = 3, 30
_RIDGE = 0.01  # on the covariance, whose dimensions are partly redundant


def infer_speakers(recordings: Sequence[Array], words: Array, count: int) -> Array:
    """Each recording's speaker, [recordings], from its cepstra, [frames, dim], and its word's id.

    The `count` speakers are numbered in the order in which they first occur.
    """
    voices = np.array([_summary(frames.astype(float)) for frames in recordings])
    groups = [np.flatnonzero(words == word) for word in np.unique(words)]
    for group in groups:
        voices[group] -= voices[group].mean(axis=0)
    voices /= voices.std(axis=0)
    with single_threaded_blas():
        trials = [_cluster(voices, groups, count, seed) for seed in range(_STARTS)]
    _, speakers = min(trials, key=lambda trial: trial[0])
    firsts = np.unique(speakers, return_index=True)[1]
    return firsts.argsort().argsort()[speakers]


def _summary(frames: Array) -> Array:
    """[10 * dim]: the spread, the noise at both ends, and frames by their loudness and time."""
    by_loudness = frames[frames[:, 0].argsort()]
    loud = frames[frames[:, 0] >= np.median(frames[:, 0])]
    parts = [frames.mean(axis=0), frames.std(axis=0), frames[0], frames[-1]]
    for own in (by_loudness, loud):
        parts += [own[0], (own[(len(own) - 1) // 2] + own[len(own) // 2]) / 2, own[-1]]
    return np.concatenate(parts)


def _cluster(voices: Array, groups: Sequence[Array], count: int, seed: int) -> tuple[float, Array]:
    """The log volume of a speaker's scatter, and the speakers, [recordings], from one start."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    chosen = np.random.default_rng(seed).choice(len(voices), count, replace=False)
    means = np.tile(voices[chosen], (len(groups), 1, 1))  # [words, speakers, dim]
    whitener = identity = np.eye(voices.shape[1])
    speakers, residuals = np.zeros(len(voices), int), voices.copy()
    for turn in range(_ROUNDS):
        for own, group in zip(means, groups, strict=True):
            takes = len(group) // count
            costs = cdist(voices[group] @ whitener, own @ whitener, "sqeuclidean")
            speakers[group] = linear_sum_assignment(costs.repeat(takes, axis=1))[1] // takes
            own[:] = [voices[group[speakers[group] == one]].mean(axis=0) for one in range(count)]
            residuals[group] = voices[group] - own[speakers[group]]
        whitener = np.linalg.inv(np.linalg.cholesky(np.cov(residuals.T) + _RIDGE * identity)).T
        if turn < _ROUNDS // 2:  # One mean for all words gives a speaker the same number in each.
            means[:] = means.mean(axis=0)
    return -float(np.linalg.slogdet(whitener)[1]), speakers
