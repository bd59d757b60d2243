"""Passing FSTs to kaldifst, which does the algebra, and back."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util.errors import Error
from kaldi_margin._util.files import copy_file, scratch_directory
from kaldi_margin._util.types import PathLike
from kaldi_margin.formats.graph import FstArrays, parse_fst
from kaldi_margin.formats.stream import open_stream
from kaldi_margin.lang.openfst import kaldifst

Fst = Any  # a kaldifst.StdVectorFst
Arc = tuple[int, int, int, int, float]  # source, target, input label, output label, cost


def make_fst(arcs: Iterable[Arc], final_costs: Mapping[int, float], start: int = 0) -> Fst:
    lines = [f"{a} {b} {c} {d} {cost:.9g}\n" for a, b, c, d, cost in arcs]
    lines += [f"{state} {cost:.9g}\n" for state, cost in final_costs.items()]
    fst = kaldifst.compile("".join(lines), keep_state_numbering=True)
    fst.start = start
    return fst


def from_arrays(arrays: FstArrays) -> Fst:
    start, finals, *columns = arrays
    states = np.flatnonzero(np.isfinite(finals)).tolist()
    arcs = zip(*(column.tolist() for column in columns), strict=True)
    return make_fst(arcs, {state: finals[state] for state in states}, start)


def read_arrays(path: PathLike) -> FstArrays:
    with open_stream(path) as stream:
        return parse_fst(stream)


def read_fst(path: PathLike) -> Fst:
    return from_arrays(read_arrays(path))


def to_arrays(fst: Fst) -> FstArrays:
    with scratch_directory() as scratch:
        return read_arrays(_saved(fst, scratch))


def write_fst(path: Path, fst: Fst, sort_by: str) -> None:
    kaldifst.arcsort(fst, sort_by)
    with scratch_directory() as scratch:
        copy_file(_saved(fst, scratch), path)


def _saved(fst: Fst, directory: Path) -> Path:
    path = directory / "saved.fst"
    if fst.write(str(path)) is False:
        raise Error(f"{directory}: cannot write; is the disk full?")
    return path


def compose(left: Fst, right: Fst) -> Fst:
    kaldifst.arcsort(left, "olabel")
    kaldifst.arcsort(right, "ilabel")
    return kaldifst.StdVectorFst(kaldifst.compose(left, right))
