"""Writing files so that nothing is lost.

Each is locked for as long as it is in use, and the system lets go when the process dies. So any
later run can tell what was abandoned, and deletes it.

A crash or a full disk never leaves half of a file. No file is replaced or deleted unless we wrote
it, and it has not changed since.
"""

import contextlib
import errno
import fcntl
import functools
import logging
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from kaldi_margin._util import ledger
from kaldi_margin._util.errors import Error, InputError
from kaldi_margin._util.types import PathLike

log = logging.getLogger(__name__)

NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
_NAME = ".kaldi-margin.{}.tmp"  # A directory has the name of the file that is its lock, and ".d".

_LONGEST_NAME = 255  # bytes


def _is_mine(descriptor: int) -> bool:
    """Lock a file, unless it is in use or has been deleted."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in NO_LOCKS
    return os.fstat(descriptor).st_nlink > 0


def _delete(path: Path) -> None:
    shutil.rmtree(f"{path}.d", ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def scratch_file(parent: Path) -> Iterator[Path]:
    """An empty file. It is deleted after the block, unless it has been renamed."""
    parent.mkdir(parents=True, exist_ok=True)
    while True:
        path = parent / _NAME.format(os.urandom(6).hex())
        with open(path, "xb") as lock:
            if _is_mine(lock.fileno()):  # Another run's sweep may have been quicker.
                try:
                    yield path
                finally:
                    _delete(path)
                return


@contextlib.contextmanager
def scratch_directory(parent: Path | None = None) -> Iterator[Path]:
    """An empty directory in `parent`, or else among the system's temporary files."""
    place = parent or Path(tempfile.gettempdir())
    sweep(place)
    with contextlib.ExitStack() as stack:
        try:
            directory = Path(f"{stack.enter_context(scratch_file(place))}.d")
            directory.mkdir(0o777 if parent else 0o700)
        except OSError as error:
            raise Error(f"{place}: cannot write: {error.strerror}") from error
        yield directory


def discard_directory(directory: Path) -> None:
    """Delete one of our hidden directories so that nobody sees half of it."""
    if directory.exists():
        with scratch_directory(directory.parent) as scratch:
            directory.rename(scratch / "old")


def sweep(directory: Path) -> None:
    """Delete the scratch files and directories that no process is using."""
    for found in directory.glob(_NAME.format("[0-9a-f]" * 12) + "*"):
        # A cluster's late job may have made its directory again.
        path = found.with_name(found.name.removesuffix(".d"))
        with contextlib.suppress(OSError), open(path, "ab") as lock:
            if path.suffix == ".tmp" and _is_mine(lock.fileno()):
                _delete(path)


def _is_in_the_way(path: Path) -> bool:
    if not os.path.lexists(path) or ledger.is_ours(path) or ledger.is_inherited(path):
        return False
    # An empty file, as mktemp makes one, has nothing to lose.
    return path.is_symlink() or not path.is_file() or path.stat().st_size > 0


def _refuse(paths: Iterable[Path]) -> None:
    if found := [path for path in paths if _is_in_the_way(path)]:
        first, others = found[0], ", ".join(map(str, found[1:4])) + ", ..." * (len(found) > 4)
        if first.is_dir():
            raise Error(f"{first}: cannot write: {os.strerror(errno.EISDIR)}")
        cause = "has changed since kaldi-margin wrote it"
        raise InputError(
            f"{first} {cause if ledger.digests(first) else 'is not on record as our own file'}, "
            "and would be lost. Move or delete it, or write elsewhere"
            + f". {len(found) - 1} more are in the way: {others}"
            * bool(others)
        )


def check_replaceable(*paths: PathLike) -> None:
    """Refuse now, before any work, files that could not be replaced. Clear up after a kill."""
    files = [*map(Path, paths)]
    _refuse(files)
    for directory in {path.parent for path in files}:
        sweep(directory)


@functools.cache
def _warn_of_old_files() -> None:
    log.warning(
        "An earlier release kept no record of edits to its files. So each of them that is replaced "
        "stays beside the new one, as .NAME.old"
    )


def _make_way(path: Path) -> None:
    _refuse([path])
    if not ledger.is_ours(path) and ledger.is_inherited(path):
        old = path.with_name(f".{path.name}.old")
        while os.path.lexists(old):
            old = old.with_name(f"{old.name}.old")
        path.rename(old)
        _warn_of_old_files()


