"""A trained model with its lang directory and some transcribed data."""

import copy
from functools import cached_property
from pathlib import Path

from kaldi_margin._util.types import PathLike
from kaldi_margin.data.normalization import encode_transcripts
from kaldi_margin.features.pipeline import Features
from kaldi_margin.formats.lang import Lang, Strings
from kaldi_margin.lang.compiler import Compiler
from kaldi_margin.lang.transcripts import TranscriptCompiler
from kaldi_margin.models.directory import ModelDirectory, ModelInputs


class Experiment:
    """Each part is read and checked when it is first asked for."""

    def __init__(
        self,
        data: object,
        lang: PathLike,
        path: PathLike,
        transform_dir: PathLike | None,
        loglikes: PathLike | None = None,
    ) -> None:
        self.source, self.lang, self.path = data, Lang(Path(lang)), Path(path)
        self.directory, self.transform_dir = ModelDirectory(path), transform_dir
        self.loglikes = loglikes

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
