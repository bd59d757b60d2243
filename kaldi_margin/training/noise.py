"""Noise for the features of training, which keeps a model from learning them by heart."""

import numpy as np

from kaldi_margin._util.types import Array


def held_noise(random: np.random.Generator, shape: tuple[int, ...], hold: int) -> Array:
    """Normal noise, [frames, dim]. It is the sum of one draw for the whole utterance, as of another
    speaker, and one for each `hold` frames."""
    frames, dim = shape
    draws = random.standard_normal(((frames + 2 * hold - 2) // hold + 1, dim), np.float32)
    return (draws[0] + draws[1:]).repeat(hold, axis=0)[random.integers(hold) :][:frames]
