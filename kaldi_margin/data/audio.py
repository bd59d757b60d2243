"""The audio of a Kaldi data directory: `wav.scp` and `segments`."""

import contextlib
import functools
import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.ledger import digested_as
from kaldi_margin._util.pipes import PipeRefused, check_pipes_allowed
from kaldi_margin._util.text import Line, read_keyed
from kaldi_margin._util.types import Array
from kaldi_margin.data.readers.interface import Sound, UnreadableSound
from kaldi_margin.data.sound import open_sound, take_sound
from kaldi_margin.formats.stream import open_stream
from kaldi_margin.formats.tables import Location, Script

log = logging.getLogger(__name__)

# As in Kaldi, in seconds: by how much a segment may outlast its recording, and its least length.
_MAX_OVERSHOOT, _MIN_SEGMENT = 0.5, 0.1
# How many recordings are asked for their sample rate. A command must be run for it.
_SAMPLED_FILES, _SAMPLED_COMMANDS = 200, 8


@digested_as("Segment")
class Segment(NamedTuple):
    recording: str
    start: float = 0.0
    end: float = -1.0  # -1 is the end of the recording
    channel: int = -1  # -1 is the first, with a warning if there are more


class Recordings(ABC):
    """Utterances as stretches of sound files."""

    segments: Mapping[str, Segment]  # by utterance
    mixes_channels = False  # Or else, as in Kaldi, the first of several is taken.
    _has_warned = False

    @abstractmethod
    def _source(self, recording: str) -> Path | bytes:
        """Its sound file. Raises Skip or InputError if that cannot be had."""

    @abstractmethod
    def _origin(self, recording: str) -> str:
        """What messages call it."""

    @functools.cached_property
    def _durations(self) -> dict[str, float]:
        """Of the recordings that have been measured."""
        return {}

    @contextlib.contextmanager
    def _open(self, recording: str) -> Iterator[Sound]:
        try:
            with open_sound(source := self._source(recording)) as sound:
                if isinstance(source, bytes) and recording not in self._durations:
                    self._durations[recording] = sound.duration  # It may take a command to get.
                yield sound
        except PipeRefused:
            raise
        except InputError as error:
            raise Skip(f"audio that cannot be read: {error}") from error
        except UnreadableSound as error:
            raise Skip(f"unusable audio: {self._origin(recording)}: {error}") from error

    def sample_rates(self, most: int = _SAMPLED_FILES) -> list[int]:
        """Those of up to `most` recordings, evenly spread, or else of the first that opens."""
        recordings = list(dict.fromkeys(segment.recording for segment in self.segments.values()))
        # An odd step meets both kinds where two alternate.
        sample, rates = recordings[:: (len(recordings) // most) | 1], list[int]()
        for at, recording in enumerate([*sample, *recordings]):
            if rates and at >= len(sample):
                break
            with contextlib.suppress(Skip), self._open(recording) as sound:
                rates.append(sound.rate)
        return rates

    def locate(self, key: str) -> tuple[str, float, float]:
        """An utterance's recording, its start there, and the recording's length or else 0."""
        recording, start, *_ = self.segments.get(key, Segment(key))
        if recording not in self._durations:
            with contextlib.suppress(Skip), self._open(recording) as sound:
                self._durations[recording] = sound.duration
        return recording, start, self._durations.get(recording, 0.0)

    def load(self, key: str, channel: int = -1) -> tuple[Array, int]:
        """An utterance's samples in [-1, 1], and their rate. It skips what Kaldi skips."""
        recording, start, end, own_channel = self.segments[key]
        channel = channel if own_channel < 0 else own_channel
        with self._open(recording) as sound:
            sound.check(self._origin(recording), start, end)
            span = _span(start, end, sound.rate, sound.length)
            if channel < 0 and self.mixes_channels:
                return sound.read_mixed(*span), sound.rate
            samples = sound.read(*span)
        if channel >= samples.shape[1]:
            raise Skip(f"no channel {channel} in its recording")
        if samples.shape[1] > 1 and channel < 0 and not self._has_warned:
            self._has_warned = True
            log.warning("%s has several channels; as in Kaldi, the first is used", recording)
        return samples[:, max(channel, 0)], sound.rate


def _span(start: float, end: float, rate: int, length: int) -> tuple[int, int]:
    """A segment's range of samples, in a recording of `length` samples."""
    if (start, end) == (0, -1):
        return 0, length
    duration = length / rate
    if not (start >= 0 and (end == -1 or end > start)):
        raise Skip("a segment that is no span of time")
    if start > duration or end > duration + _MAX_OVERSHOOT:
        raise Skip("a segment that lies outside its recording")
    end = duration if end == -1 else min(end, duration)
    if end - start < _MIN_SEGMENT:
        raise Skip(f"a segment of under {_MIN_SEGMENT} s")
    return int(start * rate + 0.5), min(int(end * rate + 0.5), length)


class ListedRecordings(Recordings):
    """Those of a data directory."""

    def __init__(self, directory: Path) -> None:
        self.script = Script(directory / "wav.scp")
        self.segments = {key: Segment(key) for key in self.script.lines}
        if (directory / "segments").exists():
            lines = read_keyed(directory / "segments")
            self.segments = {key: self._segment(line) for key, line in lines.items()}
        self._streamed = functools.lru_cache(maxsize=4)(self._take)

    @staticmethod
    def _segment(line: Line) -> Segment:
        try:
            recording, start, end, *channel = line.text.split()
            return Segment(recording, float(start), float(end), *map(int, channel))
        except (ValueError, TypeError):
            raise line.error("expected: utterance recording start end [channel]") from None

    @staticmethod
    def _take(source: str, offset: int) -> bytes:
        with open_stream(source, offset) as stream:
            return take_sound(stream, is_in_archive=offset > 0)

    def sources(self) -> dict[str, Location]:
        """Of the recordings that exist."""
        found = {}
        for recording in self.script.lines:
            with contextlib.suppress(InputError):
                found[recording] = self.script.location(recording)
        return found

    def sample_rates(self, most: int = _SAMPLED_FILES) -> list[int]:
        has_commands = any(line.text.endswith("|") for line in self.script.lines.values())
        return super().sample_rates(_SAMPLED_COMMANDS if has_commands else most)

    def _origin(self, recording: str) -> str:
        line = self.script.lines[recording]
        return str(line.error(line.text))

    def _source(self, recording: str) -> Path | bytes:
        if recording not in self.script.lines:
            raise Skip(f"a recording that is not in {self.script.path}")
        if (text := self.script.lines[recording].text).endswith("|"):
            check_pipes_allowed(text)
        source, offset, _ = self.script.location(recording)
        is_file = isinstance(source, Path) and not offset and source.suffix != ".gz"
        return Path(source) if is_file else self._streamed(os.fspath(source), offset)
