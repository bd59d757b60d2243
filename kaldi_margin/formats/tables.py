"""Tables of objects by key: archives (`ark:`) and script files (`scp:`)."""

import contextlib
import functools
import gzip
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple, TypeVar

import numpy as np

from kaldi_margin._util import ledger
from kaldi_margin._util.directories import predates_ledgers
from kaldi_margin._util.errors import Error, InputError
from kaldi_margin._util.files import (
    check_replaceable,
    find_files,
    remove,
    replacing,
    write_lines,
    write_text,
)
from kaldi_margin._util.text import Line, read_keyed, read_text
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.formats.stream import BINARY_MARK, Stream, Writer, open_stream

Object = TypeVar("Object")
_SPECIFIER = re.compile(r"((?:\w+,)*(?:ark|scp)(?:,\w+)*):(.*)", re.DOTALL)
_HARMLESS_FLAGS = {"b", "t", "o", "no", "s", "ns", "cs", "ncs", "np", "bg"}
_LOCATION = re.compile(r"(.*?)(?::([0-9]{1,18}))?(?:\[([0-9:, ]*)\])?", re.DOTALL)
_SPACED_INTEGERS = np.dtype([("size", "u1"), ("value", "<i4")])

Add = Callable[[str, bytes], object]


def read_matrix(stream: Stream) -> Array:
    if stream.peek(3) == b"PKL":
        raise stream.error("a pickled entry; loading it could run code, so it is refused")
    stream.begin_object()
    return stream.array(2)


def read_alignment(stream: Stream) -> Array:
    stream.begin_object()
    if not stream.binary:
        return stream.numbers(stream.until(b"\n", end_ok=True), np.int32)
    entries = np.frombuffer(stream.take(5 * stream.count()), _SPACED_INTEGERS)
    if (entries["size"] != 4).any():
        raise stream.error("expected a vector of integers; the file is damaged")
    return entries["value"].astype(np.int32)


def matrix_bytes(matrix: Array, *, double: bool = False) -> bytes:
    writer = Writer(binary=True)
    writer.array(matrix, double=double)
    return writer.result()


def alignment_bytes(alignment: Array) -> bytes:
    entries = np.empty(len(alignment) + 1, _SPACED_INTEGERS)
    entries["size"], entries["value"] = 4, np.append(len(alignment), alignment)
    return BINARY_MARK + entries.tobytes()


def read_entries(stream: Stream, read: Callable[[Stream], Object]) -> Iterator[tuple[str, Object]]:
    while not stream.at_end():
        stream.key = key = stream.token()
        yield key, read(stream)
        stream.key = None


def read_table(source: PathLike, read: Callable[[Stream], Object]) -> Iterator[tuple[str, Object]]:
    """The entries of an archive, or of a string such as `scp:feats.scp` or `ark:command |`."""
    flags = {"ark"}
    if isinstance(source, str) and (specifier := _SPECIFIER.fullmatch(source)):
        flags, source = set(specifier[1].split(",")) - _HARMLESS_FLAGS, specifier[2]
    if flags == {"ark"}:
        with open_stream(source) as stream:
            yield from read_entries(stream, read)
    elif flags == {"scp"}:
        script = Script(source)
        yield from ((key, script.load(key, read)) for key in script.lines)
    else:
        raise InputError(f"{source}: the specifier {','.join(sorted(flags))} is not supported")


def is_specifier(source: str) -> bool:
    return _SPECIFIER.fullmatch(source) is not None


class Location(NamedTuple):
    source: PathLike  # a Path, or a string that is a command
    offset: int
    ranges: str | None


