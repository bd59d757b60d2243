"""What an optimizer is, and what it can ask of the host."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from kaldi_margin.base.types import Array
from kaldi_margin.models.gmm import Gmms, Moments, Statistics
from kaldi_margin.models.parameters import Coordinates, Part
from kaldi_margin.plugin.options import Plugin


class Problem(ABC):
    """The criterion on the training data, with the regularizers, during one iteration."""

    iteration: int
    """Counts from 1."""

    num_utterances: int
    """How many utterances this iteration trains on."""

    update: str
    """The parameters that may change: any of m (means), v (variances) and w (weights)."""

    has_fixed_paths: bool = False
    """The criterion's paths were chosen by the model given to `step`, so steps must begin there."""

    coordinates: Coordinates

    state: dict[str, Any]
    """The optimizer's memory, which survives a restart: numbers, strings and arrays."""

    @abstractmethod
    def minibatches(self, size: int) -> list[Array]:
        """The utterances in a new, seeded, random order. Size 0 gives one batch of all."""

    @abstractmethod
    def statistics(self, model: Gmms, batch: Array | None = None) -> Statistics:
        """The objective and its statistics, on a minibatch or on all utterances."""

    @abstractmethod
    def ml_statistics(self, model: Gmms) -> Moments:
        """The statistics of the references alone."""

    @abstractmethod
    def gradient(self, point: Array, batch: Array | None = None) -> tuple[float, Array]:
        """The objective per frame at a point of `coordinates`, and its gradient there."""

    def partial_gradient(self, point: Array, batch: Array) -> tuple[float, Array, Part]:
        """The same, but only for the part of the point that the minibatch bears on.

        Until the next call, change the point only in place and only in that part. Then a step
        costs as much as the minibatch, however large the model.
        """
        return *self.gradient(point, batch), Part(slice(None), self.coordinates.blocks)


@dataclass(frozen=True)
class Optimizer(Plugin, ABC):
    """Subclass as a frozen dataclass. Its fields are its options, and its docstring its help."""

    defaults: ClassVar[Mapping[str, object]] = {}
    """Values for the host's options of `train` that suit this optimizer."""

    needs_gmms: ClassVar[bool] = False
    """True if it uses `statistics`. It is then refused for models that have none."""

    @abstractmethod
    def step(self, problem: Problem, model: Any) -> Any:
        """Do one iteration, and return the next model."""
