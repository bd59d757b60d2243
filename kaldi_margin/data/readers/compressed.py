"""Compressed audio and video. A file is decoded once, however many of its segments are read."""

import os
import shutil
import tempfile
import threading
from collections.abc import Hashable, Sequence

from kaldi_margin._util.files import stamp
from kaldi_margin._util.types import Array
from kaldi_margin.data.readers.decoded import Decoded
from kaldi_margin.data.readers.ffmpeg import Media
from kaldi_margin.data.readers.interface import Faults, Sound, Source, UnreadableSound, open_source

# What a process keeps: each file takes a descriptor, and 4 bytes of disk for a sample.
_MAX_FILES, _MAX_BYTES, _MAX_SHARE_OF_DISK = 100, 8 << 30, 0.25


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
