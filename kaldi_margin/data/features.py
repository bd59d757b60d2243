"""A data set as a model sees it."""

import functools
from pathlib import Path

import kaldi_native_fbank as knf
import numpy as np

from kaldi_margin.base.errors import InputError, Skip
from kaldi_margin.base.types import Array
from kaldi_margin.data.mfcc import mfcc_option, read_mfcc_options, write_mfcc_options
from kaldi_margin.data.pipeline import Pipeline
from kaldi_margin.data.sources import open_data
from kaldi_margin.plugin.dataset import DataSet


def raw_features(data: DataSet, key: str) -> Array:
    features = np.asarray(data.features(key))
    if features.ndim != 2 or not (np.abs(features) < 1e15).all():
        raise InputError(f"{data.name}: the features of {key} hold NaN or infinite values")
    if len(features) == 0:
        raise Skip("no frames")
    return features.astype(np.float32, order="C", copy=False)


class Features:
    """Call it with a key, from any thread."""

    def __init__(self, source: object, pipeline: Pipeline, dim: int | None = None) -> None:
        self.pipeline, self.dim = pipeline, dim
        self.data = open_data(source, pipeline.mfcc_config)
        if pipeline.mfcc_config and self.data.mfcc_options is not None:
            self._check_sample_rate(pipeline.mfcc_config)
        self._normalizer = functools.cache(self._find_normalizer)
        self._keys_of: dict[str, list[str]] = {}
        for key, speaker in self.data.speakers.items():
            self._keys_of.setdefault(speaker, []).append(key)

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

    def describe_in(self, target: Path, pipeline: Pipeline | None = None) -> None:
        """Make `target` imply the same features, or those of a pipeline that grew from ours."""
        config = self.pipeline.mfcc_config
        options = read_mfcc_options(config) if config else None
        (pipeline or self.pipeline).write(target)
        write_mfcc_options(target / "mfcc.conf", self.data.mfcc_options or options)

    def _find_normalizer(self, speaker: str) -> tuple[Array, Array]:
        stats = self.data.cmvn(speaker) if self.data.cmvn else self._accumulate(speaker)
        if stats.ndim != 2 or not (stats.size and np.isfinite(stats).all() and stats[0, -1] >= 1):
            raise InputError(f"{self.data.name}: the CMVN statistics of {speaker} are damaged")
        mean = stats[0, :-1] / stats[0, -1]
        scale = np.ones_like(mean)
        if self.pipeline.cmvn["norm_vars"]:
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

    def normalized(self, key: str) -> Array:
        """After CMVN alone."""
        raw, speaker = raw_features(self.data, key), self.data.speakers[key]
        if not self.pipeline.cmvn["norm_means"]:
            return raw
        mean, scale = self._normalizer(speaker)
        if len(mean) != raw.shape[1]:
            raise self._misfit(key, raw, f"the CMVN statistics of {speaker} have {len(mean)}")
        return (raw - mean) * scale

    def __call__(self, key: str) -> Array:
        return self.finish(key, self.normalized(key))

    def finish(self, key: str, normalized: Array) -> Array:
        try:
            features = self.pipeline(normalized, self.data.speakers[key], key)
        except ValueError as error:
            raise self._misfit(key, normalized, str(error)) from None
        self.dim = self.dim or features.shape[1]
        if features.shape[1] != self.dim:
            cause = f"they have {features.shape[1]} after the pipeline of {self.pipeline.directory}"
            raise self._misfit(key, normalized, f"{cause}, and the model has dimension {self.dim}")
        return features

    def _misfit(self, key: str, raw: Array, cause: str) -> InputError:
        return InputError(
            f"{self.data.name}: the features of {key} have dimension {raw.shape[1]}, which does "
            f"not fit: {cause}"
        )
