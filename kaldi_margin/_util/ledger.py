"""Which files we wrote, and whether they have changed since.

Each directory that we write in has a ledger, with a line for every file: its name and a digest of
its bytes. A file is ours if some line fits it. Lines are only ever added, and before their file
appears, so a kill disowns nothing. They hold no paths or dates, so directories may be copied.
"""

import contextlib
import fcntl
import functools
import json
import os
import stat
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import xxhash

FILE, LOCK = ".kaldi-margin", ".lock"
INHERITED = "inherited"  # In place of a digest: a release that kept no ledger may have written it.
_VERSION = 1
_SETTLED = 50_000_000  # nanoseconds. A file that is younger may change again within its timestamp.

_Identity = tuple[int, ...]
_own = set[tuple[Path, _Identity]]()  # These were found to be ours, and need no second look.


def _identity(path: Path) -> _Identity:
    """It changes whenever the file may have."""
    status, now = path.stat(), time.time_ns()
    changed = status.st_ctime_ns if abs(now - status.st_ctime_ns) > _SETTLED else now
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, changed


def file_digest(path: Path) -> str:
    return _digest(path, _identity(path))


@functools.lru_cache(maxsize=4096)
def _digest(path: Path, identity: _Identity) -> str:
    digest = xxhash.xxh3_128()
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def record(directory: Path, files: Iterable[tuple[str, str]]) -> None:
    """Add files by their names and digests."""
    lines = (json.dumps({"version": _VERSION, "name": n, "digest": d}) for n, d in files)
    with open(directory / FILE, "a+b") as ledger:
        with contextlib.suppress(OSError):  # On a network, appending is safe only under a lock.
            fcntl.flock(ledger, fcntl.LOCK_EX)
        size = os.fstat(ledger.fileno()).st_size
        is_torn = size and os.pread(ledger.fileno(), 1, size - 1) != b"\n"  # by a full disk
        ledger.write(b"\n" * is_torn + "".join(f"{line}\n" for line in lines).encode())


def digests(path: Path) -> set[str]:
    """Those of all the files that we have written under this name."""
    try:
        ledger = path.with_name(FILE)
        return _entries(ledger, _identity(ledger)).get(path.name, set())
    except (OSError, ValueError):
        return set()


@functools.lru_cache(maxsize=16)
def _entries(ledger: Path, identity: _Identity) -> dict[str, set[str]]:
    entries: dict[str, set[str]] = {}
    for line in ledger.read_bytes().splitlines():
        # A line that is damaged, or of a later version, only leaves its file protected.
        with contextlib.suppress(ValueError, KeyError, TypeError):
            if (entry := json.loads(line))["version"] == _VERSION:
                entries.setdefault(entry["name"], set()).add(entry["digest"])
    return entries


def is_ours(path: Path) -> bool:
    """Whether this is a plain file that we wrote, and that nobody has changed."""
    try:
        if not stat.S_ISREG(path.lstat().st_mode):
            return False
        key = path, _identity(path)
        if key not in _own and (known := digests(path)) and file_digest(path) in known:
            _own.add(key)
    except OSError:
        return False
    return key in _own


def is_inherited(path: Path) -> bool:
    """Whether an earlier release may have written it, and we have not since."""
    return digests(path) == {INHERITED} and path.is_file() and not path.is_symlink()


Kind = TypeVar("Kind", bound=type)


def digested_as(name: str) -> Callable[[Kind], Kind]:
    """For a dataclass or named tuple whose repr goes into the digests that users have stored.

    It keeps this name there, so that renaming the class discards nobody's finished stages.
    """

    def pin(kind: Kind) -> Kind:
        own = vars(kind)["__repr__"]
        kind.__repr__ = lambda self: f"{name}({own(self).partition('(')[2]}"  # type: ignore
        return kind

    return pin
