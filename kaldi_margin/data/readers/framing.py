"""Where the recordings in a joined MP3, AAC or Ogg file lie, and what is missing of them.

FFmpeg takes such a file for one stream: it keeps the padding at each join, fails at some changes of
format, and passes over damage without a word. So it is given one part at a time.
"""

import functools
import mmap
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from kaldi_margin.data.readers.interface import PLACEHOLDER

Bytes = bytes | mmap.mmap

_ID3 = re.compile(rb"ID3[\x02-\x04]..([\0-\x7f]{4})", re.S)
_SYNC = re.compile(rb"\xff[\xe2-\xe7\xf0-\xff]")
_FRAME_OR_TAG = re.compile(_ID3.pattern + b"|" + _SYNC.pattern, re.S)
_CLOSING_TAG = re.compile(rb"TAG|APETAGEX|LYRICSBEGIN")
_LENGTH_FRAME = re.compile(rb"(?:Xing|Info)\0\0\0(.)(....)|VBRI.{10}(....)", re.S)
# In kbit/s, by layer: for MPEG-1, and for the lower sample rates.
_LOW = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_BIT_RATES = {
    1: (range(32, 449, 32), (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256)),
    2: ((32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384), _LOW),
    3: ((32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320), _LOW),
}
_AAC_RATES = (96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000)
_AAC = 0  # in place of a layer
_PAGE = re.compile(rb"OggS\0([\0-\x07]).{20}(.)", re.S)
_FIRST_PAGE, _LAST_PAGE = 2, 4
_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_ASF_FILE_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")


@dataclass
class Part:
    """Bytes that can be decoded by themselves."""

    start: int
    end: int
    lost: float = 0.0  # the seconds that are missing after it
    breaks_off: bool = False  # It lacks a proper end, though nothing says how much is missing.
    is_damaged: bool = False  # Only decoding can tell where, and how much is lost.
    most: int | None = None  # samples, beyond which there is only padding


class _Frame(NamedTuple):
    size: int
    seconds: float
    kind: tuple[int, int, int]  # the layer, the sample rate and the channels


def after_tags(file: BinaryIO) -> int:
    """Go to where the ID3 tags at the start of a file end."""
    at = file.seek(0)
    while tag := _ID3.match(file.read(10)):
        at = file.seek(at + _tag_size(tag))
    return file.seek(at)


def _tag_size(tag: re.Match[bytes]) -> int:
    return 10 + sum(byte << 7 * place for place, byte in enumerate(tag[1][::-1]))


def kind_of(head: bytes) -> str | None:
    """FFmpeg's name for the format, if these bytes begin an MP3, AAC or Ogg file."""
    if (frame := _frame(head, 0)) and _begins_frames(head, 0):
        return "aac" if frame.kind[0] == _AAC else "mp3"
    return "ogg" if _PAGE.match(head) else None


def share_of_bytes(head: bytes, size: int) -> float:
    """How much is there of an AVI, WAV or WMA file, whose header gives its size."""
    promised = 0
    if head.startswith(b"RIFF") and (stated := int.from_bytes(head[4:8], "little")) < PLACEHOLDER:
        promised = stated
    elif (at := head.find(_ASF_FILE_PROPERTIES)) > 0:
        promised = int.from_bytes(head[at + 40 : at + 48], "little")
    return size / max(promised, size)


def _frame(data: Bytes, at: int) -> _Frame | None:
    if len(header := data[at : at + 7]) < 7 or not _SYNC.match(header):
        return None
    return _mp3_frame(header[:4]) if header[1] & 6 else _aac_frame(header)


def _aac_frame(header: bytes) -> _Frame | None:
    bits = int.from_bytes(header)
    frequency, channels, size = bits >> 34 & 15, bits >> 30 & 7, bits >> 13 & 0x1FFF
    if frequency >= len(_AAC_RATES) or size < len(header):
        return None
    rate = _AAC_RATES[frequency]
    return _Frame(size, 1024 * (1 + (bits & 3)) / rate, (_AAC, rate, channels))


@functools.lru_cache(maxsize=256)
def _mp3_frame(header: bytes) -> _Frame | None:
    version, layer = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3)
    speed, frequency, padding = header[2] >> 4, header[2] >> 2 & 3, header[2] >> 1 & 1
    if speed in (0, 15) or frequency == 3:
        return None
    rate = (44100, 48000, 32000)[frequency] // {3: 1, 2: 2, 0: 4}[version]
    samples, slot = (384, 4) if layer == 1 else (1152 if layer == 2 or version == 3 else 576, 1)
    slots = samples * 125 * _BIT_RATES[layer][version != 3][speed - 1] // (rate * slot)
    return _Frame(
        (slots + padding) * slot, samples / rate, (layer, rate, 2 - (header[3] >> 6 == 3))
    )


