"""A trained model with its lang directory, some transcribed data and their alignments."""

import copy
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.spool import Spool
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.normalization import encode_transcripts
from kaldi_margin.data.utterances import split_by_speaker
from kaldi_margin.features.pipeline import Features, write_transforms
from kaldi_margin.formats.lang import Lang, Strings
from kaldi_margin.formats.tables import (
    alignment_bytes,
    job_archives,
    job_files,
    read_alignment,
    read_table,
    remove_jobs,
)
from kaldi_margin.lang.compiler import Compiler
from kaldi_margin.lang.transcripts import TranscriptCompiler
from kaldi_margin.models.directory import ModelDirectory, ModelInputs
from kaldi_margin.search.lattice import find_misfit, single_span
from kaldi_margin.search.transitions import TransitionModel


class Experiment:
    """Each part is read and checked when it is first asked for."""

    def __init__(
        self,
        data: object,
        lang: PathLike,
        model: PathLike | ModelDirectory,
        transform_dir: PathLike | None,
        loglikes: PathLike | None = None,
    ) -> None:
        self.directory = model if isinstance(model, ModelDirectory) else ModelDirectory(model)
        self.source, self.lang, self.path = data, Lang(Path(lang)), self.directory.path
        self.transform_dir, self.loglikes = transform_dir, loglikes

    @cached_property
    def compiler(self) -> Compiler:
        self.lang.check_model(self.directory.transitions, self.path)
        return Compiler(self.lang, self.directory.tree, self.directory.transitions)

    @cached_property
    def transcript_compiler(self) -> TranscriptCompiler:
        self.lang.check_model(self.directory.transitions, self.path)
        tree, vocabulary = self.directory.tree, self.transcripts.vocabulary
        return TranscriptCompiler.of(self.lang, tree, self.directory.transitions, vocabulary)

    @cached_property
    def inputs(self) -> ModelInputs:
        return ModelInputs(self.directory, self.source, self.transform_dir, self.loglikes)

    @cached_property
    def features(self) -> Features:
        return self.inputs.features

    @cached_property
    def transcripts(self) -> Strings:
        return encode_transcripts(self.features.data, self.lang)

    def over(self, inputs: ModelInputs, transcripts: Strings) -> "Experiment":
        """The same model on other utterances, whose words are among those of these."""
        other = copy.copy(self)
        other.transcript_compiler, other.transcripts = self.transcript_compiler, transcripts
        other.source, other.inputs, other.features = inputs.data, inputs, inputs.features
        return other


def check_length(what: str, length: int, num_frames: int) -> None:
    """Skip an utterance whose alignment or lattice does not span its features."""
    if length == num_frames:
        return
    cause = ""
    if abs(length - num_frames) <= 3:
        cause = " by up to 3 frames, as when snip_edges differs (true in Kaldi, false in lhotse)"
    elif not 0.67 < length / num_frames < 1.5:
        cause = " greatly, as with another sample rate or frame shift"
    raise Skip(f"{what} and features that differ in length{cause}")


class Alignments:
    def __init__(
        self, directory: Path, model: TransitionModel, scratch: Path | None = None
    ) -> None:
        self.by_key = Spool(scratch)
        for path in job_files(directory, "ali.{}.gz"):
            for key, alignment in read_table(path, read_alignment):
                if key in self.by_key:
                    raise InputError(f"{path}: a second alignment of {key}")
                if misfit := find_misfit(single_span(alignment), model):
                    raise InputError(
                        f"{path}: the alignment of {key} comes from another tree than the "
                        f"model: {misfit}"
                    )
                self.by_key.add(key, alignment)

    def get(self, key: str, num_frames: int) -> Array:
        if key not in self.by_key:
            raise Skip("no alignment")
        alignment = self.by_key[key]
        check_length("alignment", len(alignment), num_frames)
        return alignment


def write_alignments(
    directory: Path,
    speakers: Mapping[str, str],
    alignments: Mapping[str, Array],
    transforms: Mapping[str, Array] | None,
    nj: int | None,
) -> None:
    """In Kaldi's jobs, with the transforms that they were made with."""
    jobs = split_by_speaker(speakers, nj)
    with job_archives(directory, "ali.{}.gz", jobs) as add:
        for key in (key for job in jobs for key in job if key in alignments):
            add(key, alignment_bytes(alignments[key]))
    remove_jobs(directory, "fsts.{}.gz", first=1)  # Kaldi would align with an older tree's graphs.
    write_transforms(directory, speakers, transforms, jobs)
