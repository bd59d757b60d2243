"""People's text: the one way in for their files, and no names of their folders on the way out."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

from xopen import xopen

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import open_input
from kaldi_margin._util.types import PathLike

# Text shrinks to about a quarter, and a manifest to about a twentieth.
_MAX_RATIO, _ALWAYS_UNPACKED = 100, 32 << 20
_AS_ARPA = "give the ARPA file that it was made from"
# What people give in place of text, by how it begins.
_BINARIES = {
    rb"mmap lm ": f"a binary language model of KenLM; {_AS_ARPA}",
    rb"Trie Language Model|....Darpa Trigram LM": f"a binary language model of Sphinx; {_AS_ARPA}",
    rb"SRILM_BINARY_NGRAM": "a binary language model of SRILM; ngram -write-lm converts it",
    rb"Q?blmt ": "a binary language model of IRSTLM; compile-lm --text=yes converts it",
    rb"\0B<ConstArpaLm>": f"a binary language model of Kaldi; {_AS_ARPA}",
    rb"\xd6\xfd\xb2\x7e": "a binary FST, not text",
    rb"PK\x03\x04": "a zip archive or an office document; unpack it, or save it as text",
    rb"\xd0\xcf\x11\xe0": "an office document; save it as text",
    rb"(?s).{257}ustar": "a tar archive; unpack it",
    rb"version https://git-lfs": "a pointer of Git LFS; fetch the file with git lfs pull",
}
_UTF_16_END = re.compile(rb"(\n\0|(?<!\0\0)\0\n)\Z")
_NEWLINE = re.compile(r"\r*\n|\r")

_ROOT = r"(?<![\w.~/\\)\]<-])(?:~[\w.-]*/|/+|[A-Za-z]:[/\\]+)"
# A folder's name may hold spaces. It does not reach into the next clause, column or path.
_FOLDER = r"(?:(?![,:;] |  )[^/\\\n])*[^/\\\s=,:'\"(][/\\]+"
_FOLDERS = re.compile(rf"{_ROOT}(?:{_FOLDER})*(?=[^/\\\s])")


class Line(NamedTuple):
    path: PathLike
    number: int
    text: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}")


def read_text(path: PathLike) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, plain or compressed."""
    with open_input(path) as file:
        packed = file.read()
    try:
        with xopen(io.BytesIO(packed), "rb", threads=0) as unpacked:
            check_unpacked_size(unpacked, len(packed), path)
        with xopen(io.BytesIO(packed), "rb", threads=0) as unpacked:
            raw = unpacked.read()
    except InputError:
        raise
    except Exception as error:  # Each kind of compression has errors of its own.
        raise InputError(f"{path}: damaged compressed data: {error}") from error
    for start, kind in _BINARIES.items():
        if re.match(start, raw):
            raise InputError(f"{path}: this is {kind}")
    # This rule goes by a mark or an ASCII character. In any script, a last line end is one.
    telling = raw[-2:] if _UTF_16_END.search(raw[-4:]) else raw
    encoding = json.detect_encoding(telling).removesuffix("-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        # Text in a legacy encoding has no control codes.
        if re.search(rb"[\0-\x08]", raw[:4096]) and encoding == "utf-8":
            raise InputError(f"{path}: this is binary data, where text was expected") from error
        number = len(_NEWLINE.findall(raw[: error.start].decode(encoding, "replace"))) + 1
        advice = "If the file is in a legacy encoding, convert it: iconv -f ENCODING -t UTF-8"
        advice = advice if encoding == "utf-8" else "The file is binary, or damaged"
        cause = f"byte 0x{raw[error.start]:02X} is not {encoding.upper()}"
        raise InputError(f"{path}, line {number}: {cause}. {advice}") from error
    if "\0" in text:
        number = len(_NEWLINE.findall(text.partition("\0")[0])) + 1
        raise InputError(f"{path}, line {number}: a NUL byte: binary data where text was expected")
    return text.removeprefix("\ufeff")


def check_unpacked_size(unpacked: IO[bytes] | io.BufferedIOBase, size: int, path: PathLike) -> None:
    """Refuse a file of `size` bytes that would fill the memory. Nothing is kept meanwhile."""
    left = most = max(_MAX_RATIO * size, _ALWAYS_UNPACKED)
    while left >= 0 and (block := unpacked.read(1 << 20)):
        left -= len(block)
    if left < 0:
        raise InputError(
            f"{path}: it unpacks to over {most >> 20} MiB, and the limit is {_MAX_RATIO} times its "
            f"size, or {_ALWAYS_UNPACKED >> 20} MiB for a small file. If it is meant to be so "
            "large, unpack it first"
        )


def read_lines(path: PathLike) -> Iterator[Line]:
    """The lines that are not blank, trimmed."""
    return split_lines(read_text(path), path)


def split_lines(content: str, path: PathLike, spaces: str | None = None) -> Iterator[Line]:
    """Lines are trimmed of `spaces`, or of any white space."""
    for number, text in enumerate(_NEWLINE.split(content), 1):
        # Concatenated files keep their byte-order marks, and DOS ends a file with Ctrl-Z.
        if text := text.strip("\ufeff\x1a").strip(spaces):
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
    """Read a file in the form of Kaldi's `text`, such as the `hyp.txt` of `decode`.

    Parameters
    ----------
    path
        The file. Each line has an utterance's name, and then its words.

    Returns
    -------
    dict
        The words by utterance, in sorted order.

    Raises
    ------
    InputError
        If the file cannot be read, or names an utterance twice.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> km.read_transcripts("data/test/text")["m2-2"]
    ['FOUR', 'THREE', 'ZERO']
    """
    return {key: line.text.split() for key, line in read_keyed(path, empty_ok=True).items()}


def without_paths(value: Any) -> Any:
    """A text, or anything that JSON can hold, with each absolute path cut to its last part."""
    if isinstance(value, dict):
        return {without_paths(key): without_paths(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_paths(item) for item in value]
    return _FOLDERS.sub("", value) if isinstance(value, str) else value


def public_names(names: Iterable[str]) -> dict[str, str]:
    """For each name, one to show. Absolute paths keep only as many parts as tell them apart."""
    shown = {name: name for name in names}
    parts = {n: re.findall(r"[^/\\]+", n) for n in shown if _FOLDERS.match(n)}
    for depth in range(1, max(map(len, parts.values()), default=0) + 1):
        shown |= {name: "/".join(own[-depth:]) for name, own in parts.items()}
        if len(set(shown.values())) == len(shown):
            return shown
    # Only the root tells some apart, as in /a and a.
    return shown | {name: f"{own[-1]}#{n}" for n, (name, own) in enumerate(parts.items(), 1)}