def _begins_frames(data: Bytes, at: int) -> bool:
    """Any bytes may look like one frame, but not like three in a row."""
    kinds = set()
    for _ in range(3):
        if not (frame := _frame(data, at)):
            return False
        kinds.add(frame.kind)
        if (at := at + frame.size) >= len(data):
            break
    return len(kinds) == 1 and at <= len(data)


def _next_frames(data: Bytes, at: int) -> tuple[int, bool]:
    """Where frames go on, or else the end; and whether there is a tag on the way."""
    is_tagged = bool(_CLOSING_TAG.match(data, at))
    while found := _FRAME_OR_TAG.search(data, at):
        if found[1]:
            at, is_tagged = found.start() + _tag_size(found), True
        elif _begins_frames(data, found.start()):
            return found.start(), is_tagged
        else:
            at = found.start() + 1
    return len(data), is_tagged


def _promise(data: Bytes, at: int) -> int | None:
    """The number of frames that a length frame gives, which may be 0. None for any other frame."""
    if not (found := _LENGTH_FRAME.search(data, at + 13, at + 56)):
        return None
    return int.from_bytes(found[3] or (found[2] if found[1][0] & 1 else b""))


def _frame_parts(data: Bytes) -> Iterator[Part]:
    at, _ = _next_frames(data, 0)
    while first := _frame(data, at):
        promised = _promise(data, at)
        parts, count, at = _recording(data, at, first)
        count -= promised is not None
        # Encoders differ on whether the length frame counts itself.
        if promised and count <= promised + 1:
            missing = (promised - count) * first.seconds * (count < promised - 1)
            guessed = sum(part.lost for part in parts)
            scale = min(missing / guessed, 2) if guessed else 0
            for part in parts:
                part.lost, part.breaks_off = part.lost * scale, False
            if (rest := missing - guessed * scale) > first.seconds:
                parts[-1].lost = rest
        yield from parts


def _recording(data: Bytes, at: int, first: _Frame) -> tuple[list[Part], int, int]:
    """The parts between any damage, their number of frames, and where the next recording is."""
    parts, count, size = list[Part](), 0, 0

    def own_frame() -> _Frame | None:
        frame = _frame(data, at)
        is_own = (
            frame and frame.kind == first.kind and not (count and _promise(data, at) is not None)
        )
        return frame if is_own else None

    while True:
        start = last = at
        while (frame := own_frame()) and at + frame.size <= len(data):
            last, at, count, size = at, at + frame.size, count + 1, size + frame.size
        parts.append(part := Part(start, at, breaks_off=frame is not None))
        # A frame that was cut off reaches into whatever was joined to it.
        at, is_tagged = _next_frames(data, at)
        if at > part.end and (inner := _next_frames(data, last + 4))[0] < at:
            (at, is_tagged), part.end = inner, last
        if is_tagged or not own_frame():
            part.breaks_off |= not is_tagged and at - part.end > 2 * first.size
            return parts, count, at
        part.lost = (at - part.end) * first.seconds * count / size


def _ogg_parts(data: Bytes) -> Iterator[Part]:
    """The links of a chain."""
    part, at, flags, is_vorbis = None, 0, 0, False
    while page := _PAGE.search(data, at):
        body = page.end() + page[2][0]
        end = body + sum(data[page.end() : body])
        if not _is_intact(data[page.start() : end]):
            at = page.start() + 1
            continue
        if page[1][0] & _FIRST_PAGE and not flags & _FIRST_PAGE:
            if part:
                yield part
            part = Part(page.start(), page.start())
        if page[1][0] & _FIRST_PAGE:
            is_vorbis = not flags & _FIRST_PAGE and data[body : body + 7] == b"\x01vorbis"
        flags, at = page[1][0], end
        if part:
            part.is_damaged |= page.start() > part.end
            part.end, part.breaks_off = end, not flags & _LAST_PAGE
            if is_vorbis and flags & _LAST_PAGE:  # FFmpeg does not trim a stream of one page.
                part.most = int.from_bytes(page[0][6:14], "little") or None
    if part:
        yield part


def _is_intact(page: bytes) -> bool:
    """Ogg's checksum is zlib's with all bits in reverse order, and none inverted."""
    blanked = (page[:22] + bytes(4) + page[26:]).translate(_REVERSED)
    checksum = zlib.crc32(blanked, 0xFFFFFFFF) ^ 0xFFFFFFFF
    return checksum.to_bytes(4, "big").translate(_REVERSED) == page[22:26]


# By FFmpeg's names of the formats.
SPLITTERS = {"mp3": _frame_parts, "aac": _frame_parts, "ogg": _ogg_parts}
