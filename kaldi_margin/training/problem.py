"""The host's side of the optimizer's contract."""

import math
from typing import Any, cast

import numpy as np

from kaldi_margin._util.errors import PluginError, check_skips
from kaldi_margin._util.types import Array
from kaldi_margin.jobs.passes import Advance, PassResult
from kaldi_margin.jobs.runners import Runner, Workers
from kaldi_margin.models.model import Model, Parametrization
from kaldi_margin.objectives.batch import SequenceObjective
from kaldi_margin.objectives.corpus import WordCorpus
from kaldi_margin.objectives.passes import (
    Contribution,
    FixedPaths,
    ObjectivePass,
    ReferencePass,
    SpaceCorpus,
    SpacePass,
    SparseObjectivePass,
    SupportPass,
    SurveyPass,
    Surveys,
    summarize,
)
from kaldi_margin.plugin.criterion import overrides
from kaldi_margin.plugin.gmms import Gmms, Moments, Statistics
from kaldi_margin.plugin.optimizer import Part, Problem
from kaldi_margin.training.method import Method

_MINIBATCH = 1 / 3  # A pass over a smaller share of the utterances counts as one.


class HostProblem(Problem):
    """One iteration. Making it lets the criterion fix its paths and take its first survey."""

    def __init__(
        self,
        runner: Runner,
        method: Method,
        parametrization: Parametrization,
        iteration: int,
        model: Model,
        state: dict[str, Any],
        advance: Advance = lambda steps: None,
        workers: Workers | None = None,
    ) -> None:
        self.iteration, self.state, self.update = iteration, state, method.settings.update
        self.settings, self.advance, self.workers = method.settings, advance, workers or Workers()
        self.coordinates = self._parametrization = parametrization
        self._runner, self._corpus = runner, cast(SpaceCorpus, runner.corpus)
        self._criterion, self._initial_model, self._last_model = method.criterion, model, model
        self.lengths, self.frame_shift = self._corpus.lengths, self._corpus.frame_shift
        self.indices, self._fixed = np.arange(len(self.lengths)), dict[int, FixedPaths]()
        self._steps = model.sparse_steps(parametrization) if self.settings.sparse_steps else None
        self._random = np.random.default_rng([self.settings.seed, iteration])

        # What the log shows: each utterance as the optimizer first met it.
        self.margins: dict[int, float] = {}
        self.skipped: dict[str, str] = {}
        self.num_active, self._objective, self._frames_seen = 0, 0.0, 0.0
        self._visited = np.zeros(len(self.lengths), bool)
        # Whether all are the true margins of the iteration's first model.
        self.margins_are_initial = not (self.settings.jitter or self.settings.dropout)

        self.has_fixed_paths = overrides(self._criterion, "support")
        if self.has_fixed_paths:
            chosen = self._run(SupportPass, model, self.indices)
            self.margins = {index: margin for index, (margin, _) in chosen.findings.items()}
            self._fixed = {index: paths for index, (_, paths) in chosen.findings.items() if paths}
            self.indices, self.skipped = np.array(sorted(self._fixed), np.int64), chosen.skipped
        self.num_utterances = len(self.indices)
        self._first_survey: Surveys = {}
        if overrides(self._criterion, "survey"):
            self._first_survey = self._run(SurveyPass, model, self.indices).findings

    def model_of(self, parameters: object) -> Model:
        """The model that an optimizer means. The last is remembered, for what it has worked out."""
        if parameters is self._initial_model.parameters:
            return self._initial_model
        if parameters is not self._last_model.parameters:
            self._last_model = self._initial_model.with_parameters(parameters)
        return self._last_model

    def _run(self, kind: type[SpacePass], model: Model, indices: Array, **more: Any) -> PassResult:
        fields: dict[str, Any] = {"given": self._fixed, "draw": self.iteration} | more
        work = kind(
            criterion=self._criterion, model=model, initial_model=self._initial_model, **fields
        )
        runner = self._runner
        if len(indices) < _MINIBATCH * len(self._corpus.keys):
            runner = runner.for_minibatches(are_heavy=self._corpus.is_searched)
        return runner.run(work, indices, self.advance)

    def _note(self, result: PassResult, objective: float, frames: float, is_initial: bool) -> None:
        """Count a first visit to some utterances, whose findings are `Contribution`s."""
        if not self.has_fixed_paths:
            self.margins |= {index: found.margin for index, found in result.findings.items()}
            self.margins_are_initial &= is_initial
        self.num_active += sum(found.is_active for found in result.findings.values())
        self.skipped |= result.skipped
        self._objective += objective
        self._frames_seen += frames
        check_skips(self.skipped, len(self._corpus.keys), "training", self.settings.max_skipped)

    @property
    def objective_per_frame(self) -> float:
        return self._objective / max(self._frames_seen, 1.0)

    def on_scores(self) -> SequenceObjective:
        """The objective as a function of scores, for an optimizer that computes those itself."""
        corpus = cast(WordCorpus, self._corpus)
        assert corpus.address is not None
        found = SequenceObjective(corpus.address, self._criterion, self._fixed, self._first_survey)
        found.corpus = corpus
        return found

    def note_epoch(self, result: PassResult) -> None:
        """Count what `on_scores` found in one visit to every utterance."""
        result.findings = {i: Contribution(*found) for i, found in sorted(result.findings.items())}
        total = sum(found.objective for found in result.findings.values())
        self._note(result, total, float(self.lengths[self.indices].sum()), False)

    def minibatches(self, size: int) -> list[Array]:
        if size <= 0 or size >= self.num_utterances:
            return [self.indices] if self.num_utterances else []
        order = self._random.permutation(self.indices)
        return np.array_split(order, math.ceil(self.num_utterances / size))

    def _summary(self, model: Model, batch: Array) -> dict[str, float]:
        """What the criterion makes of its survey of the batch, if it takes one."""
        if not overrides(self._criterion, "survey"):
            return {}
        current = self._first_survey
        if model is not self._initial_model:
            current = self._run(SurveyPass, model, batch).findings
        return summarize(self._criterion, batch.tolist(), current, self._first_survey)

    def _evaluate(
        self, kind: type[ObjectivePass], model: Model, batch: Array | None
    ) -> tuple[PassResult, float, float]:
        """The result on a batch, the frames that it stands for, and its share of the pull."""
        batch = self.indices if batch is None else np.asarray(batch)
        summary, ml_weight = self._summary(model, batch), self.settings.ml_weight
        result = self._run(kind, model, batch, summary=summary, ml_weight=ml_weight)
        share = len(batch) / max(self.num_utterances, 1)
        frames = max(share * float(self.lengths[self.indices].sum()), 1.0)
        return result, frames, share * self.settings.pull

    def _dense(self, model: Model, batch: Array | None) -> tuple[float, Array, float]:
        """The objective, its statistics, and its frames."""
        result, frames, pull = self._evaluate(ObjectivePass, model, batch)
        prior = self._parametrization.pull(model.parameters, pull, result.sums) if pull else 0.0
        return self._conclude(result, prior, result.sums, frames, model), result.sums, frames

    def _conclude(
        self, result: PassResult, prior: float, sums: Array, frames: float, model: Model
    ) -> float:
        """The batch's objective, with the pull's value `prior`. A first visit counts in the log."""
        if not np.isfinite(sums.sum()):
            raise PluginError(f"criterion {self._criterion.name} gave statistics with NaN")
        objective = sum(share.objective for share in result.findings.values())
        objective += self.settings.acwt * prior
        if not self._visited[batch := list(result.findings)].any():
            self._visited[batch] = True
            self._note(result, objective, frames, model is self._initial_model)
        return objective

    def statistics(self, model: Gmms, batch: Array | None = None) -> Statistics:
        objective, sums, frames = self._dense(self.model_of(model), batch)
        return self._parametrization.statistics(objective, round(frames), sums)

    def ml_statistics(self, model: Gmms) -> Moments:
        every = np.arange(len(self.lengths))
        result = self._run(ReferencePass, self.model_of(model), every, given={}, draw=0)
        return self._parametrization.statistics(0.0, 0, result.sums).numerator

    def gradient(self, point: Array, batch: Array | None = None) -> tuple[float, Array]:
        if not np.isfinite(point).all():
            raise FloatingPointError("it asked for the gradient at a point with NaN or infinity")
        parameters = self._parametrization.decode(point)
        objective, sums, frames = self._dense(self.model_of(parameters), batch)
        gradient = self._parametrization.gradient(parameters, sums)
        return objective / frames, gradient * (self.settings.acwt / frames)

    def partial_gradient(self, point: Array, batch: Array) -> tuple[float, Array, Part]:
        if self._steps is None:
            return super().partial_gradient(point, batch)
        model = self._steps.model_at(point)
        result, frames, pull = self._evaluate(SparseObjectivePass, model, batch)
        prior, gradient, part = self._steps.gradient(result.sums, pull)
        objective = self._conclude(result, prior, gradient, frames, model)
        gradient *= self.settings.acwt / frames
        return objective / frames, gradient, part
