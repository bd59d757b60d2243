"""Our own binary files: nested dicts and lists of numbers, strings and arrays. No pickle.

A record is an `.npz` archive. Its member `header` is JSON with the format's name, its version
and the content, in which {"__array__": "3"} stands for the member `3`.
"""

import dataclasses
import hashlib
import json
import math
import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import open_input, replacing, write_text
from kaldi_margin._util.options import Choice, Origin
from kaldi_margin._util.text import read_text
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin._util.version import VERSION
from kaldi_margin.formats.upgrades import RUN, STEPS, Record

_RUN_VERSION = 3
_NPY = re.compile(
    rb"{'descr': '([<>|](?:b1|[iu][1248]|f[248]))', 'fortran_order': (?:(True)|False), "
    rb"'shape': \(([\d, ]*)\)"
)


def upgraded(kind: str, version: int, content: Any) -> Record:
    """The record in the newest version that this release knows a way to."""
    while (kind, version) in STEPS:
        kind, version, content = STEPS[kind, version](content)
    return kind, version, content


def check_version(origin: object, found: Any, known: int) -> None:
    """Refuse a newer release's file. A version that no release wrote is a ValueError."""
    if isinstance(found, int) and found > known:
        raise InputError(f"{origin}: written by a newer kaldi-margin; upgrade this one")
    if found != known:
        raise ValueError(f"version {found!r}")


def content_of(record: Record, kind: str, version: int, origin: object) -> Any:
    """That of an upgraded record, which must be of this format and version."""
    if record[0] != kind:
        raise InputError(f"{origin}: expected a {kind} file, found a {record[0]} file")
    if record[1] != version:
        raise InputError(
            f"{origin}: {kind} version {record[1]} is unknown to this kaldi-margin, which reads "
            f"version {version}; upgrade it"
        )
    return record[2]


def write_record(
    path: PathLike, kind: str, version: int, content: Any, *, is_cache: bool = False
) -> None:
    arrays: dict[str, Any] = {}

    def stash(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            raise TypeError(f"cannot store a {type(value).__name__}")
        arrays[name := str(len(arrays))] = value
        return {"__array__": name}

    header = json.dumps({"format": kind, "version": version, "content": content}, default=stash)
    with replacing(path, is_cache=is_cache) as file:
        np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **arrays)


def read_record(path: PathLike, kind: str, version: int) -> Any:
    with open_input(path) as file:
        try:
            with zipfile.ZipFile(file) as archive:

                def restore(entry: dict[str, Any]) -> object:
                    return _member(archive, entry["__array__"]) if "__array__" in entry else entry

                header = json.loads(_member(archive, "header").tobytes(), object_hook=restore)
            found = upgraded(header["format"], header["version"], header["content"])
        except Exception as error:  # zipfile and NumPy report damage in a dozen ways.
            raise InputError(f"{path}: not a {kind} file, or a damaged one ({error})") from error
    return content_of(found, kind, version, path)


def _member(archive: zipfile.ZipFile, name: str) -> Array:
    if archive.getinfo(f"{name}.npy").compress_type != zipfile.ZIP_STORED:
        raise ValueError("compressed member")
    with archive.open(f"{name}.npy") as member:
        return read_npy(member)


def read_npy(file: IO[bytes]) -> Array:
    """Like `np.load`, but the bytes that are there decide what is allocated, not the header.

    NumPy reads the header with `ast`, which up to Python 3.11.7 fails if two threads are in it.
    """
    length = int.from_bytes(file.read(10)[8:], "little")  # It follows the mark and the version.
    if not (header := _NPY.match(file.read(length))):
        raise ValueError("no array of numbers")
    dtype, shape = np.dtype(header[1].decode()), [*map(int, re.findall(rb"\d+", header[3]))]
    payload = bytearray()
    while chunk := file.read(1 << 24):
        payload += chunk
    if math.prod(shape) * dtype.itemsize != len(payload):
        raise ValueError("an array does not match its header")
    return np.frombuffer(payload, dtype).reshape(shape, order="F" if header[2] else "C")


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """`run.json`: all that shaped a training run."""

    kind: str  # of model: "gmm-hmm", "phone model" or "network"
    options: Mapping[str, Any]  # by their names in the Python call
    sources: Mapping[str, str]  # Where each option's value came from, in words.
    defaults: Sequence[str]  # the options that were neither given nor derived
    inputs: Mapping[str, str]  # a digest of each
    derived: Mapping[str, Any] = field(default_factory=dict)  # values that no option sets
    adaptation_model: str | None = None  # the file by which new speakers' fMLLR is estimated
    release: str = VERSION

    @staticmethod
    def of(kind: str, choices: Mapping[str, Choice], **fields: Any) -> "RunRecord":
        return RunRecord(
            kind=kind.lower(),
            options={name: choice.value for name, choice in choices.items()},
            sources={name: choice.source for name, choice in choices.items()},
            defaults=[
                n for n, c in choices.items() if c.origin not in (Origin.GIVEN, Origin.DERIVED)
            ],
            **fields,
        )

    def write(self, exp: Path) -> None:
        content = {"version": _RUN_VERSION, **dataclasses.asdict(self)}
        write_text(exp / "run.json", json.dumps(content, indent=2) + "\n")

    @staticmethod
    def read(exp: Path) -> "RunRecord":
        path = exp / "run.json"
        try:
            content = json.loads(read_text(path))
            _, version, content = upgraded(RUN, content.pop("version"), content)
            check_version(path, version, _RUN_VERSION)
            return RunRecord(**content)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path}: not a record of kaldi-margin, or a damaged one") from error


def digest(*parts: object) -> str:
    """Of arrays by their bytes, and of anything else by its repr: see `digested_as`."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return total.hexdigest()
