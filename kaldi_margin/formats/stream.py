"""Reading and writing the tokens, numbers and matrices that Kaldi's files are made of."""

import contextlib
import gzip
import io
import os
import re
import struct
import subprocess
import sys
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import open_input
from kaldi_margin._util.pipes import check_pipes_allowed
from kaldi_margin._util.types import Array, PathLike

MAX_OBJECT_BYTES = 1 << 33
MAX_TEXT_BYTES = 1 << 28  # in one line or one bracketed matrix
BINARY_MARK = b"\0B"
_MAX_TOKEN = 4096
_TOKEN = re.compile(rb"\S*")
_SPACE = re.compile(rb"\s*")


class Stream:
    """A buffered input. It grows only as bytes arrive, so no size field drives an allocation."""

    def __init__(self, file: Any, name: object) -> None:
        self.name = name
        self.key: str | None = None  # the archive entry being read
        self.binary = False
        self._file = file
        self._buffer = b""
        self._at = 0
        self._dropped = 0
        self._chunk = 1 << 14

    def error(self, cause: str) -> InputError:
        entry = "" if self.key is None else f", entry {self.key}"
        return InputError(f"{self.name}{entry}: {cause}")

    def truncated(self) -> InputError:
        return self.error("the data ends too early; the file is truncated or damaged")

    @property
    def position(self) -> int:
        return self._dropped + self._at

    def peek(self, size: int) -> bytes:
        self._fill(size)
        return self._buffer[self._at : self._at + size]

    def window(self, size: int) -> memoryview:
        """The bytes at hand: at least `size` of them, unless the input ends first."""
        self._fill(size)
        return memoryview(self._buffer)[self._at :]

    def take(self, size: int) -> bytes:
        data = self.peek(size)
        if len(data) < size:
            raise self.truncated()
        self._at += size
        return data

    def _fill(self, size: int) -> None:
        if not 0 <= size <= MAX_OBJECT_BYTES:
            raise self.error(f"a size field asks for {size} bytes; the file is damaged")
        have = len(self._buffer) - self._at
        if have >= size:
            return
        parts = [self._buffer[self._at :]]
        try:
            while have < size and (chunk := self._file.read(self._chunk)):
                parts.append(chunk)
                have += len(chunk)
                self._chunk = min(2 * self._chunk, 1 << 20)
        except EOFError as error:
            raise self.truncated() from error
        except (OSError, zlib.error) as error:
            raise self.error(f"cannot read: {error}") from error
        self._buffer, self._dropped, self._at = b"".join(parts), self.position, 0

    def until(self, delimiter: bytes, *, end_ok: bool = False) -> bytes:
        """The bytes before the next delimiter, which is consumed too."""
        while (found := self._buffer.find(delimiter, self._at)) < 0:
            have = len(self._buffer) - self._at
            if have > MAX_TEXT_BYTES:
                raise self.error(f"no {delimiter.decode()!r} within {MAX_TEXT_BYTES} bytes")
            if len(self.window(2 * have + 1)) == have:
                if end_ok:
                    return self.take(have)
                raise self.truncated()
        return self.take(found + 1 - self._at)[:-1]

    def at_end(self) -> bool:
        """Skip white space, and say whether nothing else is left."""
        while self.peek(1).isspace():
            self._at = _SPACE.match(self._buffer, self._at).end()  # type: ignore[union-attr]
        return not self.peek(1)

    def begin_object(self) -> None:
        """Tell binary from text, as at the start of a file or of an archive entry."""
        self.binary = self.peek(2) == BINARY_MARK
        if self.binary:
            self.take(2)

    def token(self) -> str:
        if self.at_end():
            raise self.truncated()
        self._fill(_MAX_TOKEN + 1)
        word = _TOKEN.match(self._buffer, self._at, self._at + _MAX_TOKEN).group()  # type: ignore[union-attr]
        if len(word) == _MAX_TOKEN:
            raise self.error(f"a name is longer than {_MAX_TOKEN} bytes; the file is damaged")
        self._at += len(word)
        if self.peek(1) in (b" ", b"\t"):
            self._at += 1
        return word.decode(errors="replace")

    def expect(self, *tokens: str) -> str:
        if (found := self.token()) not in tokens:
            raise self.error(f"expected {' or '.join(tokens)}, found {found[:40]!r}")
        return found

    def integer(self) -> int:
        if not self.binary:
            return int(self.numbers(self.token().encode(), np.int32)[0])
        size, value = struct.unpack("<bi", self.take(5))
        if abs(size) != 4:  # Negative marks an unsigned number.
            raise self.error("expected an integer; the file is damaged")
        return value

    def count(self) -> int:
        if (value := self.integer()) < 0:
            raise self.error(f"a count of {value}; the file is damaged")
        return value

    def real(self) -> float:
        if not self.binary:
            return float(self.numbers(self.token().encode(), np.float64)[0])
        size = self.take(1)[0]
        if size not in (4, 8):
            raise self.error("expected a number; the file is damaged")
        return struct.unpack("<f" if size == 4 else "<d", self.take(size))[0]

    def integers(self) -> Array:
        if not self.binary:
            return self.numbers(self._bracketed(), np.int32)
        return np.frombuffer(self.take(4 * self.count()), "<i4")

    def numbers(self, text: bytes, dtype: type) -> Array:
        try:
            return np.array([*map(int if dtype is np.int32 else float, text.split())], dtype)
        except (ValueError, OverflowError):
            raise self.error(f"expected numbers, found {text.strip()[:40]!r}") from None

    def array(self, ndim: int) -> Array:
        """A vector (1) or a matrix (2): text, single or double precision, or compressed."""
        array = self._binary_array() if self.binary else self._text_array(ndim)
        if array.ndim != ndim:
            raise self.error(f"expected a {'vector' if ndim == 1 else 'matrix'}")
        return array

    def _bracketed(self) -> bytes:
        if self.at_end() or self.take(1) != b"[":
            raise self.error("expected a Kaldi matrix or vector")
        return self.until(b"]")

    def _text_array(self, ndim: int) -> Array:
        # kaldiio would take a matrix that starts with a whole number for one of integers.
        text = self._bracketed()
        values = self.numbers(text, np.float64)
        widths = [len(line.split()) for line in text.splitlines() if line.strip()]
        if ndim == 1:
            return values
        if len(set(widths)) > 1:
            raise self.error("the rows of a matrix differ in length")
        return values.reshape(len(widths), max(widths, default=0))

    def _binary_array(self) -> Array:
        # kaldiio trusts sizes and unpickles some entries, so it is given only a checked matrix.
        from kaldiio.matio import read_matrix_or_vector

        header = self.peek(20)
        kind, _, fields = header.partition(b" ")
        if kind not in _LAYOUTS:
            if len(header) < 4:
                raise self.truncated()
            raise self.error(f"expected a Kaldi matrix or vector, found {header[:8]!r}")
        layout, per_value, per_column = _LAYOUTS[kind]
        if len(fields) < struct.calcsize(layout):
            raise self.truncated()
        shape = struct.unpack_from(layout, fields)
        if min(shape) < 0 or (0 in shape and any(shape)):
            raise self.error(f"a matrix of size {shape}; the file is damaged")
        values = shape[0] * shape[1] if len(shape) == 2 else shape[0]
        size = len(kind) + 1 + struct.calcsize(layout) + per_value * values + per_column * shape[-1]
        data = self.take(size)
        if values == 0:
            return np.zeros(shape, np.float32)
        try:
            with np.errstate(all="ignore"):
                return read_matrix_or_vector(io.BytesIO(BINARY_MARK + data))
        except AssertionError:
            raise self.error("a damaged matrix header") from None


