"""A network's checkpoints, which are safetensors."""

import dataclasses
from collections.abc import Mapping

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.formats.tensors import SUFFIX, read_tensors, write_tensors
from kaldi_margin.training.checkpoints import Checkpoint, Checkpoints

_KIND, _VERSION = "kaldi-margin network checkpoint", 1
_TENSORS = ("model", "optimizer_state")  # the fields that hold them, each under its own prefix


class NetworkCheckpoints(Checkpoints):
    suffix = SUFFIX

    def write(self, checkpoint: Checkpoint) -> None:
        fields = vars(checkpoint) | {"run": dataclasses.asdict(checkpoint.run)}
        tensors = {f"{f}/{name}": array for f in _TENSORS for name, array in fields.pop(f).items()}
        write_tensors(self.file(checkpoint.iteration), _KIND, _VERSION, fields, tensors)

    def read(self, iteration: int) -> Checkpoint:
        header, tensors = read_tensors(self.file(iteration), _KIND, _VERSION)
        try:
            fields = header | {field: _under(f"{field}/", tensors) for field in _TENSORS}
            return Checkpoint(**fields | {"run": RunRecord(**header["run"])})
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.file(iteration)}: the checkpoint is damaged") from error


def _under(prefix: str, tensors: Mapping[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): a for name, a in tensors.items() if name.startswith(prefix)}
