"""Finding the channel of each speaker, in a recording that gave each a microphone."""

import contextlib
import logging
from collections.abc import Sequence

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array
from kaldi_margin.data.collections.clips import Clip
from kaldi_margin.data.sound import Sound, UnreadableSound, open_sound

log = logging.getLogger(__name__)

_STEP, _BLOCK = 0.05, 400  # seconds that have one level, and how many of those are read at once
_LEAST_ALONE = 10  # steps in which a speaker is the only one
_LEAD = 4.0  # dB, by which a channel must favour its own speakers over the others
_RANGE, _ALIKE = 3.0, 0.8  # The levels of hiss span fewer dB. Those of one voice correlate.


def with_channels(clips: Sequence[Clip]) -> list[Clip]:
    """The clips of one recording. If its channels do not part the speakers, they stay mixed."""
    speakers = list(dict.fromkeys(clip.speaker for clip in clips))
    levels = None
    # A file that cannot be read is reported when its features are made.
    if len(speakers) > 1:
        with contextlib.suppress(UnreadableSound, InputError), open_sound(clips[0].file) as sound:
            levels = _levels(sound)
    if levels is None:
        return list(clips)
    speaks = np.zeros((len(speakers), len(levels)), bool)
    for clip in clips:
        end = round(clip.end / _STEP) if clip.end >= 0 else None
        speaks[speakers.index(clip.speaker), max(round(clip.start / _STEP), 0) : end] = True
    alone = speaks & (speaks.sum(axis=0) == 1)
    if (is_heard := alone.sum(axis=1) >= _LEAST_ALONE).sum() > 1:
        channels = np.full(len(speakers), -1)
        channels[is_heard] = _favoured(np.array([levels[own].mean(0) for own in alone[is_heard]]))
    elif len(speakers) == levels.shape[1] and _are_other_voices(levels):
        channels = np.arange(len(speakers))
        log.warning(
            "%s: %s never speak alone, so they are taken to be on the channels in that order",
            *(clips[0].file, " and ".join(speakers)),
        )
    else:
        return list(clips)
    return [clip._replace(channel=int(channels[speakers.index(clip.speaker)])) for clip in clips]


def _levels(sound: Sound) -> Array | None:
    """The power at each step, [steps, channels], unless there is only one channel."""
    step = max(round(_STEP * sound.rate), 1)
    if sound.length < step or sound.read(0, 1).shape[1] < 2:
        return None
    parts = []
    for first in range(0, sound.length - step + 1, _BLOCK * step):
        samples = sound.read(first, min(first + _BLOCK * step, sound.length))
        whole = samples[: len(samples) // step * step].reshape(-1, step, samples.shape[1])
        parts.append(np.nan_to_num(whole, posinf=0, neginf=0).var(axis=1))
    return np.concatenate(parts) + 1e-10


def _favoured(powers: Array) -> Array:
    """From each speaker's power on each channel, their channel or else -1.

    Neither a loud voice nor a channel's gain may decide, so both are taken out first.
    """
    decibels = 10 * np.log10(powers)
    decibels -= decibels.mean(axis=1, keepdims=True)
    decibels -= (decibels.max(axis=0) + decibels.min(axis=0)) / 2
    best = decibels.argmax(axis=1)
    # A channel that nobody speaks into only seems to favour the quietest voice.
    is_alive = powers.max(axis=0) > 1e-3 * powers.max()
    is_clear = (2 * decibels.max(axis=1) >= _LEAD) & is_alive[best]
    return np.where(is_clear & (len(set(best[is_clear])) > 1), best, -1)


def _are_other_voices(powers: Array) -> bool:
    decibels = 10 * np.log10(powers)
    if (np.ptp(np.quantile(decibels, [0.05, 0.95], axis=0), axis=0) < _RANGE).any():
        return False
    return bool(np.triu(np.corrcoef(decibels.T), 1).max() < _ALIKE)
