"""The passes that put a question to each utterance's hypothesis space."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kaldi_margin._util.errors import PluginError
from kaldi_margin._util.types import Array
from kaldi_margin.jobs.passes import Advance, Pass, PassResult
from kaldi_margin.models.gmm_parameters import SparseSums
from kaldi_margin.objectives.space_corpus import FixedPaths, HostSpace, SpaceCorpus
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.registry import blaming
from kaldi_margin.plugin.score import MeanGradient, Score


@dataclass(frozen=True, eq=False, kw_only=True)
class SpacePass(Pass):
    """`given` has the paths that the criterion keeps fixed."""

    criterion: Criterion
    model: Any
    initial_model: Any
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


class SupportPass(SpacePass):
    def ask(self, space: HostSpace, sums: Array) -> tuple[float, FixedPaths | None]:
        paths = self.criterion.support(space)
        return space.observed_margin(), space.fix(paths) if paths else None


class UtteranceMargin(NamedTuple):
    margin: float  # infinite if nothing competes
    reference: tuple[int, ...]  # words
    rival: tuple[int, ...]


class MarginPass(SpacePass):
    def ask(self, space: HostSpace, sums: Array) -> UtteranceMargin:
        rival, reference = space.best_wrong(), space.reference()
        if rival is None:
            return UtteranceMargin(math.inf, reference.words, ())
        return UtteranceMargin(reference.value - rival.value, reference.words, rival.words)


class ReferencePass(SpacePass):
    def zero_sums(self, corpus: SpaceCorpus) -> Array:
        return corpus.zero_sums(self.model)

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

    def ask(self, space: HostSpace, sums: Array) -> Contribution:
        space.summary = self.summary
        score = self.criterion.objective(space)
        _check_score(score, self.criterion, space.key)
        margin, is_active = space.observed_margin(), bool(score._terms)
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
