"""Checkpoints: all that is needed to go on from the end of an iteration."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import remove
from kaldi_margin._util.options import flag, spell_apart
from kaldi_margin._util.types import Array
from kaldi_margin.formats.records import RunRecord, read_record, write_record
from kaldi_margin.formats.upgrades import CHECKPOINT
from kaldi_margin.plugin.settings import FREE_TO_CHANGE

_VERSION = 2


class AnotherRun(InputError):
    """The directory holds a run with other inputs or options."""


@dataclass(frozen=True, eq=False)
class Checkpoint:
    run: RunRecord
    model: Mapping[str, Array]  # a GMM's in double precision, unlike N.mdl
    optimizer_state: dict[str, Any]
    history: list[dict[str, Any]]  # the lines of metrics.jsonl, from iteration 0
    dev_hypotheses: Mapping[str, list[str]] | None
    searched: int  # the iteration whose model finds the competitors, and dev's lattices

    @property
    def iteration(self) -> int:
        return len(self.history) - 1


class NumberedFiles:
    """A directory with a file for each iteration: 0.npz, 1.npz, and so on."""

    suffix = ".npz"

    def __init__(self, directory: Path) -> None:
        self.directory = directory

    def file(self, iteration: int) -> Path:
        return self.directory / f"{iteration}{self.suffix}"

    def iterations(self) -> list[int]:
        stems = (path.stem for path in self.directory.glob(f"*{self.suffix}"))
        return sorted(int(stem) for stem in stems if re.fullmatch("[0-9]+", stem))


class Checkpoints(NumberedFiles):
    def __init__(self, exp: Path) -> None:
        super().__init__(exp / "checkpoints")
        self._exp = exp

    def write(self, checkpoint: Checkpoint) -> None:
        content = vars(checkpoint) | {"run": dataclasses.asdict(checkpoint.run)}
        write_record(self.file(checkpoint.iteration), CHECKPOINT, _VERSION, content)

    def read(self, iteration: int) -> Checkpoint:
        content = read_record(self.file(iteration), CHECKPOINT, _VERSION)
        return Checkpoint(**content | {"run": RunRecord(**content["run"])})

    def discard(self, iterations: range) -> list[int]:
        """Remove these iterations' files, and return those that there were."""
        stale = [stored for stored in self.iterations() if stored in iterations]
        remove(*map(self.file, reversed(stale)))
        return stale

    def run_to_resume(self, stage: int | None) -> RunRecord | None:
        """The record that the stored run began with, unless it is to be replaced or unreadable."""
        try:
            return None if stage is not None and stage <= 0 else self.read(0).run
        except InputError:
            return None

    def derived_of(
        self, options: Mapping[str, Any], inputs: Mapping[str, str], stage: int | None
    ) -> Mapping[str, Any]:
        """The values that the stored run derived, if a run with these would go on from it."""
        if (old := self.run_to_resume(stage)) is None:
            return {}
        new = dataclasses.replace(old, options=options, inputs={**old.inputs, **inputs})
        return {} if _changes(old, new) else old.derived

    def resume(self, run: RunRecord, stage: int | None, last: int) -> Checkpoint | None:
        """The checkpoint to go on from, at most `last`. None means from the start.

        Its record is `run`, but with the values that were derived when it began, such as beams.
        """
        stored = self.iterations()
        if stage is not None and stage > 0 and stage not in stored:
            raise InputError(f"--stage {stage}: {self.directory} has no such iteration")
        if not stored or (stage is not None and stage <= 0):
            return None
        try:
            checkpoint = self.read(min(stage or stored[-1], last))
        except InputError as error:
            raise InputError(f"{error}; go on from an earlier iteration with --stage") from error
        if changes := _changes(checkpoint.run, run):
            raise AnotherRun(
                f"{self._exp} holds another run: {'; '.join(changes)}. Use a new directory, or "
                "--stage 0 to replace that run"
            )
        derived = {**run.derived, **checkpoint.run.derived}
        return dataclasses.replace(checkpoint, run=dataclasses.replace(run, derived=derived))


def _changes(old: RunRecord, new: RunRecord) -> list[str]:
    """What keeps a run from going on as another. An option that it did not know is no obstacle."""
    changes = [
        "{} was {} and is now {}".format(flag(name), *spell_apart(old.options[name], value))
        for name, value in new.options.items()
        if old.options.get(name, value) != value and name not in FREE_TO_CHANGE
    ]
    names = sorted({*old.inputs, *new.inputs})
    return changes + [f"the {n} changed" for n in names if old.inputs.get(n) != new.inputs.get(n)]
