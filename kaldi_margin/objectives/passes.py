"""What training needs of a corpus, and the passes that question its hypothesis spaces."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError, PluginError
from kaldi_margin._util.types import Array
from kaldi_margin.jobs.passes import Advance, Corpus, Pass, PassResult
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.models.gmm_parameters import SparseSums
from kaldi_margin.models.model import Model
from kaldi_margin.plugin.criterion import Criterion, Space
from kaldi_margin.plugin.registry import blaming
from kaldi_margin.plugin.score import MeanGradient, Path, Score

FixedPaths = Mapping[str, Any]  # in a form that a record can hold


class UtteranceMargin(NamedTuple):
    margin: float  # infinite if nothing competes
    reference: tuple[int, ...]  # words
    rival: tuple[int, ...] | None  # None if the competitors have no words


class HostSpace(Space):
    """A space, with the operations that are the host's business and not a plugin's."""

    @abstractmethod
    def accumulate(self, score: Score, sums: Array) -> None:
        """Add the statistics behind a score."""

    def observed_margin(self) -> float:
        """The margin, for the log. It may cut corners so as to need no search of its own."""
        return self.margin().value

    def rivalry(self) -> UtteranceMargin:
        """For the report."""
        rival, reference = self.best_wrong(), self.reference()
        if rival is None:
            return UtteranceMargin(math.inf, reference.words, ())
        return UtteranceMargin(reference.value - rival.value, reference.words, rival.words)

    def fix(self, competitors: Sequence[Path]) -> FixedPaths:
        """These paths and the reference's, for `SpaceCorpus.open`."""
        raise InputError("this criterion keeps paths fixed, which phone models do not support")


class SpaceCorpus(Corpus, ABC):
    """Utterances with their competitors."""

    is_searched = True  # If not, a minibatch is too little work to send to another machine.
    num_skipped = 0  # while the data was prepared
    frame_shift = 0.01  # seconds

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

    def spell(self, words: Sequence[int]) -> list[str]:
        return []

    def search(self, model: Any, runner: Runner, criterion: Criterion) -> list[float] | None:
        """If competitors are kept, make them this model's, and return its margins."""
        return None

    def sample(self) -> Iterator[Array]:
        """The features of a few utterances."""
        return iter(())

    def reported(self) -> Array:
        """The utterances whose margins the report shows."""
        return np.arange(len(self.keys))

    def spare_sums(self, model: Model) -> contextlib.AbstractContextManager[Array]:
        """Empty statistics on loan, which must be left empty."""
        return contextlib.nullcontext(model.zero_sums())


@dataclass(frozen=True, eq=False, kw_only=True)
class SpacePass(Pass):
    """`given` has the paths that the criterion keeps fixed."""

    criterion: Criterion
    model: Model
    initial_model: Model
    draw: int = 0  # of the jitter, which stays the same throughout an iteration

    def visit(self, corpus: SpaceCorpus, index: int, sums: Array) -> Any:
        space = corpus.open(index, self.model, self.initial_model, self.given.get(index), self.draw)
        with blaming(f"criterion {self.criterion.name}, on {space.key},"):
            return self.ask(space, sums)

    @abstractmethod
    def ask(self, space: HostSpace, sums: Any) -> Any: ...


class SurveyPass(SpacePass):
    def ask(self, space: HostSpace, sums: Array) -> list[float]:
        return [float(value) for value in self.criterion.survey(space)]


Surveys = Mapping[int, Sequence[float]]  # by utterance


def summarize(
    criterion: Criterion, batch: Sequence[int], current: Surveys, initial: Surveys
) -> dict[str, float]:
    """What a criterion makes of its survey of a batch, now and as the iteration began."""
    values = (
        np.array([v for i in batch for v in found.get(i, ())]) for found in (current, initial)
    )
    with blaming(f"criterion {criterion.name}"):
        return {name: float(value) for name, value in criterion.summarize(*values).items()}


class SupportPass(SpacePass):
    def ask(self, space: HostSpace, sums: Array) -> tuple[float, FixedPaths | None]:
        paths = self.criterion.support(space)
        return space.observed_margin(), space.fix(paths) if paths else None


class MarginPass(SpacePass):
    def ask(self, space: HostSpace, sums: Array) -> UtteranceMargin:
        return space.rivalry()


class ReferencePass(SpacePass):
    def zero_sums(self, corpus: SpaceCorpus) -> Array:
        return self.model.zero_sums()

    def ask(self, space: HostSpace, sums: Array) -> Any:
        space.accumulate(space.reference_sum(), sums)


class Contribution(NamedTuple):
    """An utterance's part in the objective."""

    objective: float
    margin: float
    is_active: bool  # It gave the criterion a gradient.


@dataclass(frozen=True, eq=False, kw_only=True)
class ObjectivePass(ReferencePass):
    ml_weight: float
    summary: Mapping[str, float] = field(default_factory=dict)
    observes_margin: bool = True  # for the log

    def ask(self, space: HostSpace, sums: Array) -> Contribution:
        space.summary = self.summary
        score = self.criterion.objective(space)
        _check_score(score, self.criterion, space.key)
        margin = space.observed_margin() if self.observes_margin else math.nan
        is_active = bool(score._terms)
        if self.ml_weight:
            score += self.ml_weight * space.reference_sum()
        space.accumulate(score, sums)
        return Contribution(score.value, margin, is_active)


class SparseObjectivePass(ObjectivePass):
    def run(self, corpus: Any, indices: list[int], advance: Advance = lambda _: None) -> PassResult:
        with corpus.spare_sums(self.model) as sums:
            found = self.visit_all(corpus, indices, sums, advance)
            return PassResult(SparseSums.drained(sums), *found)


def _check_score(score: object, criterion: Criterion, key: str) -> None:
    if not isinstance(score, Score):
        problem = f"a {type(score).__name__}, not a Score,"
    elif not math.isfinite(score.value):
        problem = str(score.value).replace("nan", "NaN")
    elif not all(
        math.isfinite(weight)
        and (not isinstance(term, MeanGradient) or np.isfinite(term.gradient).all())
        for weight, term in score._terms
    ):
        problem = "a gradient with NaN or infinity"
    else:
        return
    raise PluginError(f"criterion {criterion.name} returned {problem} for utterance {key}")
