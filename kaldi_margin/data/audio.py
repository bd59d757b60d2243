"""The audio of a Kaldi data directory: `wav.scp` and `segments`."""

import contextlib
import functools
import io
import logging
import os
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_margin.base.errors import InputError, Skip
from kaldi_margin.base.files import open_input
from kaldi_margin.base.pipes import check_pipes_allowed
from kaldi_margin.base.text import Line, read_keyed
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.kaldi.stream import MAX_OBJECT_BYTES, open_stream
from kaldi_margin.kaldi.tables import Location, Script

log = logging.getLogger(__name__)

# As in Kaldi, in seconds: by how much a segment may outlast its recording, and its least length.
_MAX_OVERSHOOT, _MIN_SEGMENT = 0.5, 0.1


class Segment(NamedTuple):
    recording: str
    start: float = 0.0
    end: float = -1.0  # -1 is the end of the recording
    channel: int = -1  # -1 is the first, with a warning if there are more


class Audio:
    def __init__(self, directory: Path) -> None:
        self.script = Script(directory / "wav.scp")
        self.segments = {key: Segment(key) for key in self.script.lines}
        self.has_segments = (directory / "segments").exists()
        if self.has_segments:
            lines = read_keyed(directory / "segments")
            self.segments = {key: self._segment(line) for key, line in lines.items()}
        self._piped = functools.lru_cache(maxsize=4)(self._run)
        self._warned = False

    @staticmethod
    def _segment(line: Line) -> Segment:
        try:
            recording, start, end, *channel = line.text.split()
            return Segment(recording, float(start), float(end), *map(int, channel))
        except (ValueError, TypeError):
            raise line.error("expected: utterance recording start end [channel]") from None

    @staticmethod
    def _run(source: str, offset: int) -> bytes:
        with open_stream(source, offset) as stream:
            return bytes(stream.window(MAX_OBJECT_BYTES))

    def sources(self) -> dict[str, Location]:
        """Of the recordings that exist."""
        found = {}
        for recording in self.script.lines:
            with contextlib.suppress(InputError):
                found[recording] = self.script.location(recording)
        return found

    def _open(self, recording: str) -> Any:
        import soundfile

        if recording not in self.script.lines:
            raise Skip(f"a recording that is not in {self.script.path}")
        line = self.script.lines[recording]
        if line.text.endswith("|"):
            check_pipes_allowed(line.text)
        try:
            source, offset, _ = self.script.location(recording)
            if (
                isinstance(source, Path)
                and not offset
                and (file := soundfile.SoundFile(source)).frames
            ):
                return file
            return soundfile.SoundFile(_streamed(self._piped(os.fspath(source), offset)))
        except InputError as error:
            raise Skip(f"audio that cannot be read: {error}") from error

    def load(self, key: str, channel: int = -1) -> tuple[Array, int]:
        """An utterance's samples in [-1, 1], and their rate. It skips what Kaldi skips."""
        import soundfile

        recording, start, end, own_channel = self.segments[key]
        try:
            with self._open(recording) as file:
                rate, length = file.samplerate, file.frames
                first, last = self._span(start, end, rate, length)
                file.seek(first)
                samples = file.read(last - first, dtype="float32", always_2d=True)
        except (soundfile.SoundFileError, MemoryError, ValueError) as error:
            cause = f"cannot read {self.script.lines[recording].text} as WAV, FLAC or SPHERE"
            cause += f": {getattr(error, 'error_string', error)}"
            cause += " (shorten-compressed SPHERE needs a pipe: sph2pipe -f wav FILE |)"
            raise Skip(f"unusable audio: {self.script.lines[recording].error(cause)}") from error
        channel = channel if own_channel < 0 else own_channel
        if channel >= samples.shape[1]:
            raise Skip(f"no channel {channel} in its recording")
        if samples.shape[1] > 1 and channel < 0 and not self._warned:
            self._warned = True
            log.warning("%s has several channels; as in Kaldi, the first is used", recording)
        return samples[:, max(channel, 0)], rate

    def _span(self, start: float, end: float, rate: int, length: int) -> tuple[int, int]:
        if not self.has_segments:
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


def _streamed(data: bytes) -> io.BytesIO:
    """A writer that cannot go back leaves a WAV's sizes at 0. Its data then runs to the end."""
    at = data.find(b"data\0\0\0\0", 12, 4096) + 4
    if data.startswith(b"RIFF") and at > 4:
        sizes = [min(len(data) - start, 2**32 - 1).to_bytes(4, "little") for start in (8, at + 4)]
        data = b"".join([b"RIFF", sizes[0], data[8:at], sizes[1], data[at + 4 :]])
    return io.BytesIO(data)


def read_audio(path: PathLike) -> tuple[Array, int]:
    """A file's samples in [-1, 1], with its channels mixed, and their rate."""
    import soundfile

    with open_input(path) as file:
        try:
            samples, rate = soundfile.read(_streamed(file.read()), dtype="float32", always_2d=True)
        except (soundfile.SoundFileError, MemoryError, ValueError) as error:
            cause = getattr(error, "error_string", error)
            raise InputError(f"{path}: cannot read it as audio: {cause}") from error
    return samples.mean(axis=1), rate


def resample(samples: Array, rate: int, wanted: int) -> Array:
    if rate == wanted or len(samples) == 0:
        return samples
    from scipy.signal import resample_poly

    return resample_poly(samples, wanted, rate)
