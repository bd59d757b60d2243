"""One share of a pass in another process: `python -m kaldi_margin.training.job DIRECTORY N`."""

import dataclasses
import sys
from pathlib import Path

from kaldi_margin.base.errors import Error
from kaldi_margin.base.records import read_record, write_record
from kaldi_margin.base.threads import single_threaded_blas
from kaldi_margin.models.gmm import Gmms
from kaldi_margin.plugin.registry import registry
from kaldi_margin.training.checkpoints import model_arrays
from kaldi_margin.training.passes import Tally, Task, run_pass
from kaldi_margin.words.corpus import open_corpus

_TASK, _RESULT, _VERSION = "kaldi-margin task", "kaldi-margin result", 1


def run_share(address: str, task: Task, indices: list[int]) -> Tally:
    with single_threaded_blas():
        return run_pass(open_corpus(address), task, indices)


def result_file(directory: Path, number: int) -> Path:
    return directory / f"result.{number}.npz"


def write_task(directory: Path, number: int, address: str, task: Task, indices: list[int]) -> None:
    stored = vars(task) | {
        "criterion": [task.criterion.name, dataclasses.asdict(task.criterion)],
        "model": model_arrays(task.model),
        "initial_model": None
        if task.initial_model is task.model
        else model_arrays(task.initial_model),
        "fixed": list(task.fixed.items()),
    }
    write_record(directory / f"task.{number}.npz", _TASK, _VERSION, [address, stored, indices])


def read_result(directory: Path, number: int) -> Tally:
    result = read_record(result_file(directory, number), _RESULT, _VERSION)
    if "error" in result:
        raise Error(result["error"])
    return Tally(**result)


def main(directory: Path, number: int) -> None:
    address, stored, indices = read_record(directory / f"task.{number}.npz", _TASK, _VERSION)
    try:
        name, options = stored["criterion"]
        model = Gmms(**stored["model"])
        stored |= {
            "criterion": registry().criterion(name)(**options),
            "model": model,
            "initial_model": Gmms(**stored["initial_model"]) if stored["initial_model"] else model,
            "fixed": dict(stored["fixed"]),
        }
        result = vars(run_share(address, Task(**stored), indices))
    except Error as error:  # Trying again would not help, so hand the message back.
        result = {"error": str(error)}
    write_record(result_file(directory, number), _RESULT, _VERSION, result)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
