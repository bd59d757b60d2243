"""An open recording, whichever library reads it."""

import io
import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

import numpy as np

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.files import open_input
from kaldi_margin._util.types import Array

log = logging.getLogger(__name__)

Source = Path | bytes
HEAD = 1 << 13  # bytes, within which a header or the first three frames lie
BLOCK = 1 << 20  # samples
WHOLE = 0.99  # of the audio that is asked for
PLACEHOLDER = 0x7FFF0000  # A writer to a pipe puts at least this as the size of a WAV's data.
# Opus at 6 kbit/s has 64 samples to a byte. Only digital silence has many more.
_SAMPLES_PER_BYTE, _SAMPLES_IN_ANY_FILE = 128, 1 << 27
_OPPOSED = -0.3  # the correlation of two channels


class UnreadableSound(Exception):
    """The message is the cause, without the file's name."""


@dataclass
class Faults:
    """What a recording lacks. Times are in seconds."""

    share: float = 1.0  # of what its header promises
    holes: list[tuple[float, float]] = field(default_factory=list)  # where silence replaces damage
    doubts: list[str] = field(default_factory=list)  # of what may be as it was recorded
    are_reported: bool = False


def open_source(source: Source) -> BinaryIO:
    return io.BytesIO(source) if isinstance(source, bytes) else open_input(source)


def check_size(samples: float, size: int) -> None:
    """Refuse a file of `size` bytes that has too many samples, in all channels together."""
    if samples > (most := max(_SAMPLES_PER_BYTE * size, _SAMPLES_IN_ANY_FILE)):
        raise UnreadableSound(
            f"it unpacks to over {most:,} samples, which is the limit for a file of {size:,} "
            "bytes; if it is that long, convert it to WAV"
        )


class Sound(ABC):
    """The rate and the duration are cheap to ask for. All else may decode the whole file."""

    rate: int

    @property
    @abstractmethod
    def length(self) -> int:
        """In samples."""

    @property
    def duration(self) -> float:
        return self.length / self.rate

    @property
    @abstractmethod
    def faults(self) -> Faults: ...

    @property
    def joins(self) -> Sequence[int]:
        """The samples at which another recording begins, in a file that was joined of several."""
        return ()

    @abstractmethod
    def read(self, first: int, last: int) -> Array:
        """[samples, channels], from -1 to 1."""

    def close(self) -> None:  # noqa: B027
        """Let go of the file."""

    def check(self, name: object, start: float = 0.0, end: float = -1.0) -> None:
        """Raise Skip if a stretch lacks over 1% of its audio, and warn of any other fault.

        An end of -1 is that of the file.
        """
        faults, duration = self.faults, self.length / self.rate
        is_to_end = not 0 < end <= duration
        if is_to_end and faults.share < WHOLE:
            share = f"it has {faults.share:.0%} of the audio that its header promises"
            raise Skip(f"a sound file that is cut short: {name}: {share}")
        end = duration if is_to_end else end
        met = [(max(a, start), min(b, end)) for a, b in faults.holes if a < end and b > start]
        if met and sum(b - a for a, b in met) > (1 - WHOLE) * (end - start):
            raise Skip(f"a sound file that is damaged: {name}: {_describe(met)}")
        notes = faults.doubts[:3]
        if faults.holes:
            notes.append(f"it is damaged: {_describe(faults.holes)}")
        if is_to_end and faults.share * (duration + 0.25) < duration:
            notes.append(f"it is cut short by {duration / faults.share - duration:.1f} s")
        if notes and not faults.are_reported:
            faults.are_reported = True
            log.warning("%s: %s", name, "; ".join(notes))

    def read_mixed(self, first: int, last: int) -> Array:
        """[samples]: the mean of the channels, with those of opposite polarity turned over."""
        mixed = np.zeros(last - first, np.float32)
        for start, end in pairwise([first, *(at for at in self.joins if first < at < last), last]):
            self._mix(start, mixed[start - first : end - first])
        return mixed

    def _mix(self, first: int, mixed: Array) -> None:
        """The channels are never all in memory at once."""
        blocks = [(at, mixed[at:][:BLOCK]) for at in range(0, len(mixed), BLOCK)]
        scatter = []
        with np.errstate(all="ignore"):  # NaN is refused later, by the file's name.
            for at, into in blocks:
                samples = self.read(first + at, first + at + len(into))
                if samples.shape[1] == 1 or not len(samples):
                    into[: len(samples)] = samples[:, 0]
                    continue
                channels = samples.T.copy()
                # The first is quicker, and rounds as the second does for up to seven channels.
                mean = channels.mean(axis=0) if len(channels) < 8 else samples.mean(axis=1)
                into[: len(mean)] = mean
                channels -= channels.mean(axis=1, keepdims=True)
                scatter.append(np.einsum("at,bt->ab", channels, channels))
            if scatter and (signs := _polarities(np.sum(scatter, axis=0))).min() < 0:
                for at, into in blocks:
                    samples = self.read(first + at, first + at + len(into))
                    into[: len(samples)] = (samples * signs).mean(axis=1)


def _polarities(scatter: Array) -> Array:
    """[channels] of 1 or -1. Each is set by the earlier channel that is most like it."""
    scale = np.sqrt(np.diag(scatter))
    correlations = np.nan_to_num(scatter / np.outer(scale, scale))
    signs = np.ones(len(scatter), np.float32)
    for channel in range(1, len(signs)):
        agreements = correlations[channel, :channel] * signs[:channel]
        if agreements[np.abs(agreements).argmax()] < _OPPOSED:
            signs[channel] = -1
    return signs


def _describe(holes: Sequence[tuple[float, float]]) -> str:
    return f"about {sum(b - a for a, b in holes):.2f} s are lost, first at {holes[0][0]:.2f} s"


def resample(samples: Array, rate: int, wanted: int) -> Array:
    """Along the first axis."""
    if rate == wanted or len(samples) == 0:
        return samples
    from scipy.signal import resample_poly

    return resample_poly(samples, wanted, rate)