class Script:
    """An `.scp` file: for each key a file, an offset into one or a command, and a range."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        if isinstance(path, str) and (path == "-" or path.rstrip().endswith("|")):
            self.lines = _piped_lines(path)
        else:
            self.lines = read_keyed(path)
        self._resolve = functools.cache(self._find)

    def location(self, key: str) -> Location:
        line = self.lines[key]
        name, offset, ranges = _LOCATION.fullmatch(line.text).groups()  # type: ignore[union-attr]
        if name.endswith("|"):
            return Location(name, 0, ranges)
        if (path := self._resolve(name)) is None:
            raise line.error(f"{key}: {name} does not exist{self._hint(name)}")
        return Location(path, int(offset or 0), ranges)

    def files(self) -> list[PathLike]:
        """This file and those that it names."""
        sources = (self.location(key).source for key in self.lines)
        return [self.path, *dict.fromkeys(s for s in sources if isinstance(s, Path))]

    def load(self, key: str, read: Callable[[Stream], Object]) -> Object:
        source, offset, ranges = self.location(key)
        with open_stream(source, offset) as stream:
            stream.key = key
            value = read(stream)
        return value if ranges is None else _select(value, ranges, self.lines[key])

    @functools.cached_property
    def _own_archive(self) -> Path | None:
        """A list that we wrote means the archive beside it, even after a copy or a move."""
        path = Path(self.path).absolute()
        if path.name not in ("feats.scp", "cmvn.scp") or not path.with_suffix(".ark").is_file():
            return None
        is_ours = ledger.is_ours(path) or ledger.is_inherited(path) or predates_ledgers(path.parent)
        return path.with_suffix(".ark") if is_ours else None

    def _homes(self) -> list[Path]:
        return list(Path(os.path.abspath(self.path)).parents)[:4]

    def _find(self, name: str) -> Path | None:
        """Kaldi looks in the working directory. Failing that, we look above the script."""
        if len(name) > 1 and name[0] == name[-1] and name[0] in "\"'":
            name = name[1:-1]
        if (own := self._own_archive) and own.name == Path(name).name:
            return own
        candidates = [Path(name), *(home / name for home in self._homes())]
        return next((path for path in candidates if os.path.exists(path)), None)

    def _hint(self, name: str) -> str:
        parts = name.replace("\\", "/").split("/")
        for length in (3, 2, 1):
            for home in self._homes():
                if os.path.isfile(moved := home.joinpath(*parts[-length:])):
                    return f"; if the data was moved, it may now be {moved}, so rewrite the paths"
        return "; was the path written on another machine, or for another working directory?"


def _piped_lines(source: str) -> dict[str, Line]:
    lines: dict[str, Line] = {}
    with open_stream(source) as stream:
        while not stream.at_end():
            key = stream.token()
            text = stream.until(b"\n", end_ok=True).decode(errors="surrogateescape").strip()
            lines[key] = Line(source, len(lines) + 1, text)
    return lines


def _select(matrix: Object, ranges: str, line: Line) -> Object:
    """Apply `[rows]` or `[rows,columns]`. Both ends of a range are included."""
    parts = ranges.replace(" ", "").split(",")
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or len(parts) > 2:
        raise line.error(f"the range [{ranges}] needs a matrix")
    index = []
    # Like Kaldi, allow rows to overshoot by three frames, as those made from times can.
    for part, size, slack in zip(parts, matrix.shape, (3, 0), strict=False):
        bounds = re.fullmatch(
            r"([0-9]{1,10}):([0-9]{1,10})", f"0:{size - 1}" if part == ":" else part
        )
        if not bounds or not int(bounds[1]) <= int(bounds[2]) < size + slack:
            raise line.error(f"the range [{ranges}] does not fit a matrix of size {matrix.shape}")
        index.append(slice(int(bounds[1]), int(bounds[2]) + 1))
    return matrix[tuple(index)]  # type: ignore[return-value]


@contextlib.contextmanager
def archive_writer(path: Path) -> Iterator[Callable[[str, bytes], int]]:
    """Yield a function that adds an entry and returns its offset. A `.gz` name compresses."""
    with replacing(path) as plain, contextlib.ExitStack() as stack:
        file = plain
        if path.suffix == ".gz":
            zipped = gzip.GzipFile("", "wb", compresslevel=1, fileobj=plain, mtime=0)
            file = stack.enter_context(zipped)  # type: ignore[assignment]

        def add(key: str, data: bytes) -> int:
            file.write(key.encode() + b" " + data)
            return file.tell() - len(data)

        yield add


def write_archive(path: Path, entries: Iterable[tuple[str, bytes]]) -> dict[str, int]:
    with archive_writer(path) as add:
        return {key: add(key, data) for key, data in entries}


def job_files(directory: Path, pattern: str) -> list[Path]:
    """The files such as `ali.{}.gz` of every job that wrote a directory."""
    if (counter := directory / "num_jobs").exists():
        text = read_text(counter).strip()
        if not re.fullmatch("[1-9][0-9]{0,5}", text):
            raise InputError(f"{counter}: expected a number of jobs, found {text[:20]!r}")
        count = int(text)
    else:
        numbered = re.compile(re.escape(pattern).replace(r"\{\}", "([0-9]{1,6})"))
        found = (numbered.fullmatch(path.name) for path in directory.glob(pattern.format("*")))
        count = max([1, *(int(match[1]) for match in found if match)])
    paths = [directory / pattern.format(job) for job in range(1, count + 1)]
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file")
    return paths


@contextlib.contextmanager
def job_archives(
    directory: Path, pattern: str, jobs: Sequence[Sequence[str]]
) -> Iterator[Callable[[str, bytes], int]]:
    """Yield a function that adds an entry to its job's archive. All appear together at the end."""
    with contextlib.ExitStack() as stack:
        writers: dict[str, Callable[[str, bytes], int]] = {}
        for number, keys in enumerate(jobs, 1):
            add = stack.enter_context(archive_writer(directory / pattern.format(number)))
            writers |= dict.fromkeys(keys, add)
        yield lambda key, data: writers[key](key, data)
    write_text(directory / "num_jobs", f"{len(jobs)}\n")
    remove_jobs(directory, pattern, first=len(jobs) + 1)


def remove_jobs(directory: Path, pattern: str, first: int) -> None:
    """Remove what an earlier run left, from job `first` up."""
    kept = {pattern.format(job) for job in range(1, first)}
    remove(
        *(path for path in find_files(directory, [pattern.format("N")]) if path.name not in kept)
    )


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
