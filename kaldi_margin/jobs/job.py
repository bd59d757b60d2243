"""One share of a pass in another process: `python -m kaldi_margin.jobs.job DIRECTORY N`.

A pass and its result travel as records. They may hold plain values, arrays, installed criteria,
and this package's dataclasses and named tuples. Nothing is unpickled.
"""

import dataclasses
import functools
import importlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from kaldi_margin.base.errors import Error, InputError
from kaldi_margin.base.records import read_record, write_record
from kaldi_margin.base.threads import single_threaded_blas
from kaldi_margin.jobs.corpus import Corpus
from kaldi_margin.jobs.passes import Pass, PassResult
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.registry import registry

_KIND, _VERSION = "kaldi-margin job", 2  # Its files last for one pass.
_BUILTIN: dict[str, Callable[..., Any]] = {"dict": dict, "tuple": tuple, "path": Path}


@functools.lru_cache(maxsize=1)
def _open(address: Callable[[], Corpus]) -> Corpus:
    return address()


def run_share(address: Callable[[], Corpus], work: Pass, indices: list[int]) -> PassResult:
    with single_threaded_blas():
        return work.run(_open(address), indices)


def write(path: Path, value: object) -> None:
    write_record(path, _KIND, _VERSION, _pack(value))


def read(path: Path) -> Any:
    return _unpack(read_record(path, _KIND, _VERSION))


def _field_names(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def _pack(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, Criterion):
        return {"criterion": [value.name, dataclasses.asdict(value)]}
    if names := _field_names(kind):
        return {f"{kind.__module__}:{kind.__name__}": {n: _pack(getattr(value, n)) for n in names}}
    if isinstance(value, Mapping):
        return {"dict": [[_pack(key), _pack(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [*map(_pack, value)] if kind is list else {"tuple": [*map(_pack, value)]}
    return {"path": str(value)} if isinstance(value, Path) else value


def _unpack(value: Any) -> Any:
    if not isinstance(value, dict):
        return [*map(_unpack, value)] if isinstance(value, list) else value
    ((tag, content),) = value.items()
    if tag in _BUILTIN:
        return _BUILTIN[tag](_unpack(content))
    if tag == "criterion":
        return registry().criterion(content[0])(**content[1])
    module, _, name = tag.partition(":")
    kind: Any = module.startswith("kaldi_margin.") and vars(importlib.import_module(module))[name]
    if not _field_names(kind):
        raise InputError(f"a job's file asks for {tag}, which is no record of ours")
    return kind(**{field: _unpack(item) for field, item in content.items()})


def main(directory: Path, number: str) -> None:
    result: PassResult | str
    try:
        result = run_share(*read(directory / f"share.{number}.npz"))
    except Error as error:  # Trying again would not help, so hand the message back.
        result = str(error)
    write(directory / f"result.{number}.npz", result)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
