"""The feature pipeline that a model's directory implies.

CMVN; then deltas or, if there is a `final.mat`, splicing and that transform; then, if a
transform directory is given, the speaker's fMLLR transform.
"""

import functools
import logging
from pathlib import Path

import kaldi_native_fbank as knf
import numpy as np

from kaldi_margin.base.errors import InputError, Skip
from kaldi_margin.base.files import mirror
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.data.mfcc import (
    mfcc_config_of,
    mfcc_option,
    read_mfcc_options,
    write_mfcc_options,
)
from kaldi_margin.data.sources import open_data
from kaldi_margin.kaldi.options import read_known_options
from kaldi_margin.kaldi.stream import open_stream
from kaldi_margin.kaldi.tables import job_files, read_matrix, read_table
from kaldi_margin.plugin.dataset import DataSet

log = logging.getLogger(__name__)

PIPELINE_FILES = ("cmvn_opts", "delta_opts", "splice_opts", "final.mat")
_MAX_CONTEXT = 100


def own_transforms(directory: Path) -> Path | None:
    """An alignment directory keeps the training speakers' transforms, if there are any."""
    return directory if (directory / "trans.1").exists() else None


def warn_of_missing_transforms(directory: Path, transform_dir: PathLike | None) -> None:
    if not transform_dir and (directory / "final.alimdl").exists():
        log.warning("%s was trained on fMLLR features, but there is no --transform-dir", directory)


def read_transforms(directory: Path) -> dict[str, Array]:
    files = job_files(directory, "trans.{}")
    return {key: m.astype(np.float32) for file in files for key, m in read_table(file, read_matrix)}


def raw_features(data: DataSet, key: str) -> Array:
    features = np.asarray(data.features(key))
    if features.ndim != 2 or not (np.abs(features) < 1e15).all():
        raise InputError(f"{data.name}: the features of {key} hold NaN or infinite values")
    if len(features) == 0:
        raise Skip("no frames")
    return features.astype(np.float32, order="C", copy=False)


