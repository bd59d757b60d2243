"""One share of a pass in another process: `python -m kaldi_margin.jobs.job DIRECTORY N`.

The directory holds `pass.npz`, which all jobs read, and `share.N.npz`. The job adds `result.N.npz`.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_margin._util.errors import Error, InputError, PluginError
from kaldi_margin._util.parallel import single_threaded_blas
from kaldi_margin._util.pipes import refusing_pipes
from kaldi_margin.jobs import wire
from kaldi_margin.jobs.corpus import Corpus
from kaldi_margin.jobs.passes import Pass, PassResult
from kaldi_margin.plugin.criterion import Criterion

_ERRORS = {kind.__name__: kind for kind in (InputError, PluginError)}


class Assignment(NamedTuple):
    """What all jobs of a pass are told."""

    work: Pass
    address: Callable[[], Corpus]
    working_directory: str  # Relative paths and the commands in .scp files depend on it.
    refuses_pipes: bool


def read_result(path: Path) -> PassResult:
    """A job's result. If the job ended in an error, that is raised."""
    result = wire.read(path)
    if not isinstance(result, PassResult):
        kind, message = result
        raise _ERRORS.get(kind, Error)(message)
    return result


class _WorkingDirectory:
    """A process has only one, so a worker's threads wait if they serve runs from different ones."""

    def __init__(self) -> None:
        self._changed, self._path, self._users = threading.Condition(), "", 0

    @contextlib.contextmanager
    def set_to(self, path: str) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._users or self._path == path)
            try:
                os.chdir(path)
            except OSError as error:
                raise Error(f"a job cannot enter {path}: {error.strerror}") from error
            self._path, self._users = path, self._users + 1
        try:
            yield
        finally:
            with self._changed:
                self._users -= 1
                self._changed.notify_all()


_working_directory = _WorkingDirectory()


@functools.lru_cache(maxsize=1)
def _open(address: Callable[[], Corpus]) -> Corpus:
    return address()


def run_job(directory: Path, number: int, carried: Sequence[Criterion] = ()) -> None:
    """Do share `number`. `carried` has the criteria that an executor brought along."""
    result: object
    try:
        work, address, place, refuses_pipes = wire.read(directory / "pass.npz", carried)
        share = wire.read(directory / f"share.{number}.npz")
        with _working_directory.set_to(place), refusing_pipes(refuses_pipes):
            corpus = _open(address)
            with single_threaded_blas():
                result = share.run(work, corpus)
    except Error as error:  # Trying again would not help, so hand the message back.
        result = [type(error).__name__, str(error)]
    if directory.exists():  # If not, the pass has been given up.
        wire.write(directory / f"result.{number}.npz", result)


if __name__ == "__main__":
    run_job(Path(sys.argv[1]), int(sys.argv[2]))
