"""`fit`: checkpoints, restarts, selection on dev and the report, for every model and trainer."""

import json
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive, remove_output
from kaldi_margin._util.files import remove, write_lines, write_text
from kaldi_margin._util.options import Choice, Explained, explained, list_options
from kaldi_margin._util.parallel import single_threaded_blas
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.cache import cache_directory
from kaldi_margin.decoding.report import DIAGNOSTICS_VERSION, describe_confusions, report
from kaldi_margin.decoding.scoring import DevResult, ErrorRate, Transcripts, brief, score
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.directory import find_other_kind
from kaldi_margin.models.model import Model
from kaldi_margin.plugin.registry import blaming, registry
from kaldi_margin.training.checkpoints import (
    AnotherRun,
    Checkpoint,
    Checkpoints,
    abandon_replacement,
    final_models,
    move_up,
    newest_run,
    remove_run,
    replacement_of,
    run_files,
)

log = logging.getLogger(__name__)

_WORTHWHILE = 0.004  # of the errors on dev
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


def foreseen(model: Path, options: Mapping[str, Choice], start: Training | None = None) -> Training:
    """The result of a run that would make this model, but is not carried out."""
    return Training(
        model=model,
        iteration=0,
        history=[],
        seed_errors=None,
        final_errors=None,
        start=start,
        options=explained(options),
        _is_dry_run=True,
    )


class Limits(NamedTuple):
    without_dev: int  # iterations
    with_dev: int
    patience: int  # With dev, stop after this many that bring no gain.
    max_drift: float  # Beyond it, a model searches anew.


class Step(NamedTuple):
    """What an iteration made."""

    model: Model
    optimizer_state: dict[str, Any]
    metrics: dict[str, Any]  # for its line of metrics.jsonl


class Trainer(ABC):
    """A way to train: what one iteration does."""

    seed: Model  # the model that training starts from
    record: RunRecord
    limits: Limits
    keeps_iterations = True  # If not, only the last two and the candidates stay on disk.

    @abstractmethod
    def iterate(self, number: int, model: Model, state: dict[str, Any], searcher: Model) -> Step:
        """Do one iteration, against the competitors that the model `searcher` finds."""

    def is_candidate(self, number: int) -> bool:
        """Whether this iteration's model may become the final one. Only those are tried on dev."""
        return True

    def drift(self, model: Model, searcher: Model) -> float:
        """How far a model is from one that searched. Infinite if nothing found is of use again."""
        return math.inf

    def diagnose(self, model: Model, searcher: Model) -> dict[str, Any]:
        """What the report shows of the final model, beyond its errors on dev."""
        return {}


class DevSet(ABC):
    references: Transcripts
    digest: str
    derived: Mapping[str, Any] = {}  # its beams and scales. A run that goes on puts its own here.

    @abstractmethod
    def __call__(self, model: Any, searcher: Any) -> DevResult:
        """The errors of `model`, perhaps only among the paths that `searcher` finds."""

    def tuned(self, model: Any) -> Model:
        """The model as it is written, if it holds weights that are chosen on dev."""
        return model


@dataclass(frozen=True)
class Setup:
    """All that `fit` needs of one run."""

    trainer: Trainer
    furnish: Callable[[Path], None]  # gives a directory what a decoder needs beside the model
    dev: DevSet | None = None
    start: Training | None = None  # the first stage, which made the seed
    leftover: Path | None = None  # where the first stage of the run that it replaces would lie


def fit(
    kind: type[Model],
    prepare: Callable[[Path], Setup],
    workers: Workers,
    stage: int | None = None,
    cache_dir: PathLike | None = None,
    names: layout.Names = layout.TRAINING,
) -> Training:
    """Train a model of this kind in `workers.directory`, or go on from `stage` of the run there.

    `prepare` is called once that directory is ours, and gets the one for its cache. `names` are
    those of the files that it and the run may write. Another run there raises `AnotherRun`.
    """
    exp = workers.directory

    def work() -> Training:
        with exclusive(exp, (*names, *run_files(kind.suffix))):
            is_replacing = (stage is not None and stage <= 0) or newest_run(exp) != exp
            if not is_replacing and (other := find_other_kind(exp, kind)):
                raise AnotherRun(
                    f"{exp} holds a {other}. Use a new directory, or --stage 0 to replace it"
                )
            with cache_directory(exp, cache_dir) as cache:
                setup = prepare(cache)
                training = _Loop(setup, exp).run(stage)
            if setup.leftover and (setup.leftover / "run.json").exists():
                remove_output(setup.leftover, names)
            return training

    return kind.lead(work, workers)


