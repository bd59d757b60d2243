"""The feature pipeline that a model's directory prescribes, and a data set seen through it."""

import contextlib
import functools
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
from kaldi_margin._util.options import Option, flag, parse_known_options, spell_apart
from kaldi_margin._util.text import read_text, split_lines
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.mfcc import (
    describe_options,
    differences,
    frame_lag_of,
    frame_shift_of,
    is_guess,
    mfcc_config_of,
    read_mfcc_options,
)
from kaldi_margin.data.pitch import pitch_columns
from kaldi_margin.data.silence import cmvn_statistics, with_room_tone
from kaldi_margin.data.sources import open_data
from kaldi_margin.features.encoder import Encoder
from kaldi_margin.features.online import OnlineFeatures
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

_SAMPLE_UTTERANCES = 8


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


def _without_raw_fmllr(directory: Path) -> Path:
    if (raw := directory / "raw_trans.1").exists():
        raise InputError(f"{raw}: fMLLR before LDA (train_raw_sat.sh) is not implemented")
    return directory


def _finite(matrix: Array, name: object) -> Array:
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinite values")
    return matrix.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Pipeline:
    """CMVN; then deltas or, with a matrix, splicing and that; then the speaker's transform.

    With an encoder, its output takes the place of all that, and `online` takes that of all after
    CMVN. Last, `subsampling` frames are laid side by side in each row.
    """

    options: Mapping[str, str] = field(default_factory=dict)  # the text of each option file
    matrix: Array | None = None  # final.mat
    transforms: Mapping[str, Array] | None = None  # by speaker or utterance
    directory: Path = Path()  # These two say where it was read.
    transform_dir: Path | None = None
    mfcc_config: Path | None = None
    encoder: Encoder | None = None
    online: OnlineFeatures | None = None
    subsampling: int = 1

    @staticmethod
    def of(mfcc_config: Path | None, **options: str) -> "Pipeline":
        """From option files' text. Kaldi's scripts want all but `delta_opts`, if empty too."""
        texts = {
            name: f"{text}\n" for name, text in options.items() if text or name != "delta_opts"
        }
        return Pipeline(texts, mfcc_config=mfcc_config)

    @staticmethod
    def read(directory: Path, transform_dir: PathLike | None = None) -> "Pipeline":
        _without_raw_fmllr(directory)
        options = {n: read_text(directory / n) for n in _OPTIONS if (directory / n).exists()}
        matrix = None
        if (directory / "final.mat").exists():
            with open_stream(directory / "final.mat") as stream:
                matrix = _finite(read_matrix(stream), f"{directory}: final.mat")
        own = Pipeline(options, matrix, directory=directory, mfcc_config=mfcc_config_of(directory))
        return own.with_transforms_in(transform_dir)

    def with_transforms_in(self, directory: PathLike | None) -> "Pipeline":
        """With a directory's transforms of speakers. An encoder's output needs none."""
        if not directory or self.encoder:
            return self.adapted(None)
        place = _without_raw_fmllr(Path(directory))
        return replace(self, transforms=read_transforms(place), transform_dir=place)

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


def raw_features(data: DataSet, key: str) -> Array:
    features = np.asarray(data.features(key))
    if features.ndim != 2 or not (np.abs(features) < 1e15).all():
        raise InputError(f"{data.name}: the features of {key} hold NaN or infinite values")
    if len(features) == 0:
        raise Skip("no frames")
    return features.astype(np.float32, order="C", copy=False)


