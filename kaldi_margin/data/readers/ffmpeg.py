"""Decoding with FFmpeg's libraries, which are given bytes and can open nothing else."""

import collections
import contextlib
import io
import itertools
import mmap
import sys
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.data.readers import framing
from kaldi_margin.data.readers.framing import Part
from kaldi_margin.data.readers.interface import HEAD, Faults, UnreadableSound

# FFmpeg's names of formats. Playlists and others that name files are not among them.
_BY_TRACK = ("mov", "ogg", "avi")  # These give the duration of each track.
_MEASURED = ("mov", "ogg", "matroska", "flv", "wv", "ape", "tta")  # These give that of the file.
_TIMED = (*_MEASURED, "asf", "mpegts", "mpeg", "rm", "mxf")  # Packets have times of their own.
_STREAMS = ("mp3", "aac", "loas", "ac3", "eac3", "dts", "amr", "mpc", "mpc8", "dss", "qcp", "oma")
_OTHERS = ("avi", "dv", "wav", "w64", "aiff", "caf", "au")
_OPTIONS = {
    "format_whitelist": ",".join((*_TIMED, *_STREAMS, *_OTHERS)),
    "protocol_whitelist": "none",
}
_OPUS_RATES = (8000, 12000, 16000, 24000, 48000)
_RATES = range(1000, 768001)
_JITTER = 0.1  # seconds by which the times in a whole file may be off
_PADDING = 0.3  # seconds that a header may count beyond the sound: two frames of AAC at 8 kHz
_EDGE = 16  # packets at either end, which are enough to tell where the sound begins and ends


class Piece(NamedTuple):
    """A decoded frame."""

    start: float  # in seconds from the start of the file
    rate: int
    samples: Array  # [channels, samples], of the decoder's type
    part: int


class _Window(io.RawIOBase):
    """A part of a file. It has no name from which FFmpeg could guess a format or find others."""

    def __init__(self, file: BinaryIO, part: Part) -> None:
        self._file, self._start, self._size, self._at = file, part.start, part.end - part.start, 0

    def read(self, size: int = -1) -> bytes:
        if self._at >= self._size:
            return b""
        self._file.seek(self._start + self._at)
        data = self._file.read(min(size, self._size - self._at))
        self._at += len(data)
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        if (at := offset + (0, self._at, self._size)[whence]) < 0:
            return -1
        self._at = at
        return at

    def tell(self) -> int:
        return self._at

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


