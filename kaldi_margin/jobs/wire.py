"""How a pass and its results travel between processes: as records, with nothing pickled.

They may hold plain values, bytes, arrays, paths, criteria, and this package's dataclasses and
named tuples.
"""

import dataclasses
import importlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin.formats.records import read_record, write_record
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.registry import registry

_KIND, _VERSION = "kaldi-margin job", 3  # Its files last for one pass.
_BUILTIN: dict[str, Callable[..., Any]] = {
    "bytes": bytes,
    "dict": dict,
    "path": Path,
    "tuple": tuple,
}


def write(path: Path, value: object, carried: list[Criterion] | None = None) -> None:
    """Write a value. A criterion goes by its name, unless there is a list to carry it in."""
    write_record(path, _KIND, _VERSION, _pack(value, carried), is_cache=True)


def read(path: Path, carried: Sequence[Criterion] = ()) -> Any:
    return _unpack(read_record(path, _KIND, _VERSION), carried)


def _field_names(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def _pack(value: Any, carried: list[Criterion] | None) -> Any:
    """What a record can hold. Each dict in it has one entry, whose key names a type."""
    kind = type(value)
    if isinstance(value, Criterion):
        if carried is None:
            return {"criterion": [value.name, dataclasses.asdict(value)]}
        carried.append(value)
        return {"carried": len(carried) - 1}
    if names := _field_names(kind):
        fields = {name: _pack(getattr(value, name), carried) for name in names}
        return {f"{kind.__module__}:{kind.__name__}": fields}
    if isinstance(value, Mapping):
        return {"dict": [_pack([key, item], carried) for key, item in value.items()]}
    if isinstance(value, list | tuple):
        items = [_pack(item, carried) for item in value]
        return items if kind is list else {"tuple": items}
    if isinstance(value, bytes):
        return {"bytes": np.frombuffer(value, np.uint8)}
    return {"path": str(value)} if isinstance(value, Path) else value


def _unpack(value: Any, carried: Sequence[Criterion]) -> Any:
    if isinstance(value, list):
        return [_unpack(item, carried) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in _BUILTIN:
        return _BUILTIN[tag](_unpack(content, carried))
    if tag == "carried":
        return carried[content]
    if tag == "criterion":
        return registry().criterion(content[0])(**content[1])
    module, _, name = tag.partition(":")
    kind: Any = module.startswith("kaldi_margin.") and vars(importlib.import_module(module))[name]
    if not _field_names(kind):
        raise InputError(f"a job's file asks for {tag}, which is no record of ours")
    return kind(**{field: _unpack(item, carried) for field, item in content.items()})
