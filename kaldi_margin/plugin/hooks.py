"""The hooks. A plugin is a module named in the entry-point group `kaldi_margin`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pluggy

from kaldi_margin.plugin.architecture import Architecture
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Optimizer

PROJECT = "kaldi_margin"
hookimpl = pluggy.HookimplMarker(PROJECT)
hookspec = pluggy.HookspecMarker(PROJECT)


@hookspec
def kaldi_margin_criteria() -> Iterable[type[Criterion]]:
    """Return the criteria that this plugin adds."""
    raise NotImplementedError


@hookspec
def kaldi_margin_optimizers() -> Iterable[type[Optimizer]]:
    """Return the optimizers that this plugin adds."""
    raise NotImplementedError


@hookspec
def kaldi_margin_architectures() -> Iterable[type[Architecture]]:
    """Return the network architectures that this plugin adds."""
    raise NotImplementedError


@hookspec(firstresult=True)
def kaldi_margin_open_data(source: object) -> Any:
    """Return a `DataSet` for what the user gave as DATA, or None if it is of another kind."""
    raise NotImplementedError


@hookspec
def kaldi_margin_iteration_done(exp: Path, metrics: Mapping[str, Any], model: Any) -> None:
    """Observe training. `metrics` is the line just added to `metrics.jsonl`."""
