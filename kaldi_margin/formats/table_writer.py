"""Writing matrices to where a Kaldi wspecifier says: a file, a pipe or standard output."""

import contextlib
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from kaldi_margin._util.errors import Error, InputError
from kaldi_margin._util.files import check_replaceable, write_lines
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.formats.stream import Writer
from kaldi_margin.formats.tables import archive_writer, is_specifier

Add = Callable[[str, bytes], object]


class TableWriter:
    """Making one checks the specifier. Files get their names only once they are whole."""

    def __init__(self, wspecifier: PathLike) -> None:
        kinds, self._target, self._script = "ark", os.fspath(wspecifier), ""
        if isinstance(wspecifier, str) and is_specifier(wspecifier):
            kinds, _, self._target = wspecifier.partition(":")
        flags = [flag for flag in kinds.split(",") if flag not in ("b", "t", "f", "nf")]
        self._is_binary = "t" not in kinds.split(",")
        if flags == ["ark", "scp"]:
            self._target, _, self._script = self._target.partition(",")
            if not self._script or re.fullmatch(r"-|\|.*|.*\.gz", self._target):
                raise InputError(f"{wspecifier}: expected ark,scp:ARCHIVE,LIST with plain files")
        elif flags != ["ark"] or not self._target.strip("| "):
            raise InputError(f"{wspecifier}: expected ark:FILE, ark:- or 'ark:| COMMAND'")
        if self._target == "-" and self._is_binary and sys.stdout.isatty():
            raise InputError(f"{wspecifier} is binary, and standard output is a terminal")
        files = [self._target, self._script]
        check_replaceable(*(file for file in files if not re.fullmatch(r"-?|\|.*", file, re.S)))

    @contextlib.contextmanager
    def opened(self) -> Iterator[Callable[[str, Array], None]]:
        """Yield a function that adds a matrix under a key."""
        places: dict[str, object] = {}
        with self._archive() as add:

            def add_matrix(key: str, matrix: Array) -> None:
                writer = Writer(self._is_binary)
                writer.array(matrix)
                places[key] = add(key, writer.result())

            yield add_matrix
        if self._script:
            write_lines(self._script, (f"{key} {self._target}:{at}" for key, at in places.items()))

    def _archive(self) -> contextlib.AbstractContextManager[Add]:
        if self._target == "-":
            return contextlib.nullcontext(_adding_to(sys.stdout.buffer))
        if self._target.startswith("|"):
            return _piped(self._target[1:].strip())
        return archive_writer(Path(self._target))


def _adding_to(file: IO[bytes]) -> Add:
    def add(key: str, data: bytes) -> None:
        file.writelines([key.encode(), b" ", data])
        file.flush()

    return add


@contextlib.contextmanager
def _piped(command: str) -> Iterator[Add]:
    process, has_read_all = subprocess.Popen(command, shell=True, stdin=subprocess.PIPE), False
    assert process.stdin is not None
    try:
        with contextlib.suppress(BrokenPipeError), process.stdin:
            yield _adding_to(process.stdin)
            has_read_all = True
    finally:
        status = process.wait()
    if status or not has_read_all:
        cause = f"failed with status {status}" if status else "ended before it had read everything"
        raise Error(f"the command {command!r} {cause}")
