"""WAV, FLAC, SPHERE and the like, in which libsndfile finds any sample at once."""

import contextlib
import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.data.readers.interface import (
    BLOCK,
    PLACEHOLDER,
    WHOLE,
    Faults,
    Sound,
    Source,
    UnreadableSound,
    check_size,
)

_UNKNOWN_LENGTH = 2**62  # libsndfile gives more than this where the header has none.
_SHORT_CHUNK = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.M)


class PlainSound(Sound):
    def __init__(self, source: Source, head: bytes, size: int) -> None:
        """`head` is how the file begins, and `size` its number of bytes."""
        import soundfile

        self._samples: Array | None = None
        if at := _data_size_at(head):
            source = _with_sizes(source if isinstance(source, bytes) else source.read_bytes(), at)
        with _explaining(), contextlib.ExitStack() as failing:
            self._file = file = soundfile.SoundFile(
                io.BytesIO(source) if isinstance(source, bytes) else bytes(source)
            )
            failing.callback(file.close)
            if file.subtype.startswith("MPEG"):  # libsndfile only guesses where that ends.
                raise UnreadableSound("its MP3 frames cannot be decoded")
            self.rate, self._length = file.samplerate, file.frames
            self._faults = Faults(_share_present(file, head))
            if not file.seekable() or file.frames > _UNKNOWN_LENGTH:
                self._samples = _read_through(file, size)
                self._length = len(self._samples)
            check_size(self._length * file.channels, size)
            failing.pop_all()

    @property
    def length(self) -> int:
        return self._length

    @property
    def faults(self) -> Faults:
        return self._faults

    def close(self) -> None:
        self._file.close()

    def read(self, first: int, last: int) -> Array:
        if self._samples is not None:
            return self._samples[first:last]
        with _explaining():
            self._file.seek(first)
            samples = self._file.read(last - first, dtype="float32", always_2d=True)
        if len(samples) < WHOLE * (last - first):
            raise UnreadableSound("it ends before the length that its header gives")
        return samples


@contextlib.contextmanager
def _explaining() -> Iterator[None]:
    import soundfile

    try:
        yield
    except (soundfile.SoundFileError, MemoryError, TypeError, ValueError) as error:
        said = str(getattr(error, "error_string", error)).rstrip(".")
        raise UnreadableSound(f"it is truncated or damaged ({said})") from error


def _share_present(file: Any, head: bytes) -> float:
    if chunk := _SHORT_CHUNK.search(file.extra_info):
        promised, present = map(int, chunk.groups())
        return present / promised if 0 < promised < PLACEHOLDER else 1.0
    if head.startswith(b"NIST_1A") and (count := re.search(rb"sample_count -i (\d+)", head)):
        # Some corpora count the samples of both channels together.
        return float(file.frames * file.channels / max(int(count[1]), 1))
    return 1.0


def _read_through(file: Any, size: int) -> Array:
    """All samples of a file in which one cannot seek, such as GSM or streamed FLAC."""
    file.seekable = lambda: False  # Or soundfile would seek after each read.
    blocks = [file.read(BLOCK, dtype="float32", always_2d=True)]
    while len(blocks[-1]) == BLOCK:
        check_size(len(blocks) * blocks[0].size, size)
        blocks.append(file.read(BLOCK, dtype="float32", always_2d=True))
    return np.concatenate(blocks)


def _data_size_at(head: bytes) -> int | None:
    """Where a WAV has 0 as the size of its data, as a writer that cannot go back leaves it."""
    at = head.find(b"data\0\0\0\0", 12, 4096)
    return at + 4 if head.startswith(b"RIFF") and at > 0 else None


def _with_sizes(data: bytes, at: int) -> bytes:
    sizes = [min(len(data) - start, 2**32 - 1).to_bytes(4, "little") for start in (8, at + 4)]
    return b"".join([b"RIFF", sizes[0], data[8:at], sizes[1], data[at + 4 :]])
