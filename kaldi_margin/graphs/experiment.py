"""A trained model with its lang directory and some transcribed data."""

from pathlib import Path

from kaldi_margin.base.types import PathLike
from kaldi_margin.data.features import Features
from kaldi_margin.data.pipeline import Pipeline, warn_of_missing_transforms
from kaldi_margin.graphs.compiler import Compiler
from kaldi_margin.kaldi.lang import Lang
from kaldi_margin.kaldi.model import read_model
from kaldi_margin.kaldi.tree import read_tree


class Experiment:
    def __init__(
        self, data: object, lang: PathLike, exp: PathLike, transform_dir: PathLike | None
    ) -> None:
        self.path, self.lang = Path(exp), Lang(lang)
        self.lang.check_phones(self.path)
        self.model = read_model(self.path / "final.mdl")
        self.compiler = Compiler(self.lang, read_tree(self.path / "tree"), self.model.transitions)
        warn_of_missing_transforms(self.path, transform_dir)
        self.features = Features(data, Pipeline.read(self.path, transform_dir), self.model.gmms.dim)
        self.name = self.features.data.name
        self.transcripts = self.lang.encode(self.features.data)
