"""A trained model with its lang directory and some transcribed data."""

from functools import cached_property
from pathlib import Path

from kaldi_margin.base.types import PathLike
from kaldi_margin.data.features import Features
from kaldi_margin.data.pipeline import Pipeline
from kaldi_margin.graphs.compiler import Compiler
from kaldi_margin.graphs.transcripts import TranscriptCompiler
from kaldi_margin.kaldi.lang import Lang, Strings
from kaldi_margin.kaldi.model import read_model
from kaldi_margin.kaldi.tree import read_tree
from kaldi_margin.models.gmm import GmmHmm


class Experiment:
    """Each part is read and checked when it is first asked for."""

    def __init__(
        self, data: object, lang: PathLike, path: PathLike, transform_dir: PathLike | None
    ) -> None:
        self.source, self.lang, self.path = data, Lang(lang), Path(path)
        self.model_file, self._transform_dir = self.path / "final.mdl", transform_dir

    @cached_property
    def model(self) -> GmmHmm:
        return read_model(self.model_file)

    @cached_property
    def compiler(self) -> Compiler:
        self.lang.check_phones(self.path)
        return Compiler(self.lang, read_tree(self.path / "tree"), self.model.transitions)

    @cached_property
    def transcript_compiler(self) -> TranscriptCompiler:
        self.lang.check_phones(self.path)
        tree, vocabulary = read_tree(self.path / "tree"), self.transcripts.vocabulary
        return TranscriptCompiler.of(self.lang, tree, self.model.transitions, vocabulary)

    @cached_property
    def features(self) -> Features:
        pipeline = Pipeline.read(self.path, self._transform_dir)
        return Features(self.source, pipeline, self.model.gmms.dim)

    @cached_property
    def transcripts(self) -> Strings:
        return self.lang.encode(self.features.data)