class Features:
    """A data set as a model sees it. Call it with a key, from any thread."""

    def __init__(
        self,
        source: object,
        directory: Path,
        transform_dir: PathLike | None = None,
        dim: int | None = None,
    ) -> None:
        self.directory = directory
        self.dim = dim
        config = mfcc_config_of(directory)
        self.data = open_data(source, config)
        if config is not None and self.data.mfcc_options is not None:
            self._check_sample_rate(config)

        self._cmvn = read_known_options(
            directory / "cmvn_opts", {"norm_means": True, "norm_vars": False}
        )
        if self._cmvn["norm_vars"] and not self._cmvn["norm_means"]:
            raise InputError(f"{directory / 'cmvn_opts'}: --norm-vars needs --norm-means")
        self._deltas = self._context("delta_opts", delta_order=(2, 0), delta_window=(2, 1))
        self._splice = self._context("splice_opts", left_context=(4, 0), right_context=(4, 0))
        self._matrix = None
        if (directory / "final.mat").exists():
            with open_stream(directory / "final.mat") as stream:
                self._matrix = read_matrix(stream).astype(np.float32)
        self._transform_dir = transform_dir
        self.transforms = read_transforms(Path(transform_dir)) if transform_dir else {}
        self._normalizer = functools.cache(self._find_normalizer)
        self._keys_of: dict[str, list[str]] = {}
        for key, speaker in self.data.speakers.items():
            self._keys_of.setdefault(speaker, []).append(key)

    def _context(self, name: str, **options: tuple[int, int]) -> list[int]:
        """Read whole numbers, each declared as (default, least)."""
        path = self.directory / name
        values = read_known_options(path, {option: pair[0] for option, pair in options.items()})
        for option, (_, least) in options.items():
            if not least <= values[option] <= _MAX_CONTEXT:
                raise InputError(f"{path}: {option} must be between {least} and {_MAX_CONTEXT}")
        return list(values.values())

    def _check_sample_rate(self, config: Path) -> None:
        ours = mfcc_option(self.data.mfcc_options, "sample_frequency")
        theirs = mfcc_option(read_mfcc_options(config), "sample_frequency")
        if ours != theirs:
            raise InputError(
                f"{self.data.name}: the features come from a sample rate of {ours:g} Hz, but the "
                f"model's from {theirs:g} Hz ({config})"
            )

    @property
    def frame_shift(self) -> float:
        """In seconds."""
        return mfcc_option(self.data.mfcc_options, "frame_shift") / 1000

    def files(self) -> list[Path]:
        """Those that define the pipeline."""
        transforms = job_files(Path(self._transform_dir), "trans.{}") if self._transform_dir else []
        return [*(self.directory / name for name in PIPELINE_FILES), *transforms]

    def describe_in(self, target: Path) -> None:
        """Make `target` imply the same pipeline."""
        config = mfcc_config_of(self.directory)
        options = read_mfcc_options(config) if config else None
        mirror(self.directory, target, PIPELINE_FILES)
        write_mfcc_options(target / "mfcc.conf", self.data.mfcc_options or options)

    def _find_normalizer(self, speaker: str) -> tuple[Array, Array]:
        stats = self.data.cmvn(speaker) if self.data.cmvn else self._accumulate(speaker)
        if stats.ndim != 2 or not (stats.size and np.isfinite(stats).all() and stats[0, -1] >= 1):
            raise InputError(f"{self.data.name}: the CMVN statistics of {speaker} are damaged")
        mean = stats[0, :-1] / stats[0, -1]
        scale = np.ones_like(mean)
        if self._cmvn["norm_vars"]:
            scale = np.maximum(stats[-1, :-1] / stats[0, -1] - mean**2, 1e-20) ** -0.5
        return mean.astype(np.float32), scale.astype(np.float32)

    def _accumulate(self, speaker: str) -> Array:
        parts = []
        for key in self._keys_of[speaker]:
            try:
                parts.append(knf.compute_cmvn_stats(raw_features(self.data, key)))
            except Skip:
                continue
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"{self.data.name}: the features of {speaker} differ in dimension")
        return np.sum(parts, axis=0)

    def __call__(self, key: str) -> Array:
        features = raw = raw_features(self.data, key)
        speaker = self.data.speakers[key]
        if self._cmvn["norm_means"]:
            mean, scale = self._normalizer(speaker)
            if len(mean) != raw.shape[1]:
                raise self._misfit(key, raw, f"the CMVN statistics of {speaker} have {len(mean)}")
            features = (raw - mean) * scale
        if self._matrix is None:
            features = knf.compute_deltas(knf.DeltaOptions(*self._deltas), features)
        else:
            features = knf.splice_frames(features, knf.SpliceOptions(*self._splice))
            features = self._transform(key, raw, features, self._matrix, "final.mat")
        if self._transform_dir:
            matrix = self.transforms.get(speaker, self.transforms.get(key))
            if matrix is None:
                raise Skip(f"no transform for its speaker in {self._transform_dir}")
            features = self._transform(key, raw, features, matrix, f"the transform of {speaker}")
        self.dim = self.dim or features.shape[1]
        if features.shape[1] != self.dim:
            raise self._misfit(
                key,
                raw,
                f"they have {features.shape[1]} after the pipeline of {self.directory}, and the "
                f"model has dimension {self.dim}",
            )
        return features

    def _transform(self, key: str, raw: Array, features: Array, matrix: Array, name: str) -> Array:
        dim = features.shape[1]
        if matrix.shape[1] not in (dim, dim + 1):
            raise self._misfit(key, raw, f"{name} has {matrix.shape[1]} columns for {dim} inputs")
        if not np.isfinite(matrix).all():
            raise InputError(f"{self.directory}: {name} holds NaN or infinite values")
        return features @ matrix[:, :dim].T + matrix[:, dim:].sum(axis=1)

    def _misfit(self, key: str, raw: Array, cause: str) -> InputError:
        return InputError(
            f"{self.data.name}: the features of {key} have dimension {raw.shape[1]}, which does "
            f"not fit: {cause}"
        )
