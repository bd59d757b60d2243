"""Taking charge of the directory that a command writes."""

import contextlib
import fcntl
import json
import logging
import os
import re
import shutil
import socket
from collections.abc import Iterator
from pathlib import Path

from kaldi_margin._util import ledger
from kaldi_margin._util.errors import Error, InputError
from kaldi_margin._util.files import (
    NO_LOCKS,
    check_replaceable,
    find_files,
    remove,
    remove_if_empty,
    sweep,
)
from kaldi_margin._util.layout import MARKS, Names

log = logging.getLogger(__name__)

_HOLDER = re.compile(rb"(process \d+ on .*\n)?")
_RECORDS = {"run.json": "options", "stages.json": "finished"}  # with a key that each has
_OLD_SCRATCH = re.compile(
    r"\..*\.[0-9a-f]{12}\.tmp|\.(align|learn|update)-\w{8}|\.jobs|\.previous\.part"
)


def was_held(directory: Path) -> bool:
    """Whether a command of any release has written in it."""
    with contextlib.suppress(OSError), open(directory / ledger.LOCK, "rb") as lock:
        return bool(_HOLDER.fullmatch(lock.read(1000)))
    return False


def _has_record(directory: Path) -> bool:
    for name, key in _RECORDS.items():
        with contextlib.suppress(OSError, ValueError, AttributeError):
            if json.loads((directory / name).read_bytes()).keys() >= {"version", key}:
                return True
    return False


def predates_ledgers(directory: Path) -> bool:
    """Whether it is the work of a release that did not record which files it wrote."""
    is_known = ledger.digests(directory / ledger.LOCK)
    return not is_known and (was_held(directory) or _has_record(directory))


def _mark(directory: Path) -> None:
    """From now on, a file that is not in the ledger is someone else's."""
    if not ledger.digests(directory / ledger.LOCK):
        ledger.record(directory, [(ledger.LOCK, "")])


def _places(directory: Path, names: Names) -> set[Path]:
    return {directory / parent for name in ("_", *names) for parent in Path(name).parents}


def inherit(directory: Path, names: Names) -> None:
    """Take these files for an earlier release's, and delete the scratch files that it left."""
    if ledger.digests(directory / ledger.LOCK) or not directory.is_dir():
        return
    for path in find_files(directory, names):
        if not ledger.digests(path):
            ledger.record(path.parent, [(path.name, ledger.INHERITED)])
    for place in _places(directory, names):
        for path in (path for path in place.glob(".*") if _OLD_SCRATCH.fullmatch(path.name)):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    _mark(directory)


def check_directory(directory: Path, names: Names) -> None:
    """Refuse a directory that holds another kind of result, or in which someone else's file has
    one of these names."""
    if MARKS.keys() & names and (was_held(directory) or _has_record(directory)):
        mark = next((name for name in MARKS if (directory / name).exists()), None)
        if mark and mark not in names:
            raise InputError(
                f"{directory} holds {MARKS[mark]}, which would be lost; name a new directory"
            )
    if (directory / ledger.LOCK).exists() and not was_held(directory):
        check_replaceable(directory / ledger.LOCK)
    if predates_ledgers(directory):
        with _locked(directory):
            inherit(directory, names)
    check_replaceable(*find_files(directory, names))
    for place in _places(directory, names):
        sweep(place)


def remove_output(directory: Path, names: Names) -> None:
    """Delete what we wrote in a directory, and then the directory if nothing else is in it."""
    if directory.is_symlink():
        return
    if predates_ledgers(directory):
        inherit(directory, names)
    remove(
        *(p for p in find_files(directory, names) if ledger.is_ours(p) or ledger.is_inherited(p))
    )
    for place in sorted(_places(directory, names), reverse=True):
        remove_if_empty(place)


@contextlib.contextmanager
def exclusive(directory: Path, names: Names) -> Iterator[None]:
    """Hold a directory against other runs, to write or delete files of these names."""
    check_directory(directory, names)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        _mark(directory)
    except OSError as error:
        raise Error(f"{directory}: cannot write: {error.strerror}") from error
    with _locked(directory):
        yield


@contextlib.contextmanager
def _locked(directory: Path) -> Iterator[None]:
    """The system lets go when the process dies."""
    try:
        descriptor = os.open(directory / ledger.LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise Error(f"{directory}: cannot write: {error.strerror}") from error
    try:
        try:
            _lock(descriptor, directory)
        except (BlockingIOError, PermissionError):
            holder = os.read(descriptor, 200).decode(errors="replace").strip()
            raise Error(f"{directory} is in use by another run ({holder})") from None
        os.ftruncate(descriptor, 0)
        os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}\n".encode())
        yield
    finally:
        os.close(descriptor)


def _lock(descriptor: int, directory: Path) -> None:
    """Cluster file systems may offer only one kind of lock, or none."""
    for lock in (fcntl.flock, fcntl.lockf):
        try:
            lock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
    log.warning(
        "%s: the file system has no locks, so take care that no other run uses it", directory
    )
