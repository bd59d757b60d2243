"""The one way in for text files that people edit."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import open_input
from kaldi_margin.base.types import PathLike

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NEWLINE = re.compile(r"\r*\n|\r")
_CONTROLS = bytes(range(32))


class Line(NamedTuple):
    path: PathLike
    number: int
    text: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}")


def read_text(path: PathLike) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, gzipped or not."""
    with open_input(path) as file:
        raw = file.read()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: damaged gzip data: {error}") from error
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        number = len(_NEWLINE.findall(raw[: error.start].decode(encoding, "replace"))) + 1
        raise InputError(
            f"{path}, line {number}: byte 0x{raw[error.start]:02X} is not {encoding.upper()}. "
            "If the file is in a legacy encoding, convert it: iconv -f ENCODING -t UTF-8"
        ) from error
    if "\0" in text:
        number = len(_NEWLINE.findall(text.partition("\0")[0])) + 1
        raise InputError(f"{path}, line {number}: a NUL byte: binary data where text was expected")
    return text.removeprefix("\ufeff")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero byte of its spaces and line ends.
    if b"\0" in raw and len(raw) % 2 == 0 and not _has_stray_nuls(raw):
        return "utf-16-le" if raw[1::2].count(0) >= raw[::2].count(0) else "utf-16-be"
    return "utf-8"


def _has_stray_nuls(raw: bytes) -> bool:
    """Whether this is UTF-8 but for a few NULs, or runs of them as a crash leaves.

    Most UTF-16 is not valid UTF-8. In the rest, of scripts from Latin to Indic, every other byte
    is a low control code.
    """
    try:
        raw.decode()
    except UnicodeDecodeError:
        return False
    raw = re.sub(b"\0\0(\0\0)+", b"", raw)
    return all(
        len(half.translate(None, _CONTROLS)) >= len(half) / 4 for half in (raw[::2], raw[1::2])
    )


def read_lines(path: PathLike) -> Iterator[Line]:
    """The lines that are not blank, trimmed."""
    return split_lines(read_text(path), path)


def split_lines(content: str, path: PathLike) -> Iterator[Line]:
    for number, text in enumerate(_NEWLINE.split(content), 1):
        # Concatenated files keep their byte-order marks, and DOS ends a file with Ctrl-Z.
        if text := text.strip("\ufeff\x1a").strip():
            yield Line(path, number, text)


def read_keyed(path: PathLike, *, empty_ok: bool = False) -> dict[str, Line]:
    """A file of `key value...` lines, sorted by key. Each line's text is what follows its key."""
    entries: dict[str, Line] = {}
    for line in read_lines(path):
        key, *value = line.text.split(None, 1)
        if key in entries:
            raise line.error(f"duplicate key {key!r}, first on line {entries[key].number}")
        if not value and not empty_ok:
            raise line.error(f"nothing follows the key {key!r}")
        entries[key] = Line(path, line.number, "".join(value))
    return dict(sorted(entries.items()))


def read_transcripts(path: PathLike) -> dict[str, list[str]]:
    """A file in the form of Kaldi's `text`."""
    return {key: line.text.split() for key, line in read_keyed(path, empty_ok=True).items()}
