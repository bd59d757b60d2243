"""The criterion during one iteration: what it settles first, and what the log shows of it."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from kaldi_margin._util.errors import check_skips
from kaldi_margin._util.types import Array
from kaldi_margin.jobs.passes import Advance, PassResult
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.objectives.passes import SpacePass, SupportPass, SurveyPass
from kaldi_margin.objectives.space_corpus import SpaceCorpus
from kaldi_margin.plugin.criterion import Criterion, overrides
from kaldi_margin.plugin.registry import blaming
from kaldi_margin.training.method import Method

_MINIBATCH = 1 / 3  # A pass over a smaller share of the utterances counts as one.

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


class Iteration:
    """Making one lets the criterion fix its paths and take its first survey, if it does those."""

    def __init__(
        self, runner: Runner, method: Method, number: int, model: Any, advance: Advance
    ) -> None:
        self.iteration, self._runner, self._advance = number, runner, advance
        self._criterion, self._settings = method.criterion, method.settings
        self._corpus, self._initial_model = cast(SpaceCorpus, runner.corpus), model
        self.fixed, self.indices = dict[int, Any](), np.arange(len(runner.corpus.lengths))

        # What the log shows: each utterance as the optimizer first met it.
        self.margins: dict[int, float] = {}
        self.skipped: dict[str, str] = {}
        self.num_active, self._objective, self._frames_seen = 0, 0.0, 0.0
        # Whether all are the true margins of the iteration's first model.
        self.margins_are_initial = not (self._settings.jitter or self._settings.dropout)

        self.has_fixed_paths = overrides(self._criterion, "support")
        if self.has_fixed_paths:
            chosen = self._run(SupportPass, model, self.indices)
            self.margins = {index: margin for index, (margin, _) in chosen.findings.items()}
            self.fixed = {index: paths for index, (_, paths) in chosen.findings.items() if paths}
            self.indices, self.skipped = np.array(sorted(self.fixed), np.int64), chosen.skipped
        self.first_survey: Surveys = {}
        if overrides(self._criterion, "survey"):
            self.first_survey = self._run(SurveyPass, model, self.indices).findings

    def _run(self, kind: type[SpacePass], model: Any, indices: Array, **more: Any) -> PassResult:
        fields: dict[str, Any] = {"given": self.fixed, "draw": self.iteration} | more
        work = kind(
            criterion=self._criterion, model=model, initial_model=self._initial_model, **fields
        )
        runner = self._runner
        if len(indices) < _MINIBATCH * len(self._corpus.keys):
            runner = runner.for_minibatches(are_heavy=self._corpus.is_searched)
        return runner.run(work, indices, self._advance)

    def note(self, result: PassResult, objective: float, frames: float, model: Any) -> None:
        """Count a first visit to some utterances, whose findings are `Contribution`s."""
        if not self.has_fixed_paths:
            self.margins |= {index: found.margin for index, found in result.findings.items()}
            self.margins_are_initial &= model is self._initial_model
        self.num_active += sum(found.is_active for found in result.findings.values())
        self.skipped |= result.skipped
        self._objective += objective
        self._frames_seen += frames
        check_skips(self.skipped, len(self._corpus.keys), "training", self._settings.max_skipped)

    @property
    def objective_per_frame(self) -> float:
        return self._objective / max(self._frames_seen, 1.0)
