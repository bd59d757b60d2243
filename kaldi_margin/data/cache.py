"""Prepared utterances on disk, so that a corpus need not fit in memory.

A cache is `index.npz` and `shard-N.bin`. A shard is a run of records, and a record is an
utterance's arrays end to end, all of 4-byte numbers. The index has their sizes and checksums.
An encoder's features are in half precision, two to such a number.
"""

import contextlib
import hashlib
import logging
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xxhash

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive, was_held
from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.files import find_files, remove_if_empty, replacing, sweep
from kaldi_margin._util.parallel import fork_map, interruptible, progress
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.formats.records import read_record, write_record
from kaldi_margin.formats.upgrades import CACHE
from kaldi_margin.jobs.passes import Corpus
from kaldi_margin.search.dag import Dag
from kaldi_margin.search.lattice import Lattice, Spans

log = logging.getLogger(__name__)

_VERSION = 2
_SHARD_UTTERANCES = 500
# Shard, offset, checksum, frames, 4-byte numbers in a frame, words, nodes, arcs, transition-ids.
_COLUMNS = 9

Entry = tuple[str, float, list[int]]  # key, graph cost, columns


class Example(NamedTuple):
    key: str
    features: Array  # [frames, dim], after the whole pipeline
    words: Array  # [words] int32
    alignment: Array  # [frames] int32
    graph_cost: float  # of the alignment
    lattice: Lattice | None  # None if competitors come from the graph


def _sizes(frames: int, dim: int, words: int, arcs: int, tids: int) -> list[int]:
    return [frames * dim, words, frames, *([arcs] * 6 + [arcs + 1, tids] if arcs else [])]


def checksum(record: bytes | memoryview) -> int:
    """Each read is checked, and a CRC would take a tenth of a pass."""
    return xxhash.xxh3_64_intdigest(record) >> 1


def read_checked(path: Path, offset: int, size: int, expected: int, key: str) -> Array:
    """The bytes of a record, if they have the expected checksum."""
    with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
        if 0 <= offset <= offset + size <= os.fstat(file.fileno()).st_size:
            record = np.empty(size, np.uint8)
            os.preadv(file.fileno(), [record.data], offset)
            if checksum(record.data) == expected:
                return record
    raise InputError(f"{path}: the record of {key} is damaged")


def _shard_file(directory: Path, shard: int) -> Path:
    return directory / f"shard-{shard}.bin"


def write_shard(directory: Path, shard: int, utterances: Iterable[Example]) -> list[Entry]:
    entries = []
    with replacing(_shard_file(directory, shard), is_cache=True) as file:
        for key, features, words, alignment, graph_cost, lattice in utterances:
            features = np.ascontiguousarray(features).view(np.float32)
            arrays, shape = [features, words, alignment], [0, 0, 0]
            if lattice is not None:
                arrays += [*lattice.dag[:2], lattice.words, lattice.graph_costs]
                arrays += [lattice.acoustic_costs, *lattice.spans]
                shape = [lattice.dag.num_nodes, lattice.num_arcs, len(lattice.spans.tids)]
            record = b"".join(np.ascontiguousarray(array).data for array in arrays)
            place = [shard, file.tell(), checksum(record)]
            entries.append((key, graph_cost, [*place, *features.shape, len(words), *shape]))
            file.write(record)
    return entries


def write_index(
    directory: Path,
    fingerprint: str,
    entries: list[Entry],
    skipped: dict[str, str],
    is_half: bool = False,
) -> None:
    entries = sorted(entries)
    index = {
        "fingerprint": fingerprint,
        "keys": [key for key, _, _ in entries],
        "graph_costs": np.array([cost for _, cost, _ in entries], np.float64),
        "table": np.array([row for _, _, row in entries], np.int64).reshape(-1, _COLUMNS),
        "skipped": skipped,
        "is_half": is_half,
    }
    write_record(directory / "index.npz", CACHE, _VERSION, index, is_cache=True)


@contextlib.contextmanager
def cache_directory(exp: Path, cache_dir: PathLike | None) -> Iterator[Path]:
    """The user's directory, which stays; or one in EXP, which stays only for a restart."""
    directory = Path(cache_dir) if cache_dir else exp / "cache"
    if directory.resolve() == exp.resolve():
        raise InputError("--cache-dir must be a directory of its own, not EXP")
    with exclusive(directory, () if was_held(directory) else layout.CACHE):
        yield directory
    if not cache_dir:
        remove_cache(directory)


def remove_cache(directory: Path) -> None:
    if was_held(directory):
        clear(directory, layout.CACHE + layout.ML_CHECKPOINTS)
        for place in (directory / "competitors", directory / "checkpoints", directory):
            remove_if_empty(place)


def clear(directory: Path, names: layout.Names) -> None:
    """Delete these files of a cache. Its index goes first, so that half of it is never used."""
    for path in sorted(find_files(directory, names), key=lambda path: path.stem != "index"):
        path.unlink()


@dataclass(frozen=True)
class CacheAddress:
    directory: Path
    fingerprint: str

    def __call__(self) -> "Cache":
        if (cache := Cache(self.directory)).fingerprint != self.fingerprint:
            raise InputError(f"{self.directory}: the cache was replaced during the run")
        return cache