def named_after(path: Path, ending: str) -> Path:
    """With this ending added. A name that has no room for it is cut, and gets a digest."""
    name = os.fsencode(path.name)
    if len(name) + len(ending) <= _LONGEST_NAME:
        return path.with_name(path.name + ending)
    ending = f"-{zlib.crc32(name):08x}{ending}"
    return path.with_name(name[: _LONGEST_NAME - len(ending)].decode(errors="ignore") + ending)


def is_same(one: Path, other: Path) -> bool:
    """Whether both are files with the same bytes."""
    if not (one.is_file() and other.is_file() and one.stat().st_size == other.stat().st_size):
        return False
    return ledger.file_digest(one) == ledger.file_digest(other)


def install(new: Path, path: Path) -> None:
    """Rename a scratch file to `path`. A file that has those bytes already stays as it is."""
    entry = [(path.name, ledger.file_digest(new))]
    if not is_same(new, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        _make_way(path)
        ledger.record(path.parent, entry)
        os.replace(new, path)
    elif not ledger.is_ours(path) and ledger.is_inherited(path):
        ledger.record(path.parent, entry)


@contextlib.contextmanager
def replacing(path: PathLike, *, is_cache: bool = False) -> Iterator[BinaryIO]:
    """Write under a temporary name, and rename to `path` only if the block succeeds.

    A cache's file replaces whatever has its name.
    """
    path = Path(path)
    try:
        with scratch_file(path.parent) as temporary:
            with open(temporary, "wb") as file:
                yield file
            (os.replace if is_cache else install)(temporary, path)
    except OSError as error:
        raise Error(f"{path}: cannot write: {error.strerror or error}") from error


def take_over(path: Path) -> None:
    """Allow a file to be replaced, because the new one holds all that a user put in it."""
    if path.is_file() and not ledger.is_ours(path):
        ledger.record(path.parent, [(path.name, ledger.file_digest(path))])


def remove(*paths: Path) -> None:
    """Delete those that exist, because they would be taken for part of a new result."""
    for path in paths:
        _make_way(path)
        path.unlink(missing_ok=True)


def remove_if_empty(directory: Path) -> None:
    """Delete a directory that holds nothing but our records of it."""
    sweep(directory)
    with contextlib.suppress(OSError):
        if set(names := os.listdir(directory)) <= {ledger.FILE, ledger.LOCK}:
            for name in names:
                (directory / name).unlink()
            directory.rmdir()


def link_file(source: Path, target: Path) -> None:
    """Files are replaced and never changed, so a hard link serves as a copy."""
    with scratch_file(target.parent) as temporary:
        try:
            temporary.unlink()
            os.link(source.resolve(), temporary)
        except OSError:
            copy_file(source, target)
        else:
            install(temporary, target)


def write_bytes(path: PathLike, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def write_text(path: PathLike, text: str) -> None:
    try:
        write_bytes(path, text.encode())
    except UnicodeEncodeError as error:  # Only the name of a file can hold such bytes.
        name = text[max(error.start - 60, 0) : error.end + 20].rpartition("\n")[2]
        raise InputError(
            f"{path}: cannot write {name!a}, because that name is not UTF-8. Rename it"
        ) from None


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    write_text(path, "".join(f"{line}\n" for line in lines))


def open_input(path: PathLike) -> BinaryIO:
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path!r}: not a file name") from error


def copy_file(source: PathLike, target: PathLike) -> None:
    with open_input(source) as original, replacing(target) as copy:
        shutil.copyfileobj(original, copy)


def mirror(source: Path, target: Path, names: Iterable[str]) -> None:
    """Make the named files of `target` those of `source`, removing the ones `source` lacks."""
    for name in names:
        if (source / name).exists():
            copy_file(source / name, target / name)
        else:
            remove(target / name)


def stamp(paths: Iterable[PathLike]) -> list[str]:
    """Lines that change when one of the files is rewritten, added or removed."""
    lines = []
    for path in paths:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            status = os.stat(path)
            lines.append(f"{os.path.realpath(path)} {status.st_size} {status.st_mtime_ns}")
    return lines


def find_files(directory: Path, names: Iterable[str]) -> list[Path]:
    """The entries of a directory that have these names, if only as broken links."""
    found = []
    for name in dict.fromkeys(names):
        place, pattern = (directory / name).parent, re.escape(Path(name).name)
        matches = re.compile(pattern.replace("N", "[0-9]+").replace(r"\*", ".*")).fullmatch
        found += [path for path in place.glob("*") if matches(path.name)]
    return sorted(found)