class Media:
    """The first sound track of a file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, file.seek(0, io.SEEK_END)
        self._whole, head = Part(framing.after_tags(file), self.size), file.read(HEAD)
        self._kind = framing.kind_of(head)
        self.faults = Faults(framing.share_of_bytes(head, self.size))
        with self._opened(self._whole) as (container, sound):
            self._kind, self.rate = _format_of(container), _rate_of(sound.codec_context)
            if (tracks := len(container.streams.audio)) > 1:
                self.faults.doubts.append(f"of its {tracks} sound tracks, the first is used")
        self._now = 0.0

    @contextlib.contextmanager
    def _opened(self, part: Part) -> Iterator[tuple[Any, Any]]:
        """The container and its sound track."""
        import av

        kind = self._kind if self._kind in framing.SPLITTERS else None
        window = _Window(self._file, part)
        try:
            with av.open(window, "r", kind, container_options=_OPTIONS) as container:
                if not container.streams.audio:
                    raise UnreadableSound("it has no sound track")
                if (sound := container.streams.audio[0]).codec_context is None:
                    raise UnreadableSound("FFmpeg has no decoder for its sound track")
                sound.codec_context.thread_count = 1  # A process with threads cannot fork.
                yield container, sound
        except av.FFmpegError as error:
            raise UnreadableSound(
                "it is not WAV or any other known audio or video, or it is truncated or damaged "
                f"({error.strerror})"
            ) from error

    def _parts(self) -> list[Part]:
        if not (split := framing.SPLITTERS.get(self._kind or "")):
            return [self._whole]
        if isinstance(self._file, io.BytesIO):
            return list(split(self._file.getvalue()))
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return list(split(data))

    def pieces(self) -> Iterator[Piece]:
        """All the sound, in order. `faults` is complete once this ends."""
        parts, is_empty = self._parts(), True
        for number, part in enumerate(parts):
            start, holes = self._now, len(self.faults.holes)
            try:
                with self._opened(part) as (container, sound):
                    for at, rate, samples in self._timed_samples(container, sound, part):
                        yield Piece(at, rate, samples, number)
                        is_empty = False
            except UnreadableSound:
                if len(parts) == 1:
                    raise
                self.faults.doubts.append(f"it is damaged: at {self._now:.2f} s a part is lost")
            if part.is_damaged and len(self.faults.holes) == holes:
                self.faults.doubts.append(
                    f"it is damaged between {start:.2f} and {self._now:.2f} s"
                )
            if part is not parts[-1]:
                self._lose(part.lost)
            elif part.lost:
                self._fall_short(part.lost)
            if part.breaks_off and not part.lost:
                self.faults.doubts.append(
                    f"it breaks off at {self._now:.2f} s, and may be cut short"
                )
        if is_empty:
            raise UnreadableSound("it holds no sound that can be decoded")

    def duration(self) -> float | None:
        """From decoding only the two ends of a file. None if that does not tell."""
        if len(parts := self._parts()) != 1 or self._kind not in (*_MEASURED, "mp3", "aac"):
            return None
        import av

        with self._opened(parts[0]) as (container, sound):
            packets, tail = container.demux(sound), collections.deque[Any](maxlen=_EDGE)
            try:
                frames = [f for p in itertools.islice(packets, _EDGE) for f in p.decode()]
                for packet in packets:
                    if (
                        tail
                        and None not in (packet.pts, tail[-1].pts)
                        and packet.pts < tail[-1].pts
                    ):
                        return None
                    tail.append(packet)
                frames += [frame for packet in tail for frame in packet.decode()]
            except av.FFmpegError:
                return None
            if not frames or frames[0].pts is None or frames[-1].pts is None:
                return None
            end = frames[-1].time + frames[-1].samples / frames[-1].rate
            most = (parts[0].most or sys.maxsize) / frames[0].rate
            return float(min(end - _origin(container, frames[0]), most))

    def _timed_samples(
        self, container: Any, sound: Any, part: Part
    ) -> Iterator[tuple[float, int, Array]]:
        """Frames follow one another, unless their own times say that something lies between."""
        shift, failed, left = None, 0.0, part.most or sys.maxsize
        for frame in _frames(sound, self._packets(container, sound, part)):
            if isinstance(frame, float):
                failed += frame
                continue
            late = failed
            if self._kind in _TIMED and frame.pts is not None:
                if shift is None:
                    shift = self._now - _origin(container, frame)
                    self._now = frame.time + shift
                late = frame.time + shift - self._now
                if late < -_JITTER:  # The clock begins anew, as in joined files.
                    shift -= late
            if failed or (late > _JITTER and self._kind == "ogg"):  # Ogg allows no pauses.
                self._lose(max(late, 0.0))
            elif late > _JITTER:
                pause = f"it has no sound for {late:.2f} s at {self._now:.2f} s"
                self.faults.doubts.append(f"{pause}, and may be damaged")
                self._now += late
            if length := min(frame.samples, left):
                yield self._now, frame.rate, _samples_of(frame)[:, :length]
            self._now, failed, left = self._now + length / frame.rate, 0.0, left - length
        if failed > _JITTER:
            self._fall_short(failed)
        elif failed:
            part.breaks_off = True

    def _packets(self, container: Any, sound: Any, part: Part) -> Iterator[Any]:
        """Those of the sound track. The others show how far the file reaches."""
        import av

        is_own, start, reached = self._kind in _BY_TRACK, self._now, 0.0
        try:
            for packet in container.demux(sound) if is_own else container.demux():
                if packet.pts is not None:
                    end = (packet.pts + (packet.duration or 0)) * float(packet.time_base)
                    reached = max(reached, end)
                if packet.stream is sound and packet.size:
                    yield packet
        except (av.FFmpegError, IndexError):  # PyAV cannot follow a stream that begins late.
            part.breaks_off = True
        promised = (container.duration or 0) / av.time_base if self._kind in _MEASURED else 0
        if is_own:
            promised, reached = float((sound.duration or 0) * sound.time_base), self._now - start
        if promised > reached + _PADDING:
            self._fall_short(promised - reached)

    def _lose(self, seconds: float) -> None:
        if seconds:
            self.faults.holes.append((self._now, self._now + seconds))
            self._now += seconds

    def _fall_short(self, seconds: float) -> None:
        self.faults.share = min(self.faults.share, self._now / (self._now + seconds))


def _frames(sound: Any, packets: Iterable[Any]) -> Iterator[Any]:
    """In place of the frames of a damaged packet, its seconds."""
    import av

    seconds, size, last = 0.0, 0, 0.02
    for packet in itertools.chain(packets, [None]):
        try:
            for frame in sound.codec_context.decode(packet):
                frame.time_base = sound.time_base
                seconds += (last := frame.samples / _checked(frame.rate))
                yield frame
            size += packet.size if packet else 0
        except av.FFmpegError:  # Where there are no frames, one packet takes in all the bytes.
            yield max(last, packet.size * seconds / size) if packet and size else last


def _format_of(container: Any) -> str:
    return str(container.format.name.partition(",")[0])


def _checked(rate: int) -> int:
    if rate not in _RATES:
        raise UnreadableSound(f"it is damaged: its sample rate is {rate} Hz")
    return rate


def _rate_of(codec: Any) -> int:
    """Opus is always decoded at 48 kHz, but its header tells what it was made from."""
    if codec.name.endswith("opus") and (header := codec.extradata or b"").startswith(b"OpusHead"):
        original = int.from_bytes(header[12:16], "little") or 48000
        return next((rate for rate in _OPUS_RATES if rate >= original), 48000)
    return _checked(codec.sample_rate)


def _origin(container: Any, first: Any) -> float:
    """Times count from the first picture if that comes before the sound, as a player's do."""
    videos = [s for s in container.streams.video if s.start_time is not None and s.average_rate]
    starts = [first.time, *(video.start_time * video.time_base for video in videos)]
    # FFmpeg's encoder of WMA puts one frame before the sound, and its decoder drops two.
    sound, encoder = container.streams.audio[0], container.metadata.get("encoder", "")
    if sound.codec_context.name in ("wmav1", "wmav2") and encoder.startswith("Lavf"):
        starts.append((sound.start_time or 0) * sound.time_base + first.samples / first.rate)
    return float(min(starts))


def _samples_of(frame: Any) -> Array:
    samples = frame.to_ndarray()
    return samples if frame.format.is_planar else np.reshape(samples, (frame.samples, -1)).T