# By type: where the header has the shape, and the bytes per value and per column.
_LAYOUTS = {
    b"FV": ("<xi", 4, 0),
    b"DV": ("<xi", 8, 0),
    b"FM": ("<xixi", 4, 0),
    b"DM": ("<xixi", 8, 0),
    b"CM": ("<8xii", 1, 8),
    b"CM2": ("<8xii", 2, 0),
    b"CM3": ("<8xii", 1, 0),
}


@contextlib.contextmanager
def open_stream(source: PathLike, offset: int = 0) -> Iterator[Stream]:
    """Open a file, gzipped or not. A string may also be `-` or `command |`."""
    if source == "-":
        yield Stream(sys.stdin.buffer, "standard input")
    elif isinstance(source, str) and source.rstrip().endswith("|"):
        with _pipe(source) as stream:
            yield stream
    else:
        with open_input(source) as file:
            if offset:
                file.seek(min(offset, os.fstat(file.fileno()).st_size))
            zipped = not offset and file.peek(2)[:2] == b"\x1f\x8b"  # type: ignore[attr-defined]
            yield Stream(gzip.GzipFile(fileobj=file) if zipped else file, source)


@contextlib.contextmanager
def _pipe(source: str) -> Iterator[Stream]:
    check_pipes_allowed(source)
    command = source.rstrip()[:-1]
    with subprocess.Popen(
        command, shell=True, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
    ) as process:
        assert process.stdout is not None
        stream = Stream(process.stdout, source)
        try:
            yield stream
            while process.stdout.read(1 << 20):
                pass
        except InputError:
            process.stdout.close()
            if process.wait() in (0, 141, -13):  # Success, or the pipe that we just broke.
                raise
        if status := process.wait():
            raise stream.error(f"the command failed with status {status}")


class Writer:
    """Builds a Kaldi object in memory, as binary or as text."""

    def __init__(self, binary: bool) -> None:
        self.binary = binary
        self._parts = [BINARY_MARK] if binary else []

    def result(self) -> bytes:
        return b"".join(self._parts)

    def put(self, *items: str | int | float) -> None:
        """Tokens, 32-bit integers and single-precision numbers."""
        for item in items:
            if isinstance(item, str) or not self.binary:
                self._text(f"{item:.9g} " if isinstance(item, float) else f"{item} ")
            else:
                self._parts.append(struct.pack("<bi" if isinstance(item, int) else "<bf", 4, item))

    def raw(self, content: bytes) -> None:
        self._parts.append(content)

    def unsigned(self, value: int) -> None:
        self._parts.append(struct.pack("<bI", -4, value) if self.binary else b"%d " % value)

    def newline(self) -> None:
        if not self.binary:
            self._text("\n")

    def integers(self, values: Iterable[int]) -> None:
        array = np.fromiter(values, "<i4")
        if self.binary:
            self.put(len(array))
            self._parts.append(array.tobytes())
        else:
            self.put("[", *array.tolist(), "]")
            self.newline()

    def array(self, array: Array, *, double: bool = False) -> None:
        array = array.astype("<f8" if double else "<f4")
        if self.binary:
            self.put(("D" if double else "F") + ("V" if array.ndim == 1 else "M"), *array.shape)
            self._parts.append(array.tobytes())
        else:
            digits = ".17g" if double else ".9g"
            rows = (" ".join(format(v, digits) for v in r) for r in np.atleast_2d(array).tolist())
            start = "\n  " if array.ndim == 2 else " "
            self._text(" [" + "".join(f"{start}{row} " for row in rows) + "]\n")

    def _text(self, text: str) -> None:
        self._parts.append(text.encode())
