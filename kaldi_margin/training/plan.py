"""The methods of a run of `train`, resolved before any work is done."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from kaldi_margin._util.errors import InputError
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.objectives.pruning import choose_pruning
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.registry import blaming
from kaldi_margin.plugin.settings import NO_START, Facts
from kaldi_margin.training.checkpoints import Checkpoints
from kaldi_margin.training.method import Method, choose_method, start_options
from kaldi_margin.training.network_checkpoints import NetworkCheckpoints
from kaldi_margin.training.replacement import newest_run

log = logging.getLogger(__name__)

START = "start"  # The directory, in EXP, of the criterion that trains first.
# A path that ends within a margin of the best may have been further behind on its way: by
# as much again, or by this.
_LEAST_SLACK = 12.0


class Request(NamedTuple):
    """What the user asked for."""

    criterion: str | Criterion | None
    optimizer: str | Optimizer | None
    options: Mapping[str, object]


class Plan(NamedTuple):
    method: Method
    start: Method | None  # that of `start_from`

    @property
    def methods(self) -> list[Method]:
        return [self.start, self.method] if self.start else [self.method]

    @property
    def needs_lattices(self) -> bool:
        return any(method.settings.competitors == "lattice" for method in self.methods)

    def fitted_to(self, arcs: float | None, graph_file: Path) -> "Plan":
        """With the competitors and the beam for a graph of so many arcs. None is no graph."""
        start = _fit(self.start, arcs, graph_file) if self.start else None
        return Plan(_fit(self.method, arcs, graph_file), start)


def make_plan(
    request: Request, facts: Facts, *, has_init: bool = False, going_on: Path | None = None
) -> Plan:
    """`going_on` is the directory of a run whose defaults are to be kept, if it holds one."""

    def earlier(name: str) -> RunRecord | None:
        store = NetworkCheckpoints if facts.network else Checkpoints
        return store(newest_run(going_on / name)).run_to_resume(None) if going_on else None

    method = choose_method(*request, None, facts, earlier(""))
    if has_init and "start_from" not in request.options and not facts.network:
        method = method.with_setting("start_from", NO_START, "--init")
    if (name := method.settings.start_from) == NO_START:
        return Plan(method, None)
    options = start_options(request.options)
    return Plan(method, choose_method(name, None, options, None, facts, earlier(START)))


def _fit(method: Method, arcs: float | None, graph_file: Path) -> Method:
    wanted = method.settings.competitors
    if arcs is None and wanted in ("graph", "kept"):
        raise InputError(f"{graph_file}: no such file, and --competitors {wanted} needs it")
    if wanted == "auto" and arcs is None:
        log.warning("There is no %s, so competitors come from the lattices", graph_file)
        method = method.with_setting("competitors", "lattice", "the lack of a graph")
    elif wanted == "auto":
        method = method.with_setting("competitors", "kept", "there being a graph")
    settings, culprit = method.settings, f"criterion {method.criterion.name}"
    if settings.stretch and settings.competitors == "lattice":
        raise InputError(
            f"--stretch needs --competitors kept or graph, and {graph_file}, because the stored "
            "lattices are of whole utterances"
        )
    with blaming(culprit):
        margin = float(method.criterion.widest_margin())
    wish = f"Criterion {method.criterion.name} counts competitors up to {margin:g} behind"
    beam = choose_pruning(settings, arcs or math.inf, method.is_for_network).beams.beam
    needed = margin + max(margin, _LEAST_SLACK) if margin else 0.0
    if margin and settings.competitors == "lattice":
        log.warning("%s, but the lattices lack some of those", wish)
    elif beam < needed and settings.beam:
        log.warning("%s, but --beam %g loses some; it needs %g", wish, beam, needed)
    elif beam < needed:
        return method.with_setting("beam", needed, f"the widest margin of {culprit}")
    return method
