"""Files of weights: safetensors, with our format's name, version and header as metadata."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util.errors import InputError, require_extra
from kaldi_margin._util.files import open_input, write_bytes
from kaldi_margin._util.types import Array
from kaldi_margin.formats.records import content_of, upgraded


def write_tensors(
    path: Path, kind: str, version: int, header: Any, tensors: Mapping[str, Array]
) -> None:
    """`header` is anything that JSON can hold."""
    from safetensors.numpy import save

    # A single entry, since several would be written in an order that varies.
    record = json.dumps({"format": kind, "version": version, "content": header})
    arrays = {name: np.require(array, requirements="C") for name, array in tensors.items()}
    write_bytes(path, save(arrays, {"kaldi-margin": record}))


def read_tensors(path: Path, kind: str, version: int) -> tuple[Any, dict[str, Array]]:
    """The header and the tensors."""
    require_extra("nnet", f"reading {path}")
    from safetensors import SafetensorError, safe_open

    open_input(path).close()  # It words the error for a file that is missing.
    try:
        with safe_open(path, "numpy") as file:
            record = json.loads(file.metadata()["kaldi-margin"])
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        found = upgraded(record["format"], record["version"], record["content"])
    except (SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: not a {kind} file, or a damaged one ({error})") from error
    return content_of(found, kind, version, path), tensors
