"""One pass over some utterances. Threads, cluster jobs and minibatches all come down to this."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from kaldi_margin.base.errors import PluginError, Skip
from kaldi_margin.base.threads import interruptible
from kaldi_margin.base.types import Array
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.registry import blaming
from kaldi_margin.plugin.score import MeanGradient, Score
from kaldi_margin.training.corpus import Corpus, FixedPaths, HostSpace

Goal = Literal["objective", "ml", "support", "survey", "margins"]


@dataclass(frozen=True, eq=False)
class Task:
    goal: Goal
    criterion: Criterion
    model: Any
    initial_model: Any
    ml_weight: float = 0.0
    draw: int = 0  # of the jitter, which stays the same throughout an iteration
    summary: Mapping[str, float] = field(default_factory=dict)
    fixed: Mapping[int, FixedPaths] = field(default_factory=dict)


@dataclass(eq=False)
class Tally:
    """The result of a pass. Tallies of disjoint utterances add up."""

    sums: Array | None = None
    objective: float = 0.0
    active: int = 0  # utterances that gave the criterion a gradient
    indices: list[int] = field(default_factory=list)
    margins: list[float] = field(default_factory=list)  # by index, as is `findings`
    findings: list[Any] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    def add(self, other: "Tally") -> None:
        if self.sums is None:
            self.sums = other.sums
        elif other.sums is not None:
            self.sums += other.sums
        self.objective += other.objective
        self.active += other.active
        self.indices += other.indices
        self.margins += other.margins
        self.findings += other.findings
        self.skipped |= other.skipped


def run_pass(
    corpus: Corpus, task: Task, indices: list[int], advance: Callable[[int], None] | None = None
) -> Tally:
    tally = Tally(corpus.zero_sums(task.model) if task.goal in ("objective", "ml") else None)
    for index in interruptible(indices):
        try:
            fixed = task.fixed.get(index)
            space = corpus.open(index, task.model, task.initial_model, fixed, task.draw)
            space.summary = task.summary
            with blaming(f"criterion {task.criterion.name}, on {space.key},"):
                margin, finding = _visit(space, task, tally)
        except Skip as skip:
            tally.skipped[corpus.keys[index]] = str(skip)
        else:
            tally.indices.append(index)
            tally.margins.append(margin)
            tally.findings.append(finding)
        if advance:
            advance(1)
    return tally


def _visit(space: HostSpace, task: Task, tally: Tally) -> tuple[float, Any]:
    criterion = task.criterion
    if task.goal == "survey":
        return math.nan, [float(value) for value in criterion.survey(space)]
    if task.goal == "support":
        paths = criterion.support(space)
        return space.observed_margin(), space.fix(paths) if paths else None
    if task.goal == "margins":
        rival, reference = space.best_wrong(), space.reference()
        margin = math.inf if rival is None else reference.value - rival.value
        return margin, [list(reference.words), rival and list(rival.words)]

    assert tally.sums is not None
    if task.goal == "ml":
        space.accumulate(space.reference_sum(), tally.sums)
        return math.nan, None
    score = criterion.objective(space)
    _check_score(score, criterion, space.key)
    margin, active = space.observed_margin(), bool(score._terms)
    if task.ml_weight:
        score += task.ml_weight * space.reference_sum()
    space.accumulate(score, tally.sums)
    tally.objective += score.value
    tally.active += active
    return margin, None


def _check_score(score: object, criterion: Criterion, key: str) -> None:
    if not isinstance(score, Score):
        problem = f"a {type(score).__name__}, not a Score,"
    elif not math.isfinite(score.value):
        problem = str(score.value).replace("nan", "NaN")
    elif not all(
        math.isfinite(weight)
        and (not isinstance(term, MeanGradient) or np.isfinite(term.gradient).all())
        for weight, term in score._terms
    ):
        problem = "a gradient with NaN or infinity"
    else:
        return
    raise PluginError(f"criterion {criterion.name} returned {problem} for utterance {key}")