class _Loop:
    def __init__(self, setup: Setup, exp: Path) -> None:
        self._setup, self._trainer, self._dev, self._exp = setup, setup.trainer, setup.dev, exp
        self._place, self._record = exp, setup.trainer.record  # The iterations go to `_place`.
        if dev := setup.dev:
            inputs = {**self._record.inputs, "dev set or its graph": dev.digest}
            derived = {**self._record.derived, **dev.derived}
            self._record = replace(self._record, inputs=inputs, derived=derived)
        self._seed, self._suffix = setup.trainer.seed, setup.trainer.seed.suffix
        self._searcher = self._seed  # the model that finds competitors, and dev's lattices

    def run(self, stage: int | None) -> Training:
        limits = self._trainer.limits
        last = limits.with_dev if self._dev else limits.without_dev
        checkpoint = self._resume(stage, last)
        self._record = checkpoint.run if checkpoint else self._record
        if self._dev:
            self._dev.derived = self._record.derived
        self._begin(checkpoint)
        with single_threaded_blas():
            if checkpoint is None:
                blank = Checkpoint(self._record, {}, {}, [], None, 0)
                checkpoint = self._conclude(blank, Step(self._seed, {}, {}), time.monotonic())
            else:
                log.info("Going on from iteration %d", checkpoint.iteration)
                self._write_metrics(checkpoint)
                self._searcher = self._model_of(self._checkpoints.read(checkpoint.searched))
            while checkpoint.iteration < last:
                if self._dev and iterations_without_gain(checkpoint.history) >= limits.patience:
                    log.info("Dev has not improved for %d iterations", limits.patience)
                    break
                started, model = time.monotonic(), self._seed.with_arrays(checkpoint.model)
                number, state = checkpoint.iteration + 1, checkpoint.optimizer_state
                step = self._trainer.iterate(number, model, state, self._searcher)
                checkpoint = self._conclude(checkpoint, step, started)
            return self._finish(checkpoint)

    @property
    def _checkpoints(self) -> Checkpoints:
        return Checkpoints(self._place)

    def _resume(self, stage: int | None, last: int) -> Checkpoint | None:
        """The checkpoint to go on from, if there is one. It settles where the iterations go."""
        refusal = None
        for place in dict.fromkeys([newest_run(self._exp), self._exp]):
            self._place = place
            try:
                if checkpoint := self._checkpoints.resume(self._record, stage, last):
                    return checkpoint
            except AnotherRun as another:  # The user may have gone back to the run before it.
                refusal = refusal or another
        if refusal:
            raise refusal
        has_final = final_models(self._exp, self._suffix)
        self._place = replacement_of(self._exp) if has_final else self._exp
        return None

    def _model_of(self, checkpoint: Checkpoint) -> Model:
        return self._seed.with_arrays(checkpoint.model) if checkpoint.iteration else self._seed

    def _model_file(self, name: object) -> Path:
        return self._place / f"{name}{self._suffix}"

    def _write(self, name: object, model: Model) -> None:
        (self._dev.tuned(model) if self._dev else model).write(self._model_file(name))

    def _begin(self, checkpoint: Checkpoint | None) -> None:
        """Remove whatever lies beyond the checkpoint, except for a final model."""
        if checkpoint is None or self._place == self._exp:
            abandon_replacement(self._exp)
        if checkpoint is None:
            remove_run(self._place, self._suffix)
        first = checkpoint.iteration + 1 if checkpoint else 0
        remove(*map(self._model_file, self._checkpoints.discard(first)))
        remove(self._place / "diagnostics.json")
        self._setup.furnish(self._place)
        self._record.write(self._place)

    def _take_over(self) -> None:
        """Put this run in the place of the one that it replaces, if there is one."""
        if self._place != self._exp:
            remove_run(self._exp, self._suffix)
            self._setup.furnish(self._exp)
            move_up(self._exp, self._suffix)
            self._place = self._exp

    def _conclude(self, previous: Checkpoint, step: Step, started: float) -> Checkpoint:
        """Measure and store an iteration. It counts as complete once its checkpoint exists."""
        number, searched, hypotheses = previous.iteration + 1, previous.searched, None
        metrics = {"version": _METRICS_VERSION, "iteration": number, **step.metrics}
        drift = self._trainer.drift(step.model, self._searcher)
        if number and drift > self._trainer.limits.max_drift:
            searched, self._searcher = number, step.model
        if drift < math.inf:
            metrics |= {"drift": round(drift, 4), "searched": searched}
        if self._dev and self._trainer.is_candidate(number):
            metrics["dev"], hypotheses = self._dev(step.model, self._searcher)
        metrics["seconds"] = round(time.monotonic() - started, 3)
        checkpoint = Checkpoint(
            run=self._record,
            model=step.model.arrays(),
            optimizer_state=step.optimizer_state,
            history=[*previous.history, metrics],
            dev_hypotheses=hypotheses,
            searched=searched,
        )
        self._write(number, step.model)
        with blaming(f"storing the state of optimizer {self._record.options.get('optimizer')}"):
            self._checkpoints.write(checkpoint)
        self._write_metrics(checkpoint)
        old = number - 2
        if old > 0 and not (self._trainer.keeps_iterations or self._trainer.is_candidate(old)):
            self._checkpoints.remove(old)
            remove(self._model_file(old))
        if number or "dev" in metrics:
            log.info("%s", _log_line(metrics))
        registry().iteration_done(exp=self._place, metrics=metrics, model=step.model.parameters)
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
        return replace(chosen, dev_hypotheses=hypotheses)

    def _finish(self, last: Checkpoint) -> Training:
        chosen, start = self._select(last, self._dev) if self._dev else last, self._setup.start
        model, rates = self._model_of(chosen), list[ErrorRate | None]([None, None])
        self._take_over()
        self._write("final", model)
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
            options={name: Explained(value, sources[name]) for name, value in options.items()},
        )


def best_iteration(history: Sequence[Mapping[str, Any]]) -> int:
    """The lowest smoothed error count. If the seed was measured, it is among the candidates, and
    any other must have fewer errors."""
    dev = {iteration: line["dev"] for iteration, line in enumerate(history) if "dev" in line}
    to_beat = dev[0]["errors"] if 0 in dev else math.inf
    candidates = [i for i, found in dev.items() if i == 0 or found["errors"] < to_beat]
    return min(candidates, key=lambda i: dev[i]["smoothed_errors"])


def iterations_without_gain(history: Sequence[Mapping[str, Any]]) -> int:
    """Since the smoothed count last fell by enough to be worth more iterations."""
    counts, last = [line["dev"]["smoothed_errors"] for line in history if "dev" in line], 0
    for iteration, count in enumerate(counts):
        if count < (1 - _WORTHWHILE) * counts[last]:
            last = iteration
    return len(counts) - 1 - last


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
