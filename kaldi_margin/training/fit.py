"""The training loop, for any kind of model."""

import contextlib
import dataclasses
import json
import logging
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kaldi_margin._util.files import remove, write_lines, write_text
from kaldi_margin._util.parallel import single_threaded_blas
from kaldi_margin.decoding.report import DIAGNOSTICS_VERSION, report
from kaldi_margin.decoding.scoring import ErrorRate, brief, score
from kaldi_margin.plugin.registry import blaming, registry
from kaldi_margin.training.checkpoints import AnotherRun, Checkpoint, Checkpoints
from kaldi_margin.training.diagnostics import describe_confusions
from kaldi_margin.training.method import Choice, list_options
from kaldi_margin.training.replacement import (
    abandon_replacement,
    has_final_model,
    move_up,
    newest_run,
    remove_run,
    replacement_of,
)
from kaldi_margin.training.selection import DevSet, best_iteration, iterations_without_gain
from kaldi_margin.training.trainer import Step, Trainer

log = logging.getLogger(__name__)

_METRICS_VERSION = 1  # of each line of metrics.jsonl


@dataclass(frozen=True, kw_only=True)
class Training:
    """What `train`, `train_nnet` and `train_phones` return. Printing it gives the verdict.

    Attributes
    ----------
    model : pathlib.Path
        The final model's file.
    iteration : int
        The iteration that became the final model. 0 is the seed.
    history : sequence of dict
        The lines of `metrics.jsonl`, one for each iteration. They have its number as "iteration",
        the "objective" per frame, the "margins" and the "seconds". With a dev set they also have
        "dev", and begin with a line for the seed, which has no objective or margins. From
        `train_nnet`, no line has margins, and only the last few have "dev".
    seed_errors, final_errors : ErrorRate or None
        The errors of the seed and of the final model on dev, each at its best LM weight. None
        without a dev set. `train_nnet` has no seed to measure.
    start : Training or None
        The run of the setting `start_from`, if there was one. Its model is this run's seed.
    options : mapping of str to (value, str)
        Each option's value, and where that came from. After a dry run, there is no history and no
        model yet, and printing the result lists these.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> dev = {"dev": "data/test", "graph": "exp/mono/graph"}
    >>> training = km.train(*inputs, "work/margin", **dev, num_iters=1)
    >>> [line["iteration"] for line in training.history]
    [0, 1]
    >>> training.seed_errors.errors, training.seed_errors.words
    (4, 28)
    """

    model: Path
    iteration: int
    history: Sequence[Mapping[str, Any]]
    seed_errors: ErrorRate | None
    final_errors: ErrorRate | None
    start: "Training | None" = None
    options: Mapping[str, tuple[Any, str]] = field(default_factory=dict)
    _is_dry_run: bool = False

    def __str__(self) -> str:
        if self.start is None:
            return self._verdict()
        return (
            f"First stage: {self.start}\n"
            f"Second stage, whose seed is {self.start.model}: {self._verdict()}"
        )

    def _verdict(self) -> str:
        if self._is_dry_run:
            return (
                f"{self.model} would be trained with these options:\n{list_options(self.options)}"
            )
        if self.seed_errors is None and self.final_errors is not None:
            return (
                f"{self.model} is iteration {self.iteration}. Dev errors, with the 95% interval: "
                f"{brief(self.final_errors)}"
            )
        if self.seed_errors is None or self.final_errors is None:
            return (
                f"{self.model} is iteration {self.iteration}. Nothing was validated: an earlier "
                "model may be better. Give --dev to choose the best iteration."
            )
        if self.iteration == 0:
            return (
                f"No iteration beat the seed on dev, so {self.model} is the seed model, "
                f"unchanged. Dev errors, with the 95% interval: {brief(self.seed_errors)}"
            )
        return (
            f"{self.model} is iteration {self.iteration}. Dev errors, with 95% intervals:\n"
            f"  seed   {brief(self.seed_errors)}\n"
            f"  final  {brief(self.final_errors)}, better with probability "
            f"{self.final_errors.chance_better:.3f}"
        )


def dry_run(model: Path, options: Mapping[str, Choice], start: Training | None = None) -> Training:
    """The result of a run that would make this model, but is not carried out."""
    return Training(
        model=model,
        iteration=0,
        history=[],
        seed_errors=None,
        final_errors=None,
        start=start,
        options=options,
        _is_dry_run=True,
    )


