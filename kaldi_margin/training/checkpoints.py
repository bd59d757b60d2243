"""Checkpoints: all that is needed to go on from the end of an iteration.

A run that would replace a finished model grows in a subdirectory, and moves up only once it has
chosen its own. So a run that fails leaves the earlier one whole.
"""

import contextlib
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_margin._util import layout
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import discard_directory, find_files, link_file, remove
from kaldi_margin._util.options import flag, spell_apart
from kaldi_margin._util.types import Array
from kaldi_margin.formats.records import RunRecord, read_record, write_record
from kaldi_margin.formats.tensors import read_tensors
from kaldi_margin.formats.upgrades import CHECKPOINT
from kaldi_margin.plugin.settings import FREE_TO_CHANGE

_VERSION = 3
_OLD_SUFFIX = ".safetensors"  # of a network's, up to release 0.2

_REPLACEMENT = ".replacement"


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


def iterations_in(directory: Path) -> list[int]:
    """Those that have a file there: 0.npz, 1.npz, and so on."""
    return sorted({int(path.stem) for path in find_files(directory, ("N.npz", f"N{_OLD_SUFFIX}"))})


class Checkpoints:
    def __init__(self, exp: Path) -> None:
        self._exp, self.directory = exp, exp / "checkpoints"

    def _files(self, iteration: int) -> tuple[Path, Path]:
        return self.directory / f"{iteration}.npz", self.directory / f"{iteration}{_OLD_SUFFIX}"

    def write(self, checkpoint: Checkpoint) -> None:
        content = vars(checkpoint) | {"run": dataclasses.asdict(checkpoint.run)}
        write_record(self._files(checkpoint.iteration)[0], CHECKPOINT, _VERSION, content)

    def read(self, iteration: int) -> Checkpoint:
        file, old = self._files(iteration)
        if file.exists() or not old.exists():
            content = read_record(file, CHECKPOINT, _VERSION)
        else:
            content, tensors = read_tensors(old, CHECKPOINT, _VERSION)
            content |= {"model": {}, "optimizer_state": {}}
            for name, array in tensors.items():
                field, _, own = name.partition("/")
                content[field][own] = array
        return Checkpoint(**content | {"run": RunRecord(**content["run"])})

    def discard(self, first: int) -> list[int]:
        """Remove the files of this iteration and the later ones, and return those iterations."""
        stale = [stored for stored in iterations_in(self.directory) if stored >= first]
        for iteration in reversed(stale):
            self.remove(iteration)
        return stale

    def remove(self, iteration: int) -> None:
        remove(*self._files(iteration))

    def resume(self, run: RunRecord, stage: int | None, last: int) -> Checkpoint | None:
        """The checkpoint to go on from, at most `last`. None means from the start.

        Its record is `run`, but with the values that were derived when it began, such as beams.
        """
        stored = iterations_in(self.directory)
        if stage is not None and stage > 0 and stage not in stored:
            raise InputError(f"--stage {stage}: {self.directory} has no such iteration")
        if not stored or (stage is not None and stage <= 0):
            return None
        wanted = min(stage or stored[-1], last)
        try:  # A long run does not keep every iteration.
            checkpoint = self.read(max((n for n in stored if n <= wanted), default=wanted))
        except InputError as error:
            raise InputError(f"{error}; go on from an earlier iteration with --stage") from error
        if changes := _changes(checkpoint.run, run):
            raise AnotherRun(
                f"{self._exp} holds another run: {'; '.join(changes)}. Use a new directory, or "
                "--stage 0 to replace that run"
            )
        derived = {**run.derived, **checkpoint.run.derived}
        return dataclasses.replace(checkpoint, run=dataclasses.replace(run, derived=derived))


def run_to_resume(exp: Path, stage: int | None) -> RunRecord | None:
    """The record that the run in EXP began with, unless it is to be replaced or unreadable."""
    with contextlib.suppress(InputError):
        if stage is None or stage > 0:
            return Checkpoints(newest_run(exp)).read(0).run
    return None


def derived_of(
    exp: Path, stage: int | None, options: Mapping[str, Any], inputs: Mapping[str, str]
) -> Mapping[str, Any]:
    """The values that the run in EXP derived, if a run with these would go on from it."""
    if (old := run_to_resume(exp, stage)) is None:
        return {}
    new = dataclasses.replace(old, options=options, inputs={**old.inputs, **inputs})
    return {} if _changes(old, new) else old.derived


def _changes(old: RunRecord, new: RunRecord) -> list[str]:
    """What keeps a run from going on as another. An option that it did not know is no obstacle."""
    changes = [
        "{} was {} and is now {}".format(flag(name), *spell_apart(old.options[name], value))
        for name, value in new.options.items()
        if old.options.get(name, value) != value and name not in FREE_TO_CHANGE
    ]
    names = sorted({*old.inputs, *new.inputs})
    return changes + [f"the {n} changed" for n in names if old.inputs.get(n) != new.inputs.get(n)]


def replacement_of(exp: Path) -> Path:
    return exp / _REPLACEMENT


def newest_run(exp: Path) -> Path:
    """Where the run that was begun last keeps its iterations."""
    return replacement_of(exp) if any(replacement_of(exp).glob("checkpoints/[0-9]*")) else exp


def abandon_replacement(exp: Path) -> None:
    discard_directory(replacement_of(exp))


def run_files(suffix: str) -> layout.Names:
    """What the loop writes for models with this suffix, or for those that they replace."""
    return (*layout.RUN, f"final{suffix}", f"N{suffix}")


def final_models(exp: Path, suffix: str) -> list[Path]:
    return find_files(exp, (name for name in run_files(suffix) if name.startswith("final.")))


def remove_run(exp: Path, suffix: str) -> None:
    """Delete the final model, and then all that the training loop wrote on the way to it."""
    remove(*final_models(exp, suffix), *find_files(exp, run_files(suffix)))


def move_up(exp: Path, suffix: str) -> None:
    """Give EXP the replacement's files. It stays whole until then, so a kill loses nothing."""
    place = replacement_of(exp)
    for path in find_files(place, run_files(suffix)):
        link_file(path, exp / path.relative_to(place))
    abandon_replacement(exp)
