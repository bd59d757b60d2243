"""Compressed audio and video. A file is decoded once, however many of its segments are read."""

import bisect
import itertools
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from kaldi_margin._util.files import stamp
from kaldi_margin._util.spool import Spool
from kaldi_margin._util.types import Array
from kaldi_margin.data.readers.ffmpeg import Media, Piece
from kaldi_margin.data.readers.interface import (
    Faults,
    Sound,
    Source,
    UnreadableSound,
    check_size,
    open_source,
    resample,
)

_FRAMES = 64  # in a block of the spool
_MARGIN = 0.02  # seconds, beyond which the filter of resampling reaches no sample

# What a process keeps: each file takes a descriptor, and 4 bytes of disk for a sample.
_MAX_FILES, _MAX_BYTES, _MAX_SHARE_OF_DISK = 100, 8 << 30, 0.25


@dataclass
class _Run:
    """Samples of one format, with no gap between them."""

    start: float  # in seconds
    rate: int
    channels: int
    part: int
    blocks: list[str] = field(default_factory=list)  # their keys in the spool
    edges: list[int] = field(default_factory=lambda: [0])  # of the blocks, in samples

    def span(self, rate: int) -> tuple[int, int]:
        first = round(self.start * rate)
        return first, first - (-self.edges[-1] * rate // self.rate)


class Decoded:
    """Any thread or fork may read it."""

    def __init__(self, media: Media) -> None:
        self._spool, self._runs, self.size = Spool(), list[_Run](), 0
        self.faults, self.channels = media.faults, 1
        pending, count, end = list[Piece](), 0, math.nan
        for piece in media.pieces():
            channels, length = piece.samples.shape
            run = self._runs[-1] if self._runs else None
            is_alike = run and (run.rate, run.channels, run.part) == (
                piece.rate,
                channels,
                piece.part,
            )
            if (
                not (goes_on := is_alike and abs(piece.start - end) < 1e-6)
                or len(pending) == _FRAMES
            ):
                self._store(pending)
            if not goes_on:
                self._runs.append(_Run(piece.start, piece.rate, channels, piece.part))
                self.channels = max(self.channels, channels)
            pending.append(piece)
            count, end = count + piece.samples.size, piece.start + length / piece.rate
            check_size(max(count, end * media.rate * self.channels), media.size)
        self._store(pending)

    def _store(self, pending: list[Piece]) -> None:
        if pending:
            block = _as_floats(np.concatenate([piece.samples for piece in pending], axis=1).T)
            run = self._runs[-1]
            run.blocks.append(str(len(self._spool)))
            run.edges.append(run.edges[-1] + len(block))
            self._spool.add(run.blocks[-1], block)
            self.size += block.nbytes
            pending.clear()

    def length(self, rate: int) -> int:
        return self._runs[-1].span(rate)[1]

    def joins(self, rate: int) -> list[int]:
        pairs = itertools.pairwise(self._runs)
        return [b.span(rate)[0] for a, b in pairs if (a.part, a.channels) != (b.part, b.channels)]

    def read(self, first: int, last: int, rate: int) -> Array:
        """[samples, channels] at this rate. A part with fewer channels repeats those it has."""
        samples = np.zeros(
            (max(min(last, self.length(rate)) - first, 0), self.channels), np.float32
        )
        after = bisect.bisect(self._runs, first, key=lambda run: run.span(rate)[0])
        for run in itertools.islice(self._runs, max(after - 1, 0), None):
            start, end = run.span(rate)
            if start >= last:
                break
            if (a := max(first, start)) < (b := min(last, end, first + len(samples))):
                own = self._resampled(run, a - start, b - start, rate)
                if run.channels < self.channels:
                    own = own[:, np.arange(self.channels) % run.channels]
                samples[a - first : b - first] = own
        return samples

    def _resampled(self, run: _Run, first: int, last: int, rate: int) -> Array:
        """The same samples as if all of the run had been resampled."""
        common = math.gcd(rate, run.rate)
        up, down = rate // common, run.rate // common
        margin = math.ceil(_MARGIN * common) * (up != down)
        begin, end = max(first // up - margin, 0), -(-last // up) + margin
        low, high = bisect.bisect(run.edges, begin * down) - 1, bisect.bisect(run.edges, end * down)
        stored = np.concatenate([self._spool[key] for key in run.blocks[low:high]])
        stored = stored[begin * down - run.edges[low] : end * down - run.edges[low]]
        return resample(stored, run.rate, rate)[first - begin * up : last - begin * up]


def _as_floats(samples: Array) -> Array:
    if samples.dtype.kind == "f":
        return samples.astype(np.float32, copy=False)
    full = 2.0 ** (8 * samples.itemsize - 1)
    return samples.astype(np.float32) / full - (samples.dtype.kind == "u")


class _Entry:
    """What is known of one file. Threads that need the same samples wait for one decoding."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.rate = 0
        self.decoded: Decoded | None = None
        self.failure = ""


class _Cache:
    """The files that were used last."""

    def __init__(self) -> None:
        self._entries, self._lock = dict[Hashable, _Entry](), threading.Lock()
        os.register_at_fork(after_in_child=self._unlock)

    def _unlock(self) -> None:
        """The threads that held the locks do not exist in a fork."""
        self._lock = threading.Lock()
        for entry in self._entries.values():
            entry.lock = threading.Lock()

    def entry(self, source: Source) -> _Entry:
        import xxhash

        key = xxhash.xxh3_128_digest(source) if isinstance(source, bytes) else (*stamp([source]),)
        with self._lock:
            self._entries[key] = entry = self._entries.pop(key, None) or _Entry()
            while len(self._entries) > _MAX_FILES:
                del self._entries[next(iter(self._entries))]
        return entry

    def make_room(self) -> None:
        free = shutil.disk_usage(tempfile.gettempdir()).free
        room = min(_MAX_BYTES, _MAX_SHARE_OF_DISK * free)
        with self._lock:
            held = [(key, e.decoded.size) for key, e in self._entries.items() if e.decoded]
            for newer, (key, size) in enumerate(reversed(held)):
                room -= size
                # Each thread may be in the middle of a file of its own.
                if room < 0 and newer >= threading.active_count():
                    del self._entries[key]


_cache = _Cache()


class CompressedSound(Sound):
    """`rate` may be set to any other before samples are asked for."""

    def __init__(self, source: Source) -> None:
        self._source, self._entry = source, _cache.entry(source)
        if not self._entry.rate:
            with open_source(source) as file:
                self._entry.rate = Media(file).rate
        self.rate = self._entry.rate

    @property
    def _decoded(self) -> Decoded:
        with (entry := self._entry).lock:
            if not (entry.decoded or entry.failure):
                _cache.make_room()
                try:
                    with open_source(self._source) as file:
                        entry.decoded = Decoded(Media(file))
                except UnreadableSound as error:
                    entry.failure = str(error)
        if not entry.decoded:
            raise UnreadableSound(entry.failure)
        return entry.decoded

    @property
    def length(self) -> int:
        return self._decoded.length(self.rate)

    @property
    def duration(self) -> float:
        with open_source(self._source) as file:
            seconds = Media(file).duration()
        return super().duration if seconds is None else round(seconds * self.rate) / self.rate

    @property
    def faults(self) -> Faults:
        return self._decoded.faults

    @property
    def joins(self) -> Sequence[int]:
        return self._decoded.joins(self.rate)

    def read(self, first: int, last: int) -> Array:
        return self._decoded.read(first, last, self.rate)
