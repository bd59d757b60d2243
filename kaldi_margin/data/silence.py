"""Digital silence: stretches of equal samples, as editors and padding leave them.

No microphone makes it. Its features lie far from all others, and would move a speaker's mean.
"""

import kaldi_native_fbank as knf
import numpy as np

from kaldi_margin.base.types import Array


def cmvn_statistics(features: Array) -> Array:
    """Kaldi's statistics, [2, dim + 1], without the frames of digital silence.

    Those are known by being equal to a neighbour, and by having no spectral shape.
    """
    repeats = (features[1:] == features[:-1]).all(axis=1)
    is_repeated = np.r_[repeats, False] | np.r_[False, repeats]
    is_flat = (np.abs(features[:, 1:]) < 0.01).all(axis=1) & (features[:, 0] < -1)
    heard = features[~(is_repeated & is_flat)]
    return np.asarray(knf.compute_cmvn_stats(heard if len(heard) else features))


def silent_stretches(samples: Array, shortest: int) -> Array:
    """[stretches, 2]: the start and end of each run of at least `shortest` equal samples."""
    is_same = np.r_[False, samples[1:] == samples[:-1], False]
    runs = np.flatnonzero(is_same[1:] != is_same[:-1]).reshape(-1, 2) + np.array([0, 1])
    return runs[runs[:, 1] - runs[:, 0] >= shortest]
