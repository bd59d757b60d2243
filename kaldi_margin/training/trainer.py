"""What the training loop needs of a kind of model and a way to train it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_margin._util.types import Array
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.training.checkpoints import Checkpoints


class Limits(NamedTuple):
    without_dev: int  # iterations
    with_dev: int
    patience: int  # With dev, stop after this many that bring no gain.
    max_drift: float  # Beyond it, a model searches anew.


class Step(NamedTuple):
    """What an iteration made."""

    model: Any
    optimizer_state: dict[str, Any]
    metrics: dict[str, Any]  # for its line of metrics.jsonl


class Trainer(ABC):
    """The loop treats a model as a value that never changes."""

    seed: Any  # the model that training starts from
    record: RunRecord
    limits: Limits
    suffix: str  # of the model's files

    def checkpoints(self, exp: Path) -> Checkpoints:
        return Checkpoints(exp)

    @abstractmethod
    def begin(self, exp: Path) -> None:
        """Write whatever a decoder needs beside the model."""

    @abstractmethod
    def write(self, path: Path, model: Any) -> None: ...

    @abstractmethod
    def arrays(self, model: Any) -> Mapping[str, Array]:
        """What a checkpoint must hold of a model."""

    @abstractmethod
    def restore(self, arrays: Mapping[str, Array]) -> Any:
        """The model that `arrays` came from."""

    @abstractmethod
    def iterate(self, number: int, model: Any, state: dict[str, Any], searcher: Any) -> Step:
        """Do one iteration, against the competitors that the model `searcher` finds."""

    def is_candidate(self, number: int) -> bool:
        """Whether this iteration's model may become the final one. Only those are tried on dev."""
        return True

    def drift(self, searcher: Any, model: Any) -> float:
        """How far a model is from one that searched. Infinite if nothing found is of use again."""
        return math.inf

    @abstractmethod
    def diagnose(self, model: Any, searcher: Any) -> dict[str, Any]:
        """What the report shows of the final model, beyond its errors on dev."""
