"""Training by a criterion and an optimizer: the host's side of their contract, and what it did."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from kaldi_margin._util.errors import PluginError, check_skips, describe_skips
from kaldi_margin._util.parallel import progress
from kaldi_margin._util.types import Array
from kaldi_margin.decoding.report import describe_confusions
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.jobs.passes import Advance, PassResult
from kaldi_margin.jobs.runners import Runner, Workers
from kaldi_margin.models.model import Model, Parametrization
from kaldi_margin.objectives.batch import SequenceObjective
from kaldi_margin.objectives.corpus import WordCorpus
from kaldi_margin.objectives.passes import (
    Contribution,
    FixedPaths,
    MarginPass,
    ObjectivePass,
    ReferencePass,
    SpaceCorpus,
    SpacePass,
    SparseObjectivePass,
    SupportPass,
    SurveyPass,
    Surveys,
    UtteranceMargin,
    summarize,
)
from kaldi_margin.plugin.criterion import overrides
from kaldi_margin.plugin.gmms import Gmms, Moments, Statistics
from kaldi_margin.plugin.optimizer import Part, Problem
from kaldi_margin.plugin.registry import blaming
from kaldi_margin.training.fit import Limits, Step, Trainer
from kaldi_margin.training.method import Method

log = logging.getLogger(__name__)

_MINIBATCH = 1 / 3  # A pass over a smaller share of the utterances counts as one.

_LISTED = 20
_QUANTILES = (0.5, 0.9, 0.99, 1.0)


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


class CriterionTrainer(Trainer):
    """`record` has the fields of a `RunRecord` beyond its options."""

    def __init__(
        self,
        seed: Model,
        method: Method,
        corpus: SpaceCorpus,
        workers: Workers,
        parametrization: Parametrization | None = None,
        **record: Any,
    ) -> None:
        self.seed, self._method, self._corpus, self._workers = seed, method, corpus, workers
        self._runner, settings = workers.runner(corpus), method.settings
        self._parametrization = parametrization or seed.parametrization(settings)
        self.record = RunRecord.of(seed.name, method.choices, **record)
        self.limits = Limits(
            settings.num_iters, settings.max_iters, settings.patience, settings.max_drift
        )
        self._searcher: Model | None = None  # the model whose competitors the corpus has
        self._seed_margins: list[float] | None = None
        log.info(
            "Training with %s and %s", *map(self.record.options.get, ("criterion", "optimizer"))
        )

    def drift(self, model: Model, searcher: Model) -> float:
        return model.drift(searcher, self._corpus.sample())

    def _find_competitors(self, searcher: Model) -> None:
        if searcher is not self._searcher:
            margins = self._corpus.search(searcher, self._runner, self._method.criterion)
            self._searcher = searcher
            self._seed_margins = margins if searcher is self.seed else self._seed_margins

    def iterate(self, number: int, model: Model, state: dict[str, Any], searcher: Model) -> Step:
        self._find_competitors(searcher)
        with progress(f"Iteration {number}", len(self._corpus.keys)) as advance:
            parts = self._runner, self._method, self._parametrization
            problem = HostProblem(*parts, number, model, state, advance, self._workers)
            model = self._step(problem, model) if problem.num_utterances else model
        margins = list(problem.margins.values())
        is_fixed = self._method.settings.competitors == "lattice"
        if number == 1 and is_fixed and problem.margins_are_initial:
            self._seed_margins = margins
        for line in describe_skips(problem.skipped):
            log.warning("Iteration %d skipped %s", number, line)
        metrics = {
            "objective": problem.objective_per_frame,
            "utterances": len(margins),
            "skipped": self._corpus.num_skipped + len(problem.skipped),
            "support_tokens": problem.num_active,
            "margins": _margin_summary(np.array(margins)),
        }
        return Step(model, problem.state, metrics)

    def _step(self, problem: HostProblem, model: Model) -> Model:
        culprit = f"optimizer {self._method.optimizer.name}"
        with blaming(culprit):
            parameters = self._method.optimizer.step(problem, model.parameters)
        if not isinstance(parameters, type(model.parameters)):
            raise PluginError(f"{culprit} returned a {type(parameters).__name__}, not a model")
        if defect := self._parametrization.find_defect(parameters):
            raise PluginError(f"{culprit} returned a model with {defect}")
        return model.with_parameters(parameters)

    def diagnose(self, model: Model, searcher: Model) -> dict[str, Any]:
        if self._searcher is None:  # The report can do with stale competitors.
            self._find_competitors(searcher)
        before, after = self._seed_margins, self._margins(model)
        if before is None:
            found = after if model is self.seed else self._margins(self.seed)
            before = [utterance.margin for utterance in found.values()]
        distances = self._parametrization.movement(model.parameters).items()
        movement = {kind: [*map(_finite, np.quantile(own, _QUANTILES))] for kind, own in distances}
        return _describe_margins(before, after, self._corpus.spell) | {"movement": movement}

    def _margins(self, model: Model) -> dict[str, UtteranceMargin]:
        """By utterance, under a model with no noise."""
        work = MarginPass(criterion=self._method.criterion, model=model, initial_model=model)
        with progress("Margins", len(indices := self._corpus.reported())) as advance:
            findings = self._runner.run(work, indices, advance).findings
        return {self._corpus.keys[index]: found for index, found in findings.items()}


def _finite(value: float) -> float | None:
    """JSON has no infinity. A margin is infinite if no competitor was found."""
    return round(float(value), 4) if np.isfinite(value) else None


def _margin_summary(margins: Array) -> dict[str, Any]:
    ordered = np.sort(margins) if len(margins) else np.array([np.inf])
    return {
        "minimum": _finite(ordered[0]),
        "median": _finite(ordered[len(ordered) // 2]),
        "negative": int((margins < 0).sum()),
    }


def _describe_margins(
    before: Sequence[float],
    after: Mapping[str, UtteranceMargin],
    spell: Callable[[Sequence[int]], list[str]],
) -> dict[str, Any]:
    """All margins, the utterances with the worst, and the confusions of those that lose."""
    ranked = sorted((margin, key, right, rival) for key, (margin, right, rival) in after.items())
    rivalled = [
        (m, key, spell(right), None if rival is None else spell(rival))
        for m, key, right, rival in ranked
        if m < np.inf
    ]
    references = {key: right for _, key, right, _ in rivalled}
    hypotheses = {key: rival for m, key, _, rival in rivalled if m < 0 and rival is not None}
    return describe_confusions("train", references, hypotheses) | {
        "margins_before": [_finite(margin) for margin in sorted(before)],
        "margins_after": [_finite(row[0]) for row in ranked],
        "worst": [[key, _finite(m), right, rival] for m, key, right, rival in rivalled[:_LISTED]],
    }
