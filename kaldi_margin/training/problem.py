"""The host's side of the optimizer's contract."""

import math
from typing import Any

import numpy as np

from kaldi_margin._util.errors import PluginError
from kaldi_margin._util.types import Array
from kaldi_margin.jobs.passes import Advance, PassResult
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.objectives.passes import (
    ObjectivePass,
    ReferencePass,
    SparseObjectivePass,
    SurveyPass,
)
from kaldi_margin.objectives.space_corpus import SparseSteps
from kaldi_margin.plugin.criterion import overrides
from kaldi_margin.plugin.optimizer import Parametrization, Part, Problem
from kaldi_margin.training.iteration import Iteration, summarize
from kaldi_margin.training.method import Method


class HostProblem(Iteration, Problem):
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
        super().__init__(runner, method, iteration, model, advance)
        self.state, self.update, self.num_utterances = (
            state,
            method.settings.update,
            len(self.indices),
        )
        self.coordinates = self._parametrization = parametrization
        self._steps: SparseSteps | None = (
            self._corpus.sparse_steps(parametrization) if self._settings.sparse_steps else None
        )
        self._random = np.random.default_rng([self._settings.seed, iteration])
        self._lengths = runner.corpus.lengths
        self._visited = np.zeros(len(self._lengths), bool)

    def minibatches(self, size: int) -> list[Array]:
        if size <= 0 or size >= self.num_utterances:
            return [self.indices] if self.num_utterances else []
        order = self._random.permutation(self.indices)
        return np.array_split(order, math.ceil(self.num_utterances / size))

    def _summary(self, model: Any, batch: Array) -> dict[str, float]:
        """What the criterion makes of its survey of the batch, if it takes one."""
        if not overrides(self._criterion, "survey"):
            return {}
        current = self.first_survey
        if model is not self._initial_model:
            current = self._run(SurveyPass, model, batch).findings
        return summarize(self._criterion, batch.tolist(), current, self.first_survey)

    def _evaluate(
        self, kind: type[ObjectivePass], model: Any, batch: Array | None
    ) -> tuple[PassResult, float, float]:
        """The result on a batch, the frames that it stands for, and its share of the pull."""
        batch = self.indices if batch is None else np.asarray(batch)
        summary, ml_weight = self._summary(model, batch), self._settings.ml_weight
        result = self._run(kind, model, batch, summary=summary, ml_weight=ml_weight)
        share = len(batch) / max(self.num_utterances, 1)
        frames = max(share * float(self._lengths[self.indices].sum()), 1.0)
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
            self.note(result, objective, frames, model)
        return objective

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
