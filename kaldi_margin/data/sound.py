"""The one reader of sound files, whichever command meets them."""

import contextlib
import io
import logging
from pathlib import Path

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.readers.compressed import CompressedSound
from kaldi_margin.data.readers.framing import after_tags, kind_of
from kaldi_margin.data.readers.interface import (
    HEAD,
    Sound,
    Source,
    UnreadableSound,
    open_source,
    resample,
)
from kaldi_margin.data.readers.plain import PlainSound
from kaldi_margin.formats.stream import MAX_OBJECT_BYTES, Stream

__all__ = [
    "Sound",
    "UnreadableSound",
    "measure",
    "open_sound",
    "read_audio",
    "resample",
    "take_sound",
]

log = logging.getLogger(__name__)

_KALDIIO_MARK = b"AUDIO"


def open_sound(source: Source) -> contextlib.closing[Sound]:
    """A file's content decides how it is read, and its name does not."""
    with open_source(source) as file:
        if not file.seekable():  # A pipe can be read only once.
            return open_sound(file.read())
        size = file.seek(0, io.SEEK_END)
        is_tagged, head = after_tags(file), file.read(HEAD)
    if not size:
        raise UnreadableSound("it is empty")
    if head.startswith(b"NIST_1A") and b"embedded-shorten" in head:
        raise UnreadableSound("it is SPHERE compressed by shorten; convert it with sph2pipe -f wav")
    if head.startswith(b"version https://git-lfs"):
        raise UnreadableSound("it is a pointer of Git LFS; fetch the audio with git lfs pull")
    if head.startswith((b"fLaC", b"NIST_1A")):
        return contextlib.closing(PlainSound(source, head, size))
    if not (is_tagged or kind_of(head)):
        with contextlib.suppress(UnreadableSound):
            return contextlib.closing(PlainSound(source, head, size))
    return contextlib.closing(CompressedSound(source))


def measure(path: Path) -> tuple[float, int] | None:
    """A recording's seconds and its sample rate. None if it cannot be read."""
    with contextlib.suppress(UnreadableSound, InputError), open_sound(path) as sound:
        return sound.duration, sound.rate
    return None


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
        with open_sound(Path(path)) as sound:
            try:
                sound.check(path)
            except Skip as skip:
                log.warning("This is %s", skip)
            return sound.read_mixed(0, sound.length), sound.rate
    except UnreadableSound as error:
        raise InputError(f"{path}: cannot read it as audio: {error}") from error
