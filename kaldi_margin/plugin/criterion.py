"""What a training criterion is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from kaldi_margin.base.types import Array
from kaldi_margin.plugin.options import Plugin
from kaldi_margin.plugin.score import Path, Score
from kaldi_margin.plugin.space import Space


@dataclass(frozen=True)
class Criterion(Plugin, ABC):
    """Subclass as a frozen dataclass. Its fields are its options, and its docstring its help.

    The methods run on several threads or machines at once, so they must keep no state.
    """

    optimizer: ClassVar[str | None] = None
    """The optimizer to use unless the user names one. None stands for the host's default."""

    defaults: ClassVar[Mapping[str, Mapping[str, object]]] = {}
    """Values for any options of `train`, by the optimizer that they suit, or "*" for all."""

    refuses: ClassVar[Mapping[str, str]] = {}
    """Optimizers that cannot train this criterion, each with the reason."""

    needs_graph_score: ClassVar[bool] = True
    """If false, a lattice is used even when the graph score of its reference is unknown."""

    @abstractmethod
    def objective(self, space: Space) -> Score:
        """This utterance's share of the objective, which training maximizes."""

    def support(self, space: Space) -> Sequence[Path]:
        """Override to choose, as each iteration begins, the competitors that it keeps fixed.

        The other methods then see only these paths and the reference's. An utterance with none
        sits the iteration out.
        """
        raise NotImplementedError

    def widest_margin(self) -> float:
        """Override if competitors count up to this far below the best path, in units of F.

        The host then widens its search to hold them, or warns that it cannot.
        """
        return 0.0

    def survey(self, space: Space) -> Sequence[float]:
        """Override, with `summarize`, if an utterance's share depends on other utterances."""
        raise NotImplementedError

    def summarize(self, current: Array, initial: Array) -> Mapping[str, float]:
        """Reduce what `survey` found in a batch to numbers for `objective`: `space.summary`.

        `current` comes from the model being scored, `initial` from the iteration's first model.
        """
        raise NotImplementedError


def overrides(criterion: Criterion, method: str) -> bool:
    return getattr(type(criterion), method) is not getattr(Criterion, method)
