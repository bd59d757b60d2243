"""The audio of a Kaldi data directory: `wav.scp` and `segments`."""

import functools
import io
import logging
import math
import os
from pathlib import Path
from typing import NamedTuple

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import open_input
from kaldi_margin.base.text import Line, read_keyed
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.kaldi.stream import MAX_OBJECT_BYTES, open_stream
from kaldi_margin.kaldi.tables import Script

log = logging.getLogger(__name__)

_MAX_OVERSHOOT = 0.5  # seconds by which a segment may outlast its recording, as in Kaldi


class Segment(NamedTuple):
    recording: str
    start: float = 0.0
    end: float = -1.0  # -1 is the end of the recording
    channel: int = 0


class Audio:
    def __init__(self, directory: Path) -> None:
        self.script = Script(directory / "wav.scp")
        self.segments = {key: Segment(key) for key in self.script.lines}
        if (directory / "segments").exists():
            lines = read_keyed(directory / "segments")
            self.segments = {key: self._segment(line) for key, line in lines.items()}
        self._piped = functools.lru_cache(maxsize=4)(self._run)
        self._warned = False

    def _segment(self, line: Line) -> Segment:
        try:
            recording, start, end, *channel = line.text.split()
            segment = Segment(recording, float(start), float(end), *map(int, channel))
        except (ValueError, TypeError):
            raise line.error("expected: utterance recording start end [channel]") from None
        if recording not in self.script.lines:
            raise line.error(f"recording {recording} is not in {self.script.path}")
        stop = 1e9 if segment.end == -1 else segment.end
        if not 0 <= segment.start < stop < math.inf or segment.channel < 0:
            raise line.error(f"{start} to {end} is not a span of time in a channel")
        return segment

    @staticmethod
    def _run(source: str, offset: int) -> bytes:
        with open_stream(source, offset) as stream:
            return bytes(stream.window(MAX_OBJECT_BYTES))

    def describe(self, key: str) -> str:
        line = self.script.lines[self.segments[key].recording]
        return f"{line.path}, line {line.number}: {key}"

    def load(self, key: str) -> tuple[Array, int]:
        """An utterance's samples in [-1, 1], and their rate."""
        import soundfile

        recording, start, end, channel = self.segments[key]
        source, offset, _ = self.script.location(recording)
        direct = isinstance(source, Path) and not offset
        try:
            with soundfile.SoundFile(
                source if direct else io.BytesIO(self._piped(os.fspath(source), offset))
            ) as file:
                rate, length = file.samplerate, file.frames
                if start * rate > length or end > length / rate + _MAX_OVERSHOOT:
                    raise InputError(
                        f"{self.describe(key)}: the segment from {start:g} to {end:g} s lies "
                        f"outside the recording of {length / rate:.2f} s"
                    )
                file.seek(first := int(start * rate))
                count = min(int(end * rate), length) - first if end >= 0 else -1
                samples = file.read(count, dtype="float32", always_2d=True)
        except (soundfile.SoundFileError, MemoryError, ValueError) as error:
            cause = getattr(error, "error_string", error)
            raise InputError(
                f"{self.describe(key)}: cannot read {source} as WAV, FLAC or SPHERE: {cause} "
                "(shorten-compressed SPHERE needs a pipe: sph2pipe -f wav FILE |)"
            ) from error
        if channel >= samples.shape[1]:
            raise InputError(f"{self.describe(key)}: {source} has no channel {channel}")
        if samples.shape[1] > 1 and channel == 0 and not self._warned:
            self._warned = True
            log.warning("%s has several channels; as in Kaldi, the first is used", source)
        return samples[:, channel], rate


def read_audio(path: PathLike) -> tuple[Array, int]:
    """A file's samples in [-1, 1], with its channels mixed, and their rate."""
    import soundfile

    with open_input(path) as file:
        try:
            samples, rate = soundfile.read(file, dtype="float32", always_2d=True)
        except (soundfile.SoundFileError, MemoryError, ValueError) as error:
            cause = getattr(error, "error_string", error)
            raise InputError(f"{path}: cannot read it as audio: {cause}") from error
    return samples.mean(axis=1), rate


def resample(samples: Array, rate: int, wanted: int) -> Array:
    if rate == wanted or len(samples) == 0:
        return samples
    from scipy.signal import resample_poly

    return resample_poly(samples, wanted, rate)
