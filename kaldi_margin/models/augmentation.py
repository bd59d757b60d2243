"""Changing an utterance a little each time that a network sees it."""

import math

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.training.noise import held_noise

# At a strength of 1:
_TEMPO = 0.15  # the most that its log changes
_MIXING = 0.25  # how much of the other dimensions a random linear map adds to each
_NOISE, _HOLD = 0.25, 10  # in standard deviations; the frames for which it stays the same
_MASKED, _LONGEST_MASK = 0.08, 11  # a share of the time; frames


def augment(
    inputs: Array,
    mean: Array,
    deviation: Array,
    strength: float,
    tempo: float,
    stride: int,
    random: np.random.Generator,
    *,
    is_spectral: bool,
) -> tuple[Array, Array]:
    """New inputs, [new frames, dim], and for each old frame the nearest new one, [frames].

    The utterance gets a `tempo` from -1 to 1, a random linear map as of another speaker, noise, and
    masks. It also starts anywhere within the network's `stride`. An encoder's vectors are not
    spectral, and get only the tempo and the masks. `mean` and `deviation` are the data's, [dim].
    """
    frames, dim = inputs.shape
    if not strength:
        return inputs, np.arange(frames)
    step = math.exp(strength * tempo * _TEMPO)
    start = min(random.uniform(0, stride - 1), frames - 1)
    times = np.arange(start, frames - 0.5, step)
    nearest = np.rint((np.arange(frames) - start) / step).astype(int).clip(0, len(times) - 1)
    if is_spectral:
        before, beyond = times.astype(int), (times % 1)[:, None].astype(np.float32)
        after = np.minimum(before + 1, frames - 1)
        scaled = ((1 - beyond) * inputs[before] + beyond * inputs[after] - mean) / deviation
        mixing = random.standard_normal((dim, dim), np.float32)
        scaled += scaled @ (strength * _MIXING / math.sqrt(dim) * mixing)
        scaled += strength * _NOISE * held_noise(random, scaled.shape, _HOLD)
        changed = scaled * deviation + mean
    else:
        changed = inputs[np.rint(times).astype(int)]
    longest = _LONGEST_MASK if is_spectral else _LONGEST_MASK // 2
    for _ in range(random.poisson(strength * _MASKED * len(times) * 2 / (1 + longest))):
        first = random.integers(len(times))
        changed[first : first + random.integers(1, longest + 1)] = mean
    return changed, nearest
