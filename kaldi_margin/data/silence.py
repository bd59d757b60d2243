"""Digital silence: stretches of equal samples, as editors and padding leave them.

No microphone makes it. Its features lie far from all others, and would move a speaker's mean.
"""

import kaldi_native_fbank as knf
import numpy as np

from kaldi_margin._util.types import Array

_EDGE = 1  # frames on either side, whose windows are mostly in the silence
_QUIETEST = 0.05  # of the frames


def cmvn_statistics(features: Array) -> Array:
    """Kaldi's statistics, [2, dim + 1], without the frames of digital silence."""
    heard = features[~_is_silent(features)]
    return np.asarray(knf.compute_cmvn_stats(heard if len(heard) else features))


def with_room_tone(features: Array) -> Array:
    """With the mean of the quietest other frames in place of digital silence and its edges."""
    if not (is_silent := _is_silent(features)).any():
        return features
    is_silent = np.convolve(is_silent, np.ones(2 * _EDGE + 1))[_EDGE:-_EDGE] > 0
    if not len(heard := features[~is_silent]):
        return features
    tone = heard[heard[:, 0] <= np.quantile(heard[:, 0], _QUIETEST)].mean(axis=0)
    return np.where(is_silent[:, None], tone, features)


def _is_silent(features: Array) -> Array:
    """Such a frame is equal to a neighbour, and has no spectral shape."""
    if not (repeats := (features[1:] == features[:-1]).all(axis=1)).any():
        return np.zeros(len(features), bool)
    is_flat = (np.abs(features[:, 1:]) < 0.01).all(axis=1) & (features[:, 0] < -1)
    return (np.r_[repeats, False] | np.r_[False, repeats]) & is_flat


def silent_stretches(samples: Array, shortest: int) -> Array:
    """[stretches, 2]: the start and end of each run of at least `shortest` equal samples."""
    is_same = np.r_[False, samples[1:] == samples[:-1], False]
    runs = np.flatnonzero(is_same[1:] != is_same[:-1]).reshape(-1, 2) + np.array([0, 1])
    return runs[runs[:, 1] - runs[:, 0] >= shortest]
