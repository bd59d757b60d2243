"""The checkpoints of ML training, which last until it ends."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array
from kaldi_margin.formats.records import read_record, write_record
from kaldi_margin.formats.upgrades import ML_CHECKPOINT
from kaldi_margin.training.checkpoints import NumberedFiles

_VERSION = 1


class MlCheckpoint(NamedTuple):
    iteration: int
    gmms: Mapping[str, Array]  # the fields of Gmms
    log_probs: Array  # [transition-ids + 1]
    random: Mapping[str, Any]  # the state of the generator that splits Gaussians
    aligned: list[int]  # utterances
    alignments: Array  # theirs, end to end
    unaligned: dict[str, str]  # by utterance, the reason
    matrix: Array | None  # final.mat
    transforms: tuple[list[str], Array] | None  # the speakers, and [speakers, dim, dim + 1]


class MlCheckpoints(NumberedFiles):
    """Only the newest is kept. `run` is a digest of all that the result depends on."""

    def __init__(self, directory: Path, run: str) -> None:
        super().__init__(directory)
        self._run = run

    def write(self, checkpoint: MlCheckpoint) -> None:
        content = checkpoint._asdict() | {"run": self._run}
        file = self.file(checkpoint.iteration)
        write_record(file, ML_CHECKPOINT, _VERSION, content, is_cache=True)
        self._keep_only(checkpoint.iteration)

    def _keep_only(self, iteration: int | None) -> None:
        for other in set(self.iterations()) - {iteration}:
            self.file(other).unlink()

    def resume(self) -> MlCheckpoint | None:
        """The one to go on from. One of another run, or a damaged one, is discarded."""
        for iteration in self.iterations()[-1:]:
            with contextlib.suppress(InputError):
                content = read_record(self.file(iteration), ML_CHECKPOINT, _VERSION)
                if content.pop("run") == self._run:
                    return MlCheckpoint(**content)
        self._keep_only(None)
        return None
