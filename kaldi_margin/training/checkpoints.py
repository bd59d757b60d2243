"""Checkpoints: all that is needed to go on from the end of an iteration."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import remove_leftovers
from kaldi_margin.base.records import read_record, write_record
from kaldi_margin.base.types import Array
from kaldi_margin.plugin.options import recorded_name, spell_apart

_KIND, _VERSION = "kaldi-margin checkpoint", 1
FREE_TO_CHANGE = ("num_iters", "max_iters", "patience", "max_skipped")


def model_arrays(model: Any) -> dict[str, Array]:
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


@dataclass(frozen=True, eq=False)
class Checkpoint:
    options: Mapping[str, Any]
    inputs: Mapping[str, str]  # a digest of each
    model: Mapping[str, Array]  # in double precision, unlike N.mdl
    optimizer_state: dict[str, Any]
    history: list[dict[str, Any]]  # the lines of metrics.jsonl, from iteration 0
    dev_hypotheses: Mapping[str, list[str]] | None

    @property
    def iteration(self) -> int:
        return len(self.history) - 1

    def restore(self, seed: Any) -> Any:
        return dataclasses.replace(seed, **self.model)


class Checkpoints:
    def __init__(self, exp: Path) -> None:
        self._exp, self._directory = exp, exp / "checkpoints"

    def _iterations(self) -> list[int]:
        names = (re.fullmatch(r"([0-9]+)\.npz", p.name) for p in self._directory.glob("*.npz"))
        return sorted(int(name[1]) for name in names if name)

    def write(self, checkpoint: Checkpoint) -> None:
        path = self._directory / f"{checkpoint.iteration}.npz"
        write_record(path, _KIND, _VERSION, vars(checkpoint))

    def read(self, iteration: int) -> Checkpoint:
        return Checkpoint(**read_record(self._directory / f"{iteration}.npz", _KIND, _VERSION))

    def options(self) -> dict[str, Any]:
        """Those that the stored run began with, if they can be read."""
        try:
            return dict(self.read(0).options)
        except InputError:
            return {}

    def resume(
        self, options: Mapping[str, Any], inputs: Mapping[str, str], stage: int | None, last: int
    ) -> Checkpoint | None:
        """The checkpoint to go on from, at most `last`. None means from the start."""
        stored = self._iterations()
        if stage is not None and stage > 0 and stage not in stored:
            raise InputError(f"--stage {stage}: {self._directory} has no such iteration")
        if not stored or (stage is not None and stage <= 0):
            return None
        iteration = min(stage or stored[-1], last)
        try:
            checkpoint = self.read(iteration)
        except InputError as error:
            raise InputError(f"{error}; go on from an earlier iteration with --stage") from error
        changes = [
            "{} was {} and is now {}".format(
                recorded_name(name, options), *spell_apart(checkpoint.options[name], value)
            )
            for name, value in options.items()
            if checkpoint.options.get(name, value) != value and name not in FREE_TO_CHANGE
        ]
        for name in sorted({*inputs, *checkpoint.inputs}):
            if inputs.get(name) != checkpoint.inputs.get(name):
                changes.append(f"the {name} changed")
        if changes:
            raise InputError(
                f"{self._exp} holds another run: {'; '.join(changes)}. Use a new directory, or "
                "--stage 0 to replace that run"
            )
        return checkpoint

    def discard(self, iterations: range) -> list[int]:
        remove_leftovers(self._directory)
        stale = [stored for stored in self._iterations() if stored in iterations]
        for stored in reversed(stale):
            (self._directory / f"{stored}.npz").unlink()
        return stale
