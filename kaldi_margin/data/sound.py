"""The one reader of sound files, whichever command meets them."""

import contextlib
import io
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin.base.errors import InputError, Skip
from kaldi_margin.base.files import open_input
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.kaldi.stream import MAX_OBJECT_BYTES, Stream

log = logging.getLogger(__name__)

_HEAD = 4096  # bytes, within which a header lies
_BLOCK = 1 << 20  # samples
_UNKNOWN_LENGTH = 2**62  # libsndfile gives more than this where the header has none.
_PLACEHOLDER = 0x7FFF0000  # A writer to a pipe puts at least this as the size of a WAV's data.
_WHOLE = 0.99  # of the audio that a header promises
_SHORT_CHUNK = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.M)
_KALDIIO_MARK = b"AUDIO"


class UnreadableSound(Exception):
    """The message is the cause, without the file's name."""


class Sound:
    """An open recording."""

    def __init__(self, source: Path | bytes) -> None:
        import soundfile

        self._head = source[:_HEAD] if isinstance(source, bytes) else _head_of(source)
        self._samples: Array | None = None
        if _data_size_at(self._head) or isinstance(source, bytes):
            source = _with_sizes(source if isinstance(source, bytes) else source.read_bytes())
        with self._explaining():
            self._file = file = soundfile.SoundFile(
                io.BytesIO(source) if isinstance(source, bytes) else bytes(source)
            )
            self.rate: int = file.samplerate
            self.channels: int = file.channels
            self.length: int = file.frames
            self._share = _share_present(file, self._head)
            if not file.seekable() or file.frames > _UNKNOWN_LENGTH:
                self._samples = _read_through(file)
                self.length = len(self._samples)

    def close(self) -> None:
        self._file.close()

    def check_whole(self, name: object) -> None:
        """Raise Skip if the file ends before its header says, as after a broken copy."""
        if self._share < _WHOLE:
            share = f"it has {self._share:.0%} of the audio that its header promises"
            raise Skip(f"a sound file that is cut short: {name}: {share}")

    def read(self, first: int, last: int) -> Array:
        """[samples, channels], from -1 to 1."""
        if self._samples is not None:
            return self._samples[first:last]
        with self._explaining():
            self._file.seek(first)
            samples = self._file.read(last - first, dtype="float32", always_2d=True)
        if len(samples) < _WHOLE * (last - first) and self._file.format != "MP3":
            raise UnreadableSound("it ends before the length that its header gives")
        return samples

    def read_mixed(self, first: int, last: int) -> Array:
        """[samples]: the mean of the channels, which are never all in memory at once."""
        if self._file.format == "MP3":  # Its length is only an estimate, and seeking is not exact.
            return self.read(first, last).mean(axis=1)
        mixed = np.zeros(last - first, np.float32)
        for start in range(first, last, _BLOCK):
            block = self.read(start, min(start + _BLOCK, last)).mean(axis=1)
            mixed[start - first :][: len(block)] = block
        return mixed

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        import soundfile

        try:
            yield
        except (soundfile.SoundFileError, MemoryError, ValueError) as error:
            raise UnreadableSound(_cause(self._head, error)) from error


def _head_of(path: Path) -> bytes:
    with open_input(path) as file:
        return file.read(_HEAD)


def _cause(head: bytes, error: Exception) -> str:
    """What is wrong with a file that begins with `head`, and what to do."""
    if not head:
        return "it is empty"
    if head.startswith(b"NIST_1A") and b"shorten" in head:
        return "it is SPHERE compressed by shorten; convert it with sph2pipe -f wav"
    if head[4:8] == b"ftyp" or head.startswith((b"\x1aE\xdf\xa3", b"0&\xb2u", b"#!AMR")):
        return "it is MP4, WebM, WMA or AMR; convert it with ffmpeg -i FILE FILE.wav"
    if head.startswith(b"version https://git-lfs"):
        return "it is a pointer of Git LFS; fetch the audio with git lfs pull"
    if head.startswith(b"fLaC"):
        return "it is a FLAC file that is truncated or damaged"
    said = str(getattr(error, "error_string", error)).rstrip(".")
    return f"it is not WAV, FLAC, Ogg, MP3 or SPHERE, or it is damaged ({said})"


def _share_present(file: Any, head: bytes) -> float:
    if chunk := _SHORT_CHUNK.search(file.extra_info):
        promised, present = map(int, chunk.groups())
        return present / promised if 0 < promised < _PLACEHOLDER else 1.0
    if head.startswith(b"NIST_1A") and (count := re.search(rb"sample_count -i (\d+)", head)):
        # Some corpora count the samples of both channels together.
        return float(file.frames * file.channels / max(int(count[1]), 1))
    return 1.0


def _read_through(file: Any) -> Array:
    """All samples of a file in which one cannot seek, such as GSM or streamed FLAC."""
    file.seekable = lambda: False  # Or soundfile would seek after each read.
    blocks = [file.read(_BLOCK, dtype="float32", always_2d=True)]
    while len(blocks[-1]) == _BLOCK:
        blocks.append(file.read(_BLOCK, dtype="float32", always_2d=True))
    return np.concatenate(blocks)


def _data_size_at(data: bytes) -> int | None:
    """Where a WAV has 0 as the size of its data, as a writer that cannot go back leaves it."""
    at = data.find(b"data\0\0\0\0", 12, _HEAD)
    return at + 4 if data.startswith(b"RIFF") and at > 0 else None


def _with_sizes(data: bytes) -> bytes:
    if (at := _data_size_at(data)) is None:
        return data
    sizes = [min(len(data) - start, 2**32 - 1).to_bytes(4, "little") for start in (8, at + 4)]
    return b"".join([b"RIFF", sizes[0], data[8:at], sizes[1], data[at + 4 :]])


def take_sound(stream: Stream, *, is_in_archive: bool) -> bytes:
    """The bytes of the sound file that comes next: from a pipe, or Kaldi's or kaldiio's archive."""
    if stream.peek(len(_KALDIIO_MARK)) == _KALDIIO_MARK:
        stream.take(len(_KALDIIO_MARK))
        return stream.take(int.from_bytes(stream.take(stream.take(1)[0]), "little"))
    size, head = MAX_OBJECT_BYTES, stream.peek(8)
    if is_in_archive and head.startswith(b"RIFF"):
        size = min(8 + (int.from_bytes(head[4:], "little") or size), size)
    return stream.peek(size)


def read_audio(path: PathLike) -> tuple[Array, int]:
    """A file's samples in [-1, 1], with its channels mixed, and their rate."""
    try:
        with open_input(path) as file:  # It may be a pipe, which can be read only once.
            source = Path(path) if file.seekable() else file.read()
        with contextlib.closing(Sound(source)) as sound:
            try:
                sound.check_whole(path)
            except Skip as skip:
                log.warning("This is %s", skip)
            return sound.read_mixed(0, sound.length), sound.rate
    except UnreadableSound as error:
        raise InputError(f"{path}: cannot read it as audio: {error}") from error


def resample(samples: Array, rate: int, wanted: int) -> Array:
    if rate == wanted or len(samples) == 0:
        return samples
    from scipy.signal import resample_poly

    return resample_poly(samples, wanted, rate)
