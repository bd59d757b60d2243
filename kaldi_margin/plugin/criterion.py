"""What a training criterion is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from kaldi_margin._util.options import Plugin
from kaldi_margin._util.types import Array
from kaldi_margin.plugin.score import Path, Score
from kaldi_margin.plugin.space import Space


@dataclass(frozen=True)
class Criterion(Plugin, ABC):
    """What training maximizes. Subclass it as a frozen dataclass, and define `objective`.

    The fields are its options: see `option`. The docstring's first line is its summary. The methods
    run on several threads or machines at once, so they must keep no state. An exception in one of
    them ends the run with a `PluginError`.

    Attributes
    ----------
    name : str
        What users call it. Like the rest of these, it is a class attribute and not a field.
    optimizer : str or None
        The optimizer to use unless the user names one. None stands for the host's default.
    defaults : mapping of str to mapping
        Values for any options of `train`, by the optimizer that they suit, or "*" for all.
    refuses : mapping of str to str
        Optimizers that cannot train this criterion, each with the reason.
    needs_graph_score : bool
        True unless it is set. If false, a lattice is used even when the graph score of its
        reference is unknown.
    needs_gmms : bool
        Set it to true if the criterion reads Gaussians. It is then refused for other models before
        any work is done, and not only when it first asks for one.
    worth_trying : mapping of str to sequence
        Values of its own options for `compare` to try on dev, the most promising first.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import kaldi_margin as km
    >>> from kaldi_margin.testing import check_criterion
    >>> @dataclass(frozen=True)
    ... class Hinge(km.Criterion):
    ...     name = "hinge"
    ...     target: float = km.option(5.0, "The margin to aim for.", low=0)
    ...     def objective(self, space):
    ...         return (space.margin() - self.target).clip(high=0)
    ...     def widest_margin(self):
    ...         return self.target
    >>> check_criterion(Hinge())
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> training = km.train(*inputs, "work/hinge", criterion=Hinge(target=30.0), num_iters=1)
    >>> training.history[0]["objective"] < 0  # Some margins fall short.
    True
    """

    optimizer: ClassVar[str | None] = None
    defaults: ClassVar[Mapping[str, Mapping[str, object]]] = {}
    refuses: ClassVar[Mapping[str, str]] = {}
    needs_graph_score: ClassVar[bool] = True
    needs_gmms: ClassVar[bool] = False

    @abstractmethod
    def objective(self, space: Space) -> Score:
        """Give this utterance's share of the objective, which training maximizes.

        Parameters
        ----------
        space : Space
            The utterance's reference and competitors, under the current model.

        Returns
        -------
        Score
            A finite score, computed from those of `space`.
        """

    def support(self, space: Space) -> Sequence[Path]:
        """Override to choose, as each iteration begins, the competitors that it keeps fixed.

        The other methods then see only these paths and the reference's.

        Parameters
        ----------
        space : Space
            The utterance, under the iteration's first model.

        Returns
        -------
        sequence of Path
            The competitors to keep. An utterance with none sits the iteration out.

        Examples
        --------
        >>> import kaldi_margin as km
        >>> from kaldi_margin.testing import check_criterion
        >>> class TwoRivals(km.Criterion):
        ...     name = "two-rivals"
        ...     def support(self, space):
        ...         return space.competitors(2)
        ...     def objective(self, space):
        ...         assert len(space.competitors(10)) <= 2
        ...         return space.margin().sigmoid()
        >>> check_criterion(TwoRivals())
        """
        raise NotImplementedError

    def widest_margin(self) -> float:
        """Override if competitors count even when they are far below the best path.

        The host then widens its search to hold them, or warns that it cannot.

        Returns
        -------
        float
            How far below they count, in units of the path score F. 0 asks for nothing.
        """
        return 0.0

    def survey(self, space: Space) -> Sequence[float]:
        """Override, with `summarize`, if an utterance's share depends on other utterances.

        Parameters
        ----------
        space : Space
            One utterance of the batch.

        Returns
        -------
        sequence of float
            Any number of values, for `summarize`.

        Examples
        --------
        >>> import kaldi_margin as km
        >>> from kaldi_margin.testing import check_criterion
        >>> class Relative(km.Criterion):
        ...     name = "relative"
        ...     def survey(self, space):
        ...         return [abs(space.margin().clip(-50, 50).value)]
        ...     def summarize(self, current, initial):
        ...         return {"scale": initial.mean()}
        ...     def objective(self, space):
        ...         return (space.margin() / space.summary["scale"]).sigmoid()
        >>> check_criterion(Relative())
        """
        raise NotImplementedError

    def summarize(self, current: Array, initial: Array) -> Mapping[str, float]:
        """Reduce what `survey` found in a batch to numbers for `objective`.

        Parameters
        ----------
        current : ndarray
            The batch's values, end to end, under the model being scored.
        initial : ndarray
            The same under the iteration's first model.

        Returns
        -------
        mapping of str to float
            It becomes `space.summary`. Its numbers count as constants in the gradient.
        """
        raise NotImplementedError


def overrides(criterion: Criterion, method: str) -> bool:
    return getattr(type(criterion), method) is not getattr(Criterion, method)
