"""The host's side of the optimizer's contract."""

import math
from typing import Any, Protocol, cast

import numpy as np

from kaldi_margin.base.errors import PluginError
from kaldi_margin.base.skips import check_skips
from kaldi_margin.base.types import Array
from kaldi_margin.jobs.passes import Advance, PassResult
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.models.parameters import Parametrization, Part
from kaldi_margin.plugin.criterion import overrides
from kaldi_margin.plugin.method import Method
from kaldi_margin.plugin.optimizer import Problem
from kaldi_margin.plugin.registry import blaming
from kaldi_margin.training.corpus import SpaceCorpus, SparseSteps
from kaldi_margin.training.criterion_passes import (
    ObjectivePass,
    ReferencePass,
    SpacePass,
    SparseObjectivePass,
    SupportPass,
    SurveyPass,
)

_MINIBATCH = 1 / 3  # A pass over a smaller share of the utterances counts as one.


class Observations(Protocol):
    """What the log shows of an iteration: each utterance as the optimizer first met it."""

    margins: dict[int, float]
    margins_are_initial: bool  # Whether all are the true margins of the iteration's first model.
    skipped: dict[str, str]
    num_active: int  # the utterances that gave the criterion a gradient

    @property
    def objective_per_frame(self) -> float: ...


class HostProblem(Problem):
    def __init__(
        self,
        runner: Runner,
        method: Method,
        parametrization: Parametrization,
        iteration: int,
        model: Any,
        state: dict[str, Any],
        advance: Advance = lambda steps: None,
    ) -> None:
        self.iteration, self.state, self.update = iteration, state, method.settings.update
        self.coordinates = self._parametrization = parametrization
        self._runner, self._advance = runner, advance
        self._criterion, self._settings = method.criterion, method.settings
        self._initial_model, self.fixed = model, dict[int, Any]()
        self._corpus = cast(SpaceCorpus, runner.corpus)
        self._steps: SparseSteps | None = (
            self._corpus.sparse_steps(parametrization) if self._settings.sparse_steps else None
        )
        self._random = np.random.default_rng([self._settings.seed, iteration])
        self._lengths = runner.corpus.lengths
        self._indices = np.arange(len(self._lengths))

        # The observations.
        self.margins: dict[int, float] = {}
        self.skipped: dict[str, str] = {}
        self.num_active, self._objective = 0, 0.0
        self._visited = np.zeros(len(self._lengths), bool)
        self._frames_seen = 0.0
        self.margins_are_initial = not (self._settings.jitter or self._settings.dropout)

        self.has_fixed_paths = overrides(self._criterion, "support")
        if self.has_fixed_paths:
            chosen = self._run(SupportPass, model, self._indices)
            self.margins = {index: margin for index, (margin, _) in chosen.findings.items()}
            self.fixed = {index: paths for index, (_, paths) in chosen.findings.items() if paths}
            self._indices, self.skipped = np.array(sorted(self.fixed), np.int64), chosen.skipped
        self._initial: dict[int, list[float]] = {}
        if overrides(self._criterion, "survey"):
            self._initial = self._run(SurveyPass, model, self._indices).findings
        self.num_utterances = len(self._indices)

    def _run(self, kind: type[SpacePass], model: Any, indices: Array, **more: Any) -> PassResult:
        fields: dict[str, Any] = {"given": self.fixed, "draw": self.iteration} | more
        work = kind(
            criterion=self._criterion, model=model, initial_model=self._initial_model, **fields
        )
        runner = self._runner
        if len(indices) < _MINIBATCH * len(self._lengths):
            runner = runner.for_minibatches(are_heavy=self._corpus.is_searched)
        return runner.run(work, indices, self._advance)

    def minibatches(self, size: int) -> list[Array]:
        if size <= 0 or size >= self.num_utterances:
            return [self._indices] if self.num_utterances else []
        order = self._random.permutation(self._indices)
        return np.array_split(order, math.ceil(self.num_utterances / size))

    def _summary(self, model: Any, batch: Array) -> dict[str, float]:
        """What the criterion makes of its survey of the batch, if it takes one."""
        if not overrides(self._criterion, "survey"):
            return {}
        initial = [value for i in batch.tolist() for value in self._initial.get(i, ())]
        current = initial
        if model is not self._initial_model:
            by_index = self._run(SurveyPass, model, batch).findings
            current = [value for i in batch.tolist() for value in by_index.get(i, ())]
        with blaming(f"criterion {self._criterion.name}"):
            summary = self._criterion.summarize(np.array(current), np.array(initial))
            return {name: float(value) for name, value in summary.items()}

    def _evaluate(
        self, kind: type[ObjectivePass], model: Any, batch: Array | None
    ) -> tuple[PassResult, float, float]:
        """The result on a batch, the frames that it stands for, and its share of the pull."""
        batch = self._indices if batch is None else np.asarray(batch)
        summary, ml_weight = self._summary(model, batch), self._settings.ml_weight
        result = self._run(kind, model, batch, summary=summary, ml_weight=ml_weight)
        share = len(batch) / max(self.num_utterances, 1)
        frames = max(share * float(self._lengths[self._indices].sum()), 1.0)
        return result, frames, share * self._settings.pull

    def _dense(self, model: Any, batch: Array | None) -> tuple[float, Array, float]:
        """The objective, its statistics, and its frames."""
        result, frames, pull = self._evaluate(ObjectivePass, model, batch)
        prior = self._parametrization.pull(model, pull, result.sums) if pull else 0.0
        return self._conclude(result, prior, result.sums, frames, model), result.sums, frames

    def _conclude(
        self, result: PassResult, prior: float, sums: Array, frames: float, model: Any
    ) -> float:
        """The batch's objective, with the pull's value `prior`. A first visit counts in the log."""
        if not np.isfinite(sums.sum()):
            raise PluginError(f"criterion {self._criterion.name} gave statistics with NaN")
        objective = sum(share.objective for share in result.findings.values())
        objective += self._settings.acwt * prior
        if not self._visited[batch := list(result.findings)].any():
            self._visited[batch] = True
            self._note(result, objective, frames, model)
        return objective

    def _note(self, result: PassResult, objective: float, frames: float, model: Any) -> None:
        if not self.has_fixed_paths:
            self.margins |= {index: share.margin for index, share in result.findings.items()}
            self.margins_are_initial &= model is self._initial_model
        self.num_active += sum(share.is_active for share in result.findings.values())
        self.skipped |= result.skipped
        self._objective += objective
        self._frames_seen += frames
        check_skips(self.skipped, len(self._lengths), "training", self._settings.max_skipped)

    @property
    def objective_per_frame(self) -> float:
        return self._objective / max(self._frames_seen, 1.0)

    def statistics(self, model: Any, batch: Array | None = None) -> Any:
        objective, sums, frames = self._dense(model, batch)
        return self._parametrization.statistics(objective, round(frames), sums)

    def ml_statistics(self, model: Any) -> Any:
        result = self._run(ReferencePass, model, np.arange(len(self._lengths)), given={}, draw=0)
        return self._parametrization.statistics(0.0, 0, result.sums).numerator

    def gradient(self, point: Array, batch: Array | None = None) -> tuple[float, Array]:
        if not np.isfinite(point).all():
            raise FloatingPointError("it asked for the gradient at a point with NaN or infinity")
        model = self._parametrization.decode(point)
        objective, sums, frames = self._dense(model, batch)
        gradient = self._parametrization.gradient(model, sums)
        return objective / frames, gradient * (self._settings.acwt / frames)

    def partial_gradient(self, point: Array, batch: Array) -> tuple[float, Array, Part]:
        if self._steps is None:
            return super().partial_gradient(point, batch)
        model = self._steps.model_at(point)
        result, frames, pull = self._evaluate(SparseObjectivePass, model, batch)
        prior, gradient, part = self._steps.gradient(result.sums, pull)
        objective = self._conclude(result, prior, gradient, frames, model)
        gradient *= self._settings.acwt / frames
        return objective / frames, gradient, part
