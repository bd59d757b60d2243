"""What training by a criterion needs of a kind of model and its data."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array
from kaldi_margin.jobs.passes import Corpus
from kaldi_margin.models.gmm_parameters import SparseSums
from kaldi_margin.plugin.criterion import Space
from kaldi_margin.plugin.optimizer import Part
from kaldi_margin.plugin.score import Path, Score

FixedPaths = Mapping[str, Any]  # in a form that a record can hold


class HostSpace(Space):
    """A space, with the operations that are the host's business and not a plugin's."""

    @abstractmethod
    def accumulate(self, score: Score, sums: Array) -> None:
        """Add the statistics behind a score."""

    def observed_margin(self) -> float:
        """The margin, for the log. It may cut corners so as to need no search of its own."""
        return self.margin().value

    def fix(self, competitors: Sequence[Path]) -> FixedPaths:
        """These paths and the reference's, for `SpaceCorpus.open`."""
        raise InputError("this criterion keeps paths fixed, which phone models do not support")


class SparseSteps(Protocol):
    """A model that follows an optimizer's point, a part at a time."""

    def model_at(self, point: Array) -> Any: ...

    def gradient(self, sums: SparseSums, pull: float) -> tuple[float, Array, Part]:
        """The value of the pull, and the gradient on the part that the sums bear on."""


class SpaceCorpus(Corpus, ABC):
    is_searched = True  # If not, a minibatch is too little work to send to another machine.

    @abstractmethod
    def open(
        self,
        index: int,
        model: Any,
        initial_model: Any,
        fixed: FixedPaths | None = None,
        draw: int = 0,
    ) -> HostSpace:
        """An utterance's hypothesis space. It, or any question to it, may raise Skip.

        Each `draw` has its own jitter, and 0 has none.
        """

    def zero_sums(self, model: Any) -> Array:
        """Empty statistics, for a model that a plugin optimizes."""
        raise NotImplementedError

    def spare_sums(self, model: Any) -> contextlib.AbstractContextManager[Array]:
        """Empty statistics on loan, which must be left empty."""
        return contextlib.nullcontext(self.zero_sums(model))

    def sparse_steps(self, parametrization: Any) -> SparseSteps | None:
        return None
