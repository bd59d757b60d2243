"""The feature pipeline: what a model's directory says must be done to features."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import kaldi_native_fbank as knf
import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.files import remove, write_bytes, write_text
from kaldi_margin._util.options import Option
from kaldi_margin._util.text import read_text, split_lines
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.mfcc import mfcc_config_of
from kaldi_margin.formats.options import parse_known_options
from kaldi_margin.formats.stream import open_stream
from kaldi_margin.formats.tables import (
    job_archives,
    job_files,
    matrix_bytes,
    read_matrix,
    read_table,
    remove_jobs,
)

log = logging.getLogger(__name__)

_OPTIONS = {
    "cmvn_opts": [Option("norm_means", bool, True), Option("norm_vars", bool, False)],
    "delta_opts": [
        Option("delta_order", int, 2, low=0, high=100),
        Option("delta_window", int, 2, low=1, high=100),
    ],
    "splice_opts": [
        Option(f"{side}_context", int, 4, low=0, high=100) for side in ("left", "right")
    ],
}


def own_transforms(directory: Path) -> Path | None:
    """An alignment directory keeps the training speakers' transforms, if there are any."""
    return directory if (directory / "trans.1").exists() else None


def warn_of_missing_transforms(directory: Path, transform_dir: PathLike | None) -> None:
    if not transform_dir and (directory / "final.alimdl").exists():
        log.warning("%s was trained on fMLLR features, but there is no --transform-dir", directory)


def covers(transforms: Collection[str], data: DataSet) -> bool:
    """Whether each utterance has a transform, its speaker's or its own."""
    return all(s in transforms or key in transforms for key, s in data.speakers.items())


def read_transforms(directory: Path) -> dict[str, Array]:
    files = job_files(directory, "trans.{}")
    entries = (entry for file in files for entry in read_table(file, read_matrix))
    return {key: _finite(m, f"{directory}: the transform of {key}") for key, m in entries}


def write_transforms(
    directory: Path,
    speakers: Mapping[str, str],
    transforms: Mapping[str, Array] | None,
    jobs: Sequence[Sequence[str]],
) -> None:
    """`trans.N` for each job of utterances. Without transforms, any old ones are removed."""
    if not transforms:
        remove_jobs(directory, "trans.{}", first=1)
        return
    owners = [
        sorted({speakers[key] if speakers[key] in transforms else key for key in job})
        for job in jobs
    ]
    with job_archives(directory, "trans.{}", owners) as add:
        for owner in (owner for job in owners for owner in job if owner in transforms):
            add(owner, matrix_bytes(transforms[owner]))


def _finite(matrix: Array, name: object) -> Array:
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinite values")
    return matrix.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Pipeline:
    """CMVN; then deltas or, with a matrix, splicing and that; then the speaker's transform.

    With an encoder, its output takes the place of all that.
    """

    options: Mapping[str, str] = field(default_factory=dict)  # the text of each option file
    matrix: Array | None = None  # final.mat
    transforms: Mapping[str, Array] | None = None  # by speaker or utterance
    directory: Path = Path()  # These two say where it was read.
    transform_dir: Path | None = None
    mfcc_config: Path | None = None
    # From samples, their rate, the number of frames and their shift, to [frames, dim].
    encoder: Callable[[Array, int, int, float], Array] | None = None

    @staticmethod
    def of(mfcc_config: Path | None, **options: str) -> "Pipeline":
        """From option files' text. Kaldi's scripts want all but `delta_opts`, if empty too."""
        texts = {
            name: f"{text}\n" for name, text in options.items() if text or name != "delta_opts"
        }
        return Pipeline(texts, mfcc_config=mfcc_config)

    @staticmethod
    def read(directory: Path, transform_dir: PathLike | None = None) -> "Pipeline":
        for raw in (Path(place) / "raw_trans.1" for place in (directory, transform_dir) if place):
            if raw.exists():
                raise InputError(f"{raw}: fMLLR before LDA (train_raw_sat.sh) is not implemented")
        options = {n: read_text(directory / n) for n in _OPTIONS if (directory / n).exists()}
        matrix, place = None, Path(transform_dir) if transform_dir else None
        if (directory / "final.mat").exists():
            with open_stream(directory / "final.mat") as stream:
                matrix = _finite(read_matrix(stream), f"{directory}: final.mat")
        transforms = read_transforms(place) if place else None
        return Pipeline(options, matrix, transforms, directory, place, mfcc_config_of(directory))

    def __post_init__(self) -> None:
        if self.cmvn["norm_vars"] and not self.cmvn["norm_means"]:
            raise InputError(f"{self.directory / 'cmvn_opts'}: --norm-vars needs --norm-means")

    def write(self, directory: Path) -> None:
        """All but the speakers' transforms, which belong to a data set."""
        remove(*(directory / name for name in _OPTIONS if name not in self.options))
        for name, text in self.options.items():
            write_text(directory / name, text)
        if self.matrix is None:
            remove(directory / "final.mat")
        else:
            write_bytes(directory / "final.mat", matrix_bytes(self.matrix))

    def files(self) -> list[Path]:
        """Those that it was read from."""
        transforms = job_files(self.transform_dir, "trans.{}") if self.transform_dir else []
        return [*(self.directory / name for name in (*_OPTIONS, "final.mat")), *transforms]

    def projected(self, matrix: Array) -> "Pipeline":
        """With a matrix after the present one or, if there is none, in place of the deltas."""
        product = matrix if self.matrix is None else matrix @ self.matrix
        return replace(self, matrix=product.astype(np.float32))

    def adapted(self, transforms: Mapping[str, Array] | None) -> "Pipeline":
        """With these speakers' transforms as its last stage."""
        return replace(self, transforms=transforms, transform_dir=None)

    @cached_property
    def _values(self) -> dict[str, dict[str, Any]]:
        lines = {n: split_lines(self.options.get(n, ""), self.directory / n) for n in _OPTIONS}
        return {name: parse_known_options(lines[name], _OPTIONS[name]) for name in _OPTIONS}

    @property
    def cmvn(self) -> dict[str, bool]:
        return self._values["cmvn_opts"]

    def spliced(self, normalized: Array) -> Array:
        options = knf.SpliceOptions(*self._values["splice_opts"].values())
        return knf.splice_frames(normalized, options)

    def __call__(self, normalized: Array, speaker: str, key: str) -> Array:
        """The stages after CMVN. Raises ValueError for a matrix that does not fit."""
        if self.matrix is None:
            options = knf.DeltaOptions(*self._values["delta_opts"].values())
            features = knf.compute_deltas(options, normalized)
        else:
            features = transformed(self.spliced(normalized), self.matrix, "final.mat")
        if self.transforms is None:
            return features
        if (matrix := self.transforms.get(speaker, self.transforms.get(key))) is None:
            raise Skip(f"no transform for its speaker in {self.transform_dir}")
        return transformed(features, matrix, f"the transform of {speaker}")


def transformed(features: Array, matrix: Array, name: str) -> Array:
    """Features [frames, dim] under a linear or affine matrix, [outputs, dim or dim + 1]."""
    dim = features.shape[1]
    if matrix.shape[1] not in (dim, dim + 1):
        raise ValueError(f"{name} has {matrix.shape[1]} columns for {dim} inputs")
    return features @ matrix[:, :dim].T + matrix[:, dim:].sum(axis=1)
