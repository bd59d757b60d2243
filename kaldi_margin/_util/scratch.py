"""Temporary files and directories that do not outlive a kill.

Each is locked for as long as it is in use, and the system lets go when the process dies. So any
later run can tell what was abandoned, and deletes it.
"""

import contextlib
import errno
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from kaldi_margin._util.errors import Error

NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
_NAME = ".kaldi-margin.{}.tmp"  # A directory has the name of the file that is its lock, and ".d".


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
