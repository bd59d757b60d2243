"""Training by a criterion and an optimizer, and what that did to the margins and parameters."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kaldi_margin._util.errors import PluginError, describe_skips
from kaldi_margin._util.progress import progress
from kaldi_margin._util.types import Array
from kaldi_margin.decoding.report import describe_confusions
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.model import Model, Parametrization
from kaldi_margin.objectives.passes import MarginPass, SpaceCorpus, UtteranceMargin
from kaldi_margin.plugin.registry import blaming
from kaldi_margin.training.fit import Limits, Step, Trainer
from kaldi_margin.training.method import Method
from kaldi_margin.training.problem import HostProblem

log = logging.getLogger(__name__)

_LISTED = 20
_QUANTILES = (0.5, 0.9, 0.99, 1.0)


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
        (m, key, spell(right), spell(rival)) for m, key, right, rival in ranked if m < np.inf
    ]
    lost = [row for row in rivalled if row[0] < 0]
    references, hypotheses = {row[1]: row[2] for row in lost}, {row[1]: row[3] for row in lost}
    return describe_confusions("train", references, hypotheses) | {
        "margins_before": [_finite(margin) for margin in sorted(before)],
        "margins_after": [_finite(row[0]) for row in ranked],
        "worst": [[key, _finite(m), right, rival] for m, key, right, rival in rivalled[:_LISTED]],
    }