class Cache(Corpus):
    address: CacheAddress

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        index = read_record(directory / "index.npz", CACHE, _VERSION)
        try:
            self.fingerprint = str(index["fingerprint"])
            self.keys = [str(key) for key in index["keys"]]
            self.skipped: dict[str, str] = dict(index["skipped"])
            self._precision = np.float16 if index["is_half"] else np.float32
            self._graph_costs = index["graph_costs"].astype(np.float64).reshape(len(self.keys))
            self._table = index["table"].astype(np.int64).reshape(len(self.keys), _COLUMNS)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{directory}: the cache's index is damaged") from error
        self.lengths = self._table[:, 3]
        self.address = CacheAddress(directory.absolute(), self.fingerprint)
        self._shards = {n: _shard_file(directory, n) for n in np.unique(self._table[:, 0]).tolist()}

    @classmethod
    def reuse(cls, directory: Path, fingerprint: str) -> "Cache | None":
        """The cache, if it was made from the same inputs and every record is whole."""
        if not (directory / "index.npz").exists():
            return None
        try:
            cache = cls(directory)
            if cache.fingerprint != fingerprint:
                log.info("An input has changed, so %s is made again", directory)
                return None
            for index in range(len(cache)):
                cache.load(index)
        except InputError as error:
            log.warning("%s; making the cache again", error)
            return None
        log.info("Using the cache in %s", directory)
        return cache

    @classmethod
    def make(
        cls,
        directory: Path,
        fingerprint: str,
        data: DataSet,
        prepare: Callable[[str, Lattice | None], Example],
        nj: int | None,
        lattices: Sequence[Iterable[tuple[str, Lattice]]] | None = None,
        *,
        is_half: bool = False,
        cut: Callable[[Example], list[Example]] | None = None,
    ) -> "Cache":
        """Prepare the data's utterances, or those of the lattice files, each a shard.

        With `cut`, the cache holds the parts that it makes of each utterance.
        """
        clear(directory, layout.SHARDS)
        keys, size = list(data.speakers), _SHARD_UTTERANCES
        bare = [[(key, None) for key in keys[at : at + size]] for at in range(0, len(keys), size)]

        def usable(shard: int, used: list[str], skipped: dict[str, str]) -> Iterator[Example]:
            for key, lattice in interruptible(lattices[shard] if lattices else bare[shard]):
                try:
                    example = prepare(key, lattice)
                except Skip as skip:
                    skipped[key] = str(skip)
                else:
                    used.append(key)
                    yield from cut(example) if cut else [example]
                advance(1)

        def write(shard: int) -> tuple[list[Entry], list[str], dict[str, str]]:
            used, skipped = list[str](), dict[str, str]()
            return write_shard(directory, shard, usable(shard, used, skipped)), used, skipped

        try:
            with progress("Reading", len(keys)) as advance:
                shards = list(fork_map(write, range(len(lattices or bare)), nj))
        finally:
            sweep(directory)  # After an error, the other forks are killed as they write.
        entries = [entry for written, _, _ in shards for entry in written]
        skipped = {key: reason for _, _, reasons in shards for key, reason in reasons.items()}
        seen = Counter(key for _, used, _ in shards for key in used)
        for key in keys:
            if seen[key] > 1:
                raise InputError(f"{data.name}: DENLATS has {seen[key]} lattices of {key}")
            if not seen[key]:
                skipped.setdefault(key, "no lattice")
        write_index(directory, fingerprint, entries, skipped, is_half)
        cache = Cache(directory)
        parts = f" in {len(cache)} stretches" if cut else ""
        held = f"{len(seen)} utterances{parts}, {cache.lengths.sum()} frames"
        log.info("Prepared %s: %.1f MB in %s", held, cache.num_bytes / 1e6, directory)
        return cache

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def num_bytes(self) -> int:
        return sum(path.stat().st_size for path in self._shards.values())

    def digest(self) -> str:
        """Identifies the content, however it is split into shards and whenever it was read."""
        content = (self.keys, self._table[:, 2:].tobytes(), self._graph_costs.tobytes())
        return hashlib.sha256(repr(content).encode()).hexdigest()

    def load(self, index: int) -> Example:
        row = self._table[index].tolist()
        shard, offset, expected, frames, dim, words, nodes, arcs, tids = row
        sizes = _sizes(frames, dim, words, arcs, tids)
        if min(row) < 0:
            raise InputError(f"{self.directory}: the cache's index is damaged")
        place = self._shards[shard], offset, 4 * sum(sizes), expected
        record = read_checked(*place, self.keys[index]).view(np.int32)
        parts, at = [], 0
        for size in sizes:
            parts.append(record[at : at + size])
            at += size
        lattice = None
        if arcs:
            costs = parts[6].view(np.float32), parts[7].view(np.float32)
            lattice = Lattice(Dag(parts[3], parts[4], nodes), parts[5], *costs, Spans(*parts[8:]))
        features = parts[0].reshape(frames, dim).view(self._precision)
        cost = float(self._graph_costs[index])
        return Example(self.keys[index], features, parts[1], parts[2], cost, lattice)
