"""Training by a criterion and an optimizer."""

import dataclasses
import logging
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util.errors import PluginError, describe_skips
from kaldi_margin._util.progress import progress
from kaldi_margin._util.types import Array
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.jobs.passes import Advance
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.plugin.optimizer import Parametrization
from kaldi_margin.plugin.registry import blaming
from kaldi_margin.training.diagnostics import (
    describe_margins,
    describe_movement,
    margin_summary,
    measure_margins,
)
from kaldi_margin.training.iteration import Iteration
from kaldi_margin.training.method import Choice, Method
from kaldi_margin.training.problem import HostProblem
from kaldi_margin.training.trainer import Limits, Step, Trainer

log = logging.getLogger(__name__)


def model_arrays(model: Any) -> dict[str, Array]:
    """The fields of a dataclass that are arrays."""
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


@dataclass(frozen=True, kw_only=True)
class TrainingSetup:
    """What surrounds the model that is being trained."""

    kind: str  # of model, and then the other parts of the run's record
    inputs: Mapping[str, str]
    options: Mapping[str, Choice] = field(default_factory=dict)  # beyond those of the method
    derived: Mapping[str, Any] = field(default_factory=dict)
    adaptation_model: str | None = None
    num_skipped: int  # while the data was prepared
    suffix: str  # of the model's files
    write: Callable[[Path, Any], None]
    begin: Callable[[Path], None]  # writes whatever a decoder needs beside the model
    spell: Callable[[Sequence[int]], list[str]]
    # How far a model is from the one that searched, if what a search finds is kept.
    drift: Callable[[Any, Any], float] = lambda searched, model: math.inf
    # Makes a model's competitors the corpus's, and gives that model's margins if it has them.
    search: Callable[[Any], list[float] | None] = lambda model: None


class CriterionTrainer(Trainer):
    """Keeps the competitors and the margins. A subclass takes the optimizer's steps."""

    def __init__(self, setup: TrainingSetup, method: Method, runner: Runner, seed: Any) -> None:
        self._setup, self._method, self._runner = setup, method, runner
        self.seed, self.suffix, settings = seed, setup.suffix, method.settings
        self.limits = Limits(
            settings.num_iters, settings.max_iters, settings.patience, settings.max_drift
        )
        choices = method.choices() | dict(setup.options)
        self.record = RunRecord(
            kind=setup.kind,
            options={name: choice.value for name, choice in choices.items()},
            sources={name: choice.source for name, choice in choices.items()},
            inputs=setup.inputs,
            derived=setup.derived,
            adaptation_model=setup.adaptation_model,
        )
        self._searcher: Any = None  # the model whose competitors the corpus has
        self._seed_margins: list[float] | None = None

    @abstractmethod
    def _optimize(
        self, number: int, model: Any, state: dict[str, Any], advance: Advance
    ) -> tuple[Any, dict[str, Any], Iteration]:
        """The next model, the optimizer's state, and what was seen of the utterances."""

    @abstractmethod
    def _movement(self, model: Any) -> dict[str, Array]:
        """By kind of parameter, how far each of them is from the seed's."""

    def begin(self, exp: Path) -> None:
        self._setup.begin(exp)
        options = self.record.options
        log.info("Training with %s and %s", options["criterion"], options["optimizer"])

    def write(self, path: Path, model: Any) -> None:
        self._setup.write(path, model)

    def drift(self, searcher: Any, model: Any) -> float:
        return self._setup.drift(searcher, model)

    def _find_competitors(self, searcher: Any) -> None:
        if searcher is not self._searcher:
            margins, self._searcher = self._setup.search(searcher), searcher
            self._seed_margins = margins if searcher is self.seed else self._seed_margins

    def iterate(self, number: int, model: Any, state: dict[str, Any], searcher: Any) -> Step:
        self._find_competitors(searcher)
        with progress(f"Iteration {number}", len(self._runner.corpus.keys)) as advance:
            model, state, seen = self._optimize(number, model, state, advance)
        margins = list(seen.margins.values())
        is_fixed = self._method.settings.competitors == "lattice"
        if number == 1 and is_fixed and seen.margins_are_initial:
            self._seed_margins = margins
        for line in describe_skips(seen.skipped):
            log.warning("Iteration %d skipped %s", number, line)
        metrics = {
            "objective": seen.objective_per_frame,
            "utterances": len(margins),
            "skipped": self._setup.num_skipped + len(seen.skipped),
            "support_tokens": seen.num_active,
            "margins": margin_summary(np.array(margins)),
        }
        return Step(model, state, metrics)

    def _reported(self) -> Array:
        """The utterances whose margins the report shows."""
        return np.arange(len(self._runner.corpus.keys))

    def diagnose(self, model: Any, searcher: Any) -> dict[str, Any]:
        if self._searcher is None:  # The report can do with stale competitors.
            self._find_competitors(searcher)
        measure = partial(measure_margins, self._runner, self._method.criterion)
        before, after = self._seed_margins, measure(model, self._reported())
        if before is None:
            found = after if model is self.seed else measure(self.seed, self._reported())
            before = [utterance.margin for utterance in found.values()]
        movement = describe_movement(self._movement(model))
        return describe_margins(before, after, self._setup.spell) | {"movement": movement}


class PluginTrainer(CriterionTrainer):
    """The optimizer is a plugin, which reaches the model through a `Problem`."""

    def __init__(
        self, setup: TrainingSetup, method: Method, runner: Runner, parametrization: Parametrization
    ) -> None:
        super().__init__(setup, method, runner, parametrization.seed)
        self._parametrization = parametrization

    def arrays(self, model: Any) -> Mapping[str, Array]:
        return model_arrays(model)

    def restore(self, arrays: Mapping[str, Array]) -> Any:
        return dataclasses.replace(self.seed, **arrays)

    def _optimize(
        self, number: int, model: Any, state: dict[str, Any], advance: Advance
    ) -> tuple[Any, dict[str, Any], Iteration]:
        parametrization, optimizer = self._parametrization, self._method.optimizer
        problem = HostProblem(
            self._runner, self._method, parametrization, number, model, state, advance
        )
        with blaming(f"optimizer {optimizer.name}"):
            if problem.num_utterances:
                model = optimizer.step(problem, model)
        if not isinstance(model, type(self.seed)):
            kind = type(model).__name__
            raise PluginError(f"optimizer {optimizer.name} returned a {kind}, not a model")
        if defect := parametrization.find_defect(model):
            raise PluginError(f"optimizer {optimizer.name} returned a model with {defect}")
        return model, problem.state, problem

    def _movement(self, model: Any) -> dict[str, Array]:
        return self._parametrization.movement(model)
