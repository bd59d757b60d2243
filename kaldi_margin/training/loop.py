"""The training loop, for any kind of model."""

import dataclasses
import json
import logging
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin.base.errors import PluginError
from kaldi_margin.base.files import write_lines, write_text
from kaldi_margin.base.progress import progress
from kaldi_margin.base.skips import describe_skips
from kaldi_margin.base.threads import single_threaded_blas
from kaldi_margin.evaluation.errors import ErrorRate, brief, score
from kaldi_margin.evaluation.report import report
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.plugin.method import Method
from kaldi_margin.plugin.registry import blaming, registry
from kaldi_margin.training.checkpoints import Checkpoint, Checkpoints, model_arrays
from kaldi_margin.training.corpus import TrainingSetup
from kaldi_margin.training.diagnostics import diagnose, margin_summary
from kaldi_margin.training.problem import HostProblem
from kaldi_margin.training.selection import DevSet, best_iteration, iterations_without_gain

log = logging.getLogger(__name__)

RECORD_VERSION = 1  # of run.json and of each line of metrics.jsonl


@dataclass(frozen=True, kw_only=True)
class Training:
    """What `train` and `train_phones` return. Printing it gives the verdict.

    Attributes
    ----------
    model : pathlib.Path
        The final model's file.
    iteration : int
        The iteration that became the final model. 0 is the seed.
    history : sequence of dict
        The lines of `metrics.jsonl`, one for each iteration. They have its number as "iteration",
        the "objective" per frame, the "margins" and the "seconds". With a dev set they also have
        "dev", and begin with a line for the seed, which has no objective or margins.
    seed_errors, final_errors : ErrorRate or None
        The errors of the seed and of the final model on dev, each at its best LM weight. None
        without a dev set.
    start : Training or None
        The run of the setting `start_from`, if there was one. Its model is this run's seed.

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

    def __str__(self) -> str:
        if self.start is None:
            return self._verdict()
        return (
            f"First stage: {self.start}\n"
            f"Second stage, whose seed is {self.start.model}: {self._verdict()}"
        )

    def _verdict(self) -> str:
        if self.seed_errors is None or self.final_errors is None:
            return (
                f"{self.model} is iteration {self.iteration}. Nothing was validated: it may be "
                "worse than the seed. Give --dev to choose the best iteration."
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


def discard_iterations(exp: Path, suffix: str, first: int) -> None:
    """Remove what a run wrote from iteration `first` on."""
    if stale := Checkpoints(exp).discard(range(first, 2**31)):
        for name in ["final", *stale]:
            (exp / f"{name}{suffix}").unlink(missing_ok=True)
    (exp / "diagnostics.json").unlink(missing_ok=True)


class Loop:
    def __init__(
        self, setup: TrainingSetup, method: Method, runner: Runner, dev: DevSet | None, exp: Path
    ) -> None:
        self._setup, self._method, self._runner, self._dev = setup, method, runner, dev
        self._exp, self._checkpoints = exp, Checkpoints(exp)
        self._inputs = {**setup.inputs, **({"dev set or its graph": dev.digest} if dev else {})}
        self._seed = setup.parametrization.seed
        self._seed_margins: list[float] | None = None
        # The iteration whose model searched last, that model, and whether the corpus has its finds.
        self._searched, self._searcher, self._is_found = 0, self._seed, False
        self._has_competitors = False

    def run(
        self,
        stage: int | None,
        more_options: Mapping[str, Any] | None = None,
        start: Training | None = None,
    ) -> Training:
        settings = self._method.settings
        last = settings.max_iters if self._dev else settings.num_iters
        options = self._method.describe() | dict(more_options or {})
        checkpoint = self._checkpoints.resume(options, self._inputs, stage, last)
        self._begin(options, 0 if checkpoint is None else checkpoint.iteration + 1)
        with single_threaded_blas():
            if checkpoint is None:
                blank = Checkpoint(options, self._inputs, {}, {}, [], None)
                checkpoint = self._record(blank, self._seed, {}, time.monotonic())
            else:
                log.info("Going on from iteration %d", checkpoint.iteration)
                self._write_metrics(checkpoint)
                self._searched = checkpoint.history[-1].get("searched", checkpoint.iteration)
                self._searcher = self._checkpoints.read(self._searched).restore(self._seed)
            while checkpoint.iteration < last:
                if self._dev and iterations_without_gain(checkpoint.history) >= settings.patience:
                    log.info("Dev has not improved for %d iterations", settings.patience)
                    break
                checkpoint = self._iterate(checkpoint)
            return self._finish(checkpoint, start)

    def _model_file(self, name: object) -> Path:
        return self._exp / f"{name}{self._setup.suffix}"

    def _begin(self, options: Mapping[str, Any], first: int) -> None:
        discard_iterations(self._exp, self._setup.suffix, first)
        self._setup.begin(self._exp)
        record = {"version": RECORD_VERSION, "options": options, "inputs": self._inputs}
        write_text(self._exp / "run.json", json.dumps(record, indent=2) + "\n")
        log.info("Training with %s and %s", options["criterion"], options["optimizer"])

    def _find_competitors(self) -> None:
        if not self._is_found:
            margins, self._is_found = self._setup.search(self._searcher), True
            self._seed_margins = self._seed_margins if self._searched else margins
            self._has_competitors = True

    def _iterate(self, previous: Checkpoint) -> Checkpoint:
        started, number = time.monotonic(), previous.iteration + 1
        self._find_competitors()
        model, optimizer = previous.restore(self._seed), self._method.optimizer
        with progress(f"Iteration {number}", len(self._runner.corpus.keys)) as advance:
            parametrization, state = self._setup.parametrization, previous.optimizer_state
            problem = HostProblem(
                self._runner, self._method, parametrization, number, model, state, advance
            )
            with blaming(f"optimizer {optimizer.name}"):
                if problem.num_utterances:
                    model = optimizer.step(problem, model)
        if not isinstance(model, type(parametrization.seed)):
            kind = type(model).__name__
            raise PluginError(f"optimizer {optimizer.name} returned a {kind}, not a model")
        if defect := parametrization.find_defect(model):
            raise PluginError(f"optimizer {optimizer.name} returned a model with {defect}")
        margins = list(problem.margins.values())
        is_fixed = self._method.settings.competitors == "lattice"
        if number == 1 and is_fixed and problem.margins_are_initial:
            self._seed_margins = margins
        for line in describe_skips(problem.skipped):
            log.warning("Iteration %d skipped %s", number, line)
        metrics = {
            "objective": problem.objective_per_frame,
            "utterances": len(margins),
            "skipped": self._setup.num_skipped + len(problem.skipped),
            "support_tokens": problem.num_active,
            "margins": margin_summary(np.array(margins)),
        }
        previous = dataclasses.replace(previous, optimizer_state=problem.state)
        return self._record(previous, model, metrics, started)

    def _record(
        self, previous: Checkpoint, model: Any, metrics: dict[str, Any], started: float
    ) -> Checkpoint:
        """Finish an iteration. It counts as complete once its checkpoint exists."""
        number, hypotheses = previous.iteration + 1, None
        metrics = {"version": RECORD_VERSION, "iteration": number, **metrics}
        drift = self._setup.drift(self._searcher, model)
        if number and drift > self._method.settings.max_drift:
            self._searched, self._searcher, self._is_found = number, model, False
        if drift < math.inf:
            metrics |= {"drift": round(drift, 4), "searched": self._searched}
        if self._dev:
            metrics["dev"], hypotheses = self._dev(model, self._searcher if number else model)
        metrics["seconds"] = round(time.monotonic() - started, 3)
        checkpoint = dataclasses.replace(
            previous,
            model=model_arrays(model),
            history=[*previous.history, metrics],
            dev_hypotheses=hypotheses,
        )
        self._setup.write(self._model_file(number), model)
        with blaming(f"storing the state of optimizer {self._method.optimizer.name}"):
            self._checkpoints.write(checkpoint)
        self._write_metrics(checkpoint)
        if number or self._dev:
            log.info("%s", _log_line(metrics))
        registry().iteration_done(exp=self._exp, metrics=metrics, model=model)
        return checkpoint

    def _write_metrics(self, checkpoint: Checkpoint) -> None:
        # Iteration 0 has a line only if there is something to say about the seed.
        lines = checkpoint.history[0 if self._dev else 1 :]
        write_lines(self._exp / "metrics.jsonl", map(json.dumps, lines))

    def _finish(self, last: Checkpoint, start: Training | None) -> Training:
        chosen, rates = last, list[ErrorRate | None]([None, None])
        if self._dev:
            chosen = self._checkpoints.read(best_iteration(last.history))
            seed, hypotheses = self._checkpoints.read(0), chosen.dev_hypotheses
            if chosen.history[-1].get("searched", chosen.iteration) != chosen.iteration:
                log.info("Decoding dev with iteration %d, to confirm it", chosen.iteration)
                model = chosen.restore(self._seed)
                metrics, hypotheses = self._dev(model, model)
                if metrics["errors"] >= seed.history[0]["dev"]["errors"]:
                    chosen, hypotheses = seed, seed.dev_hypotheses
            chosen = dataclasses.replace(chosen, dev_hypotheses=hypotheses)
            rates = [*score(self._dev.references, seed.dev_hypotheses or {}, hypotheses or {})]
        self._setup.write(self._model_file("final"), chosen.restore(self._seed))
        if not self._has_competitors:  # The report can do with stale ones.
            self._find_competitors()
        criterion, references = self._method.criterion, self._dev.references if self._dev else None
        found = diagnose(
            self._setup, self._runner, criterion, self._seed_margins, chosen, references
        )
        write_text(self._exp / "diagnostics.json", json.dumps(found))
        report(*([start.model.parent] if start else []), self._exp, out=self._exp / "report.html")
        return Training(
            model=self._model_file("final"),
            iteration=chosen.iteration,
            history=last.history[0 if self._dev else 1 :],
            seed_errors=rates[0],
            final_errors=rates[1],
            start=start,
        )


def _log_line(metrics: Mapping[str, Any]) -> str:
    parts = []
    if "objective" in metrics:
        margins = metrics["margins"]
        median = "beyond the beam" if margins["median"] is None else f"{margins['median']:.2f}"
        parts += [
            f"objective {metrics['objective']:.5g} per frame",
            f"median margin {median}, {margins['negative']} negative",
            f"{metrics['support_tokens']} support tokens",
            f"{metrics['skipped']} skipped",
        ]
    if dev := metrics.get("dev"):
        parts.append(f"dev {dev['errors']}/{dev['words']} (smoothed {dev['smoothed_errors']:.1f})")
    return f"Iteration {metrics['iteration']}: {'; '.join(parts)}; {metrics['seconds']:.1f} s"
