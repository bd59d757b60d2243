"""The model that `train` starts from, with all that depends on its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar

from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Cache
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.objectives.corpus import WordCorpusAddress
from kaldi_margin.search.loglikes import AcousticModel
from kaldi_margin.training.criterion_trainer import TrainingSetup
from kaldi_margin.training.fit import Training
from kaldi_margin.training.method import Method
from kaldi_margin.training.model_kinds import ModelKind
from kaldi_margin.training.trainer import Trainer


class Seed(ABC):
    """A `model` here is the seed or one of its successors, in the form that its optimizer has."""

    kind: ClassVar[ModelKind]
    suffix: ClassVar[str]  # of a model's file
    address_type: ClassVar[type[WordCorpusAddress]]
    model: Any
    # Turns a model into one that scores frames. None if it is one already.
    acoustic_model: Callable[[Any], AcousticModel] | None = None

    def __init__(self, directory: ModelDirectory) -> None:
        self.directory = directory

    def lead(self, work: Callable[[], Training], exp: Path) -> Training:
        """Do the work. If several processes share it, only the first does, and the rest help."""
        return work()

    @abstractmethod
    def begin(self, ali: ModelDirectory, exp: Path) -> None:
        """Give `exp` the files that a model of this kind needs beside it."""

    @abstractmethod
    def arrays(self, model: Any) -> Mapping[str, Array]: ...

    @abstractmethod
    def write(self, path: Path, model: Any) -> None: ...

    @abstractmethod
    def drift(self, cache: Cache, searcher: Any, model: Any) -> float:
        """How far a model is from the one that searched, in nats."""

    @abstractmethod
    def trainer(self, setup: TrainingSetup, method: Method, runner: Runner) -> Trainer: ...
