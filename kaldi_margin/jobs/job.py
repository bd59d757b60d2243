"""The jobs of a pass in other processes, and starting them by a Kaldi launcher or an executor.

The directory holds `pass.npz`, which all jobs read, and `share.N.npz`. The job adds `result.N.npz`.
"""

import contextlib
import functools
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, wait
from pathlib import Path
from typing import NamedTuple

from kaldi_margin._util.errors import Error, InputError, PluginError
from kaldi_margin._util.parallel import single_threaded_blas
from kaldi_margin._util.pipes import refusing_pipes
from kaldi_margin.jobs import wire
from kaldi_margin.jobs.passes import Corpus, Pass, PassResult
from kaldi_margin.plugin.criterion import Criterion

_ERRORS = {kind.__name__: kind for kind in (InputError, PluginError)}

_GRACE = 10.0  # seconds for a launcher to withdraw its jobs from the queue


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


class Launcher(ABC):
    """Runs the jobs whose files are in one directory. Their result files tell which worked."""

    carried: list[Criterion] | None = None  # A list if criteria can travel outside those files.

    def __init__(self, directory: Path) -> None:
        self._directory = directory

    @abstractmethod
    def start(self, numbers: range) -> None: ...

    @abstractmethod
    def wait(self, number: int) -> str:
        """Wait for a job to end. Returns what to tell the user if it has left no result."""

    @abstractmethod
    def cancel(self) -> None:
        """Withdraw the jobs that have not ended."""


class ExecutorLauncher(Launcher):
    def __init__(self, directory: Path, executor: Executor) -> None:
        super().__init__(directory)
        self._executor, self._futures = executor, dict[int, Future[None]]()
        self.carried = []

    def start(self, numbers: range) -> None:
        self._check_connected()
        try:
            for number in numbers:
                arguments = self._directory, number, self.carried or ()
                self._futures[number] = self._executor.submit(run_job, *arguments)
        except Exception as error:  # Each kind of executor has its own.
            raise Error(f"the executor takes no more work: {error}") from error

    def wait(self, number: int) -> str:
        future = self._futures[number]
        while not (future.done() or wait([future], timeout=1).done):
            self._check_connected()
        try:
            future.result()
        except (Exception, CancelledError) as error:
            return f"{type(error).__name__}: {error}"
        return f"the workers must see {self._directory.parent}"

    def cancel(self) -> None:
        for future in self._futures.values():
            future.cancel()

    def _check_connected(self) -> None:
        """Dask's futures never end if their scheduler goes away."""
        status = getattr(getattr(self._executor, "_client", None), "status", "running")
        if status != "running":
            raise Error(
                "the connection to Dask's scheduler is lost. Start the cluster again and repeat "
                "the command, which goes on from what is complete"
            )


class CommandLauncher(Launcher):
    def __init__(self, directory: Path, command: list[str], logs: Path) -> None:
        super().__init__(directory)
        self._command, self._logs = command, logs
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, numbers: range) -> None:
        jobs = [f"JOB={numbers[0]}:{numbers[-1]}", str(self._logs / "job.JOB.log")]
        # -P keeps a recipe's own scripts from standing in for modules of the same name.
        program = [sys.executable, "-P", "-m", __name__, str(self._directory), "JOB"]
        # In a group of its own, the launcher and its jobs can be signalled together.
        self._process = subprocess.Popen(
            [*self._command, *jobs, *program], stdin=subprocess.DEVNULL, stdout=2, process_group=0
        )

    def wait(self, number: int) -> str:
        assert self._process is not None
        self._process.wait()
        return f"see {self._logs / f'job.{number}.log'}"

    def cancel(self) -> None:
        if self._process is None or self._process.poll() is not None:
            return
        # queue.pl and slurm.pl withdraw their jobs on SIGTERM.
        for number in (signal.SIGTERM, signal.SIGKILL):
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, number)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_GRACE)


def parse_command(cmd: str, directory: Path) -> list[str]:
    """The words of --cmd, if it can run jobs whose files are in this directory."""
    try:
        words = shlex.split(cmd)
    except ValueError as error:
        raise InputError(f"--cmd {cmd!r}: {error}") from None
    if not words or not shutil.which(words[0]):
        raise InputError(f"--cmd {cmd!r}: no such program; is Kaldi's utils/ on the PATH?")
    for path in (str(directory.absolute()), sys.executable):
        if "JOB" in path or not re.fullmatch(r"[\w@%+=:,./-]+", path):
            raise InputError(
                f"--cmd cannot be used with the path {path!r}: Kaldi's launchers paste it into a "
                "shell command, so it must be free of spaces, shell characters and the word JOB"
            )
    return words