class Loop:
    """Checkpoints, restarts, selection on dev and the report, around a trainer's iterations."""

    def __init__(self, trainer: Trainer, dev: DevSet | None, exp: Path) -> None:
        self._trainer, self._dev, self._exp = trainer, dev, exp
        self._place, self._record = exp, trainer.record  # The iterations go to `_place`.
        if dev:
            inputs = {**self._record.inputs, "dev set or its graph": dev.digest}
            derived = {**self._record.derived, **dev.derived}
            self._record = dataclasses.replace(self._record, inputs=inputs, derived=derived)
        self._searcher = trainer.seed  # the model that finds competitors, and dev's lattices

    def run(
        self, stage: int | None, start: Training | None = None, *, may_replace: bool = False
    ) -> Training:
        """Go on from `stage`. Another run in the directory is refused, unless `may_replace`."""
        limits = self._trainer.limits
        last = limits.with_dev if self._dev else limits.without_dev
        checkpoint = self._resume(stage, last, may_replace)
        self._record = checkpoint.run if checkpoint else self._record
        if self._dev:
            self._dev.derived = self._record.derived
        self._begin(checkpoint)
        with single_threaded_blas():
            if checkpoint is None:
                blank = Checkpoint(self._record, {}, {}, [], None, 0)
                checkpoint = self._conclude(blank, Step(self._searcher, {}, {}), time.monotonic())
            else:
                log.info("Going on from iteration %d", checkpoint.iteration)
                self._write_metrics(checkpoint)
                self._searcher = self._model_of(self._checkpoints.read(checkpoint.searched))
            while checkpoint.iteration < last:
                if self._dev and iterations_without_gain(checkpoint.history) >= limits.patience:
                    log.info("Dev has not improved for %d iterations", limits.patience)
                    break
                started, model = time.monotonic(), self._trainer.restore(checkpoint.model)
                number, state = checkpoint.iteration + 1, checkpoint.optimizer_state
                step = self._trainer.iterate(number, model, state, self._searcher)
                checkpoint = self._conclude(checkpoint, step, started)
            return self._finish(checkpoint, start)

    @property
    def _checkpoints(self) -> Checkpoints:
        return self._trainer.checkpoints(self._place)

    def _resume(self, stage: int | None, last: int, may_replace: bool) -> Checkpoint | None:
        """The checkpoint to go on from, if there is one. It settles where the iterations go."""
        for place in dict.fromkeys([newest_run(self._exp), self._exp]):
            self._place = place
            with contextlib.suppress(*[AnotherRun] * may_replace):
                if checkpoint := self._checkpoints.resume(self._record, stage, last):
                    return checkpoint
        self._place = replacement_of(self._exp) if has_final_model(self._exp) else self._exp
        return None

    def _model_of(self, checkpoint: Checkpoint) -> Any:
        trainer = self._trainer
        return trainer.restore(checkpoint.model) if checkpoint.iteration else trainer.seed

    def _model_file(self, name: object) -> Path:
        return self._place / f"{name}{self._trainer.suffix}"

    def _begin(self, checkpoint: Checkpoint | None) -> None:
        """Remove whatever lies beyond the checkpoint, except for a final model."""
        if checkpoint is None or self._place == self._exp:
            abandon_replacement(self._exp)
        if checkpoint is None:
            remove_run(self._place)
        first = checkpoint.iteration + 1 if checkpoint else 0
        remove(*map(self._model_file, self._checkpoints.discard(range(first, 2**31))))
        remove(self._place / "diagnostics.json")
        self._trainer.begin(self._place)
        self._record.write(self._place)

    def _take_over(self) -> None:
        """Put this run in the place of the one that it replaces, if there is one."""
        if self._place != self._exp:
            remove_run(self._exp)
            self._trainer.begin(self._exp)
            move_up(self._exp)
            self._place = self._exp

    def _conclude(self, previous: Checkpoint, step: Step, started: float) -> Checkpoint:
        """Measure and store an iteration. It counts as complete once its checkpoint exists."""
        number, searched, hypotheses = previous.iteration + 1, previous.searched, None
        metrics = {"version": _METRICS_VERSION, "iteration": number, **step.metrics}
        drift = self._trainer.drift(self._searcher, step.model)
        if number and drift > self._trainer.limits.max_drift:
            searched, self._searcher = number, step.model
        if drift < math.inf:
            metrics |= {"drift": round(drift, 4), "searched": searched}
        if self._dev and self._trainer.is_candidate(number):
            metrics["dev"], hypotheses = self._dev(step.model, self._searcher)
        metrics["seconds"] = round(time.monotonic() - started, 3)
        checkpoint = Checkpoint(
            run=self._record,
            model=self._trainer.arrays(step.model),
            optimizer_state=step.optimizer_state,
            history=[*previous.history, metrics],
            dev_hypotheses=hypotheses,
            searched=searched,
        )
        self._trainer.write(self._model_file(number), step.model)
        with blaming(f"storing the state of optimizer {self._record.options.get('optimizer')}"):
            self._checkpoints.write(checkpoint)
        self._write_metrics(checkpoint)
        if number or "dev" in metrics:
            log.info("%s", _log_line(metrics))
        registry().iteration_done(exp=self._place, metrics=metrics, model=step.model)
        return checkpoint

    def _lines(self, checkpoint: Checkpoint) -> list[dict[str, Any]]:
        """Those of metrics.jsonl. Iteration 0 has one only if the seed was measured."""
        return checkpoint.history[0 if "dev" in checkpoint.history[0] else 1 :]

    def _write_metrics(self, checkpoint: Checkpoint) -> None:
        write_lines(self._place / "metrics.jsonl", map(json.dumps, self._lines(checkpoint)))

    def _select(self, last: Checkpoint, dev: DevSet) -> Checkpoint:
        """The iteration that is best on dev, with the hypotheses of its own decode."""
        chosen = self._checkpoints.read(best_iteration(last.history))
        if chosen.searched == chosen.iteration:
            return chosen
        log.info("Decoding dev with iteration %d, to confirm it", chosen.iteration)
        model = self._model_of(chosen)
        metrics, hypotheses = dev(model, model)
        if metrics["errors"] >= last.history[0]["dev"]["errors"]:
            return self._checkpoints.read(0)
        return dataclasses.replace(chosen, dev_hypotheses=hypotheses)

    def _finish(self, last: Checkpoint, start: Training | None) -> Training:
        chosen = self._select(last, self._dev) if self._dev else last
        model, rates = self._model_of(chosen), list[ErrorRate | None]([None, None])
        self._take_over()
        self._trainer.write(self._model_file("final"), model)
        found = {"version": DIAGNOSTICS_VERSION, "iteration": chosen.iteration}
        found |= self._trainer.diagnose(model, self._searcher)
        if self._dev:
            references, hypotheses = self._dev.references, chosen.dev_hypotheses or {}
            if (of_seed := self._checkpoints.read(0).dev_hypotheses) is None:
                rates = [None, *score(references, hypotheses)]
            else:
                rates = [*score(references, of_seed, hypotheses)]
            found |= describe_confusions("dev", references, hypotheses)
        write_text(self._exp / "diagnostics.json", json.dumps(found))
        report(*([start.model.parent] if start else []), self._exp, out=self._exp / "report.html")
        options, sources = self._record.options, self._record.sources
        return Training(
            model=self._model_file("final"),
            iteration=chosen.iteration,
            history=self._lines(last),
            seed_errors=rates[0],
            final_errors=rates[1],
            start=start,
            options={name: Choice(value, sources[name]) for name, value in options.items()},
        )


def _log_line(metrics: Mapping[str, Any]) -> str:
    parts = []
    if "objective" in metrics:
        parts.append(f"objective {metrics['objective']:.5g} per frame")
    if margins := metrics.get("margins"):
        median = "beyond the beam" if margins["median"] is None else f"{margins['median']:.2f}"
        parts += [
            f"median margin {median}, {margins['negative']} negative",
            f"{metrics['support_tokens']} support tokens",
            f"{metrics['skipped']} skipped",
        ]
    if dev := metrics.get("dev"):
        parts.append(f"dev {dev['errors']}/{dev['words']} (smoothed {dev['smoothed_errors']:.1f})")
    return f"Iteration {metrics['iteration']}: {'; '.join(parts)}; {metrics['seconds']:.1f} s"
