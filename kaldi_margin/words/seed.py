"""The model that `train` starts from, with all that depends on its kind."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from kaldi_margin.base.types import Array
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.model_directory import ModelDirectory
from kaldi_margin.models.acoustic import AcousticModel
from kaldi_margin.plugin.method import Method
from kaldi_margin.plugin.model_kinds import ModelKind
from kaldi_margin.training.criterion_trainer import TrainingSetup
from kaldi_margin.training.trainer import Trainer
from kaldi_margin.words.corpus import WordCorpusAddress


class Seed(ABC):
    """A `model` here is the seed or one of its successors, in the form that its optimizer has."""

    kind: ClassVar[ModelKind]
    suffix: ClassVar[str]  # of a model's file
    address_type: ClassVar[type[WordCorpusAddress]]
    model: Any

    def __init__(self, directory: ModelDirectory) -> None:
        self.directory = directory

    @abstractmethod
    def acoustic_model(self, model: Any) -> AcousticModel: ...

    @abstractmethod
    def arrays(self, model: Any) -> Mapping[str, Array]: ...

    @abstractmethod
    def write(self, path: Path, model: Any) -> None: ...

    @abstractmethod
    def drift(self, searcher: Any, model: Any) -> float:
        """How far a model is from the one that searched, in nats."""

    @abstractmethod
    def trainer(self, setup: TrainingSetup, method: Method, runner: Runner) -> Trainer: ...