class Features:
    """Call it with a key, from any thread."""

    fills_silence = False  # A model that never met digital silence takes it for any phone.

    def __init__(
        self, source: object, pipeline: Pipeline, dim: int | None = None, *, are_new: bool = False
    ) -> None:
        self.pipeline, self.dim, self._are_new = pipeline, dim, are_new
        self.data = open_data(source, pipeline.mfcc_config)
        if pipeline.encoder and self.data.audio is None:
            raise InputError(
                f"{self.data.name} has no audio, which a network on a pretrained encoder needs. "
                "Give it a wav.scp, or cuts with recordings"
            )
        if pipeline.mfcc_config and self.data.mfcc_options is not None and not pipeline.encoder:
            self._compare_options(self.data.mfcc_options, pipeline.mfcc_config)
        self._normalizer = functools.cache(self._find_normalizer)
        self._keys_of: dict[str, list[str]] = {}
        for key, speaker in self.data.speakers.items():
            self._keys_of.setdefault(speaker, []).append(key)

    def _compare_options(self, options: Mapping[str, str], config: Path) -> None:
        name, found = self.data.name, differences(options, read_mfcc_options(config))
        if "sample_frequency" in found and not (is_guess(config) or self._are_new):
            ours, theirs = found["sample_frequency"]
            raise InputError(
                f"{name}: the features come from a sample rate of {ours:g} Hz, but the "
                f"model's from {theirs:g} Hz ({config})"
            )
        if found:
            whose = "if the model's are those of" if is_guess(config) else "according to"
            text = "; ".join(
                "{} is {}, not {}".format(flag(n), *spell_apart(*pair)) for n, pair in found.items()
            )
            log.warning(
                "%s: the features are not the model's, %s %s: %s", name, whose, config, text
            )

    def check_fit(self, find_misfit: Callable[[Array], str | None]) -> None:
        """Say what is assumed about the features, and warn if a model finds them unlikely."""
        if self.pipeline.encoder:  # The model made them itself.
            return
        name, config = self.data.name, self.pipeline.mfcc_config
        if self.data.mfcc_options is not None and (config is None or is_guess(config)):
            basis = f"those of {config}" if config else f"those of {name}"
            log.info("The model has no record of its features, so they are taken to be %s", basis)
        keys, parts = list(self.data.speakers), []
        for key in keys[:: max(len(keys) // _SAMPLE_UTTERANCES, 1)]:
            with contextlib.suppress(Skip):
                parts.append(self(key))
        if parts and (cause := find_misfit(np.concatenate(parts))):
            log.warning(
                "%s: the features do not fit the model: %s. Were they made with other options, or "
                "are they of another kind?",
                name,
                cause,
            )

    @functools.cached_property
    def _options(self) -> Mapping[str, str] | None:
        """Where the data does not say how its features were made, the model does."""
        options, config = self.data.mfcc_options, self.pipeline.mfcc_config
        if options is None and config and not is_guess(config):
            return read_mfcc_options(config)
        return options

    @property
    def frame_shift(self) -> float:
        """The seconds from one row to the next, and so those of a transition."""
        return self.raw_frame_shift * self.pipeline.subsampling

    @property
    def raw_frame_shift(self) -> float:
        return frame_shift_of(self._options, self.data.frame_shift)

    @property
    def frame_lag(self) -> float:
        """See `frame_lag_of`. An encoder's windows are centred."""
        return 0.0 if self.pipeline.encoder else frame_lag_of(self._options, self.raw_frame_shift)

    def describe_in(self, target: Path, pipeline: Pipeline | None = None) -> None:
        """Make `target` imply the same features, or those of a pipeline that grew from ours."""
        (pipeline or self.pipeline).write(target)
        describe_options(target, self.data.mfcc_options, self.pipeline.mfcc_config)

    def _find_normalizer(self, speaker: str) -> tuple[Array, Array]:
        """The mean to take from the speaker's raw features and the factor on the rest, [dim]."""
        stats = self.data.cmvn(speaker) if self.data.cmvn else self._accumulate(speaker)
        if stats.ndim != 2 or not (stats.size and np.isfinite(stats).all() and stats[0, -1] >= 1):
            raise InputError(f"{self.data.name}: the CMVN statistics of {speaker} are damaged")
        mean = stats[0, :-1] / stats[0, -1]
        mean[len(mean) - len(pitch_columns(self._options)) :] = 0  # As in MFA, pitch stays.
        scale = np.ones_like(mean)
        if self.pipeline.cmvn["norm_vars"]:
            scale = np.maximum(stats[-1, :-1] / stats[0, -1] - mean**2, 1e-20) ** -0.5
        return mean.astype(np.float32), scale.astype(np.float32)

    def _accumulate(self, speaker: str) -> Array:
        """The speaker's CMVN statistics, [2, dim + 1]."""
        parts = []
        for key in self._keys_of[speaker]:
            try:
                parts.append(cmvn_statistics(raw_features(self.data, key)))
            except Skip:
                continue
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"{self.data.name}: the features of {speaker} differ in dimension")
        return np.sum(parts, axis=0)

    def normalized(self, key: str) -> Array:
        """After CMVN alone."""
        return self._normalized(key, self._raw(key))

    def _raw(self, key: str) -> Array:
        raw = raw_features(self.data, key)
        return with_room_tone(raw) if self.fills_silence else raw

    def _normalized(self, key: str, raw: Array) -> Array:
        speaker = self.data.speakers[key]
        if not self.pipeline.cmvn["norm_means"]:
            return raw
        mean, scale = self._normalizer(speaker)
        if len(mean) != raw.shape[1]:
            raise self._misfit(key, raw, f"the CMVN statistics of {speaker} have {len(mean)}")
        return (raw - mean) * scale

    def __call__(self, key: str, is_silence: Array | None = None) -> Array:
        """Its features, [rows, subsampling * dim]. I-vectors skip `is_silence`, [rows]."""
        size = self.pipeline.subsampling
        if self.pipeline.encoder and self.data.audio:
            frames = len(raw_features(self.data, key))
            features = self.pipeline.encoder(*self.data.audio(key), frames, self.raw_frame_shift)
        elif online := self.pipeline.online:
            raw = self._raw(key)
            if self.dim and raw.shape[1] != (wanted := self.dim - online.ivector_dim):
                raise self._misfit(key, raw, f"the model takes {wanted}")
            marks = None if is_silence is None else is_silence.repeat(size)[: len(raw)]
            features = online(raw, self._normalized(key, raw), marks)
        else:
            features = self.finish(key, self.normalized(key))
        if size == 1:
            return features
        # As in Kaldi, the last frame stands in for those beyond it.
        whole = np.pad(features, ((0, -len(features) % size), (0, 0)), "edge")
        return whole.reshape(len(whole) // size, -1)

    def finish(self, key: str, normalized: Array) -> Array:
        """The rest of the pipeline, after CMVN."""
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


def new_features(source: object, ali: Path, **options: str) -> Features:
    """For a model that takes only alignments from ALI, whose features may thus be of another kind.

    So a difference from ALI's MFCC options gets only a warning. `options` go to `Pipeline.of`.
    """
    return Features(source, Pipeline.of(mfcc_config_of(ali), **options), are_new=True)
