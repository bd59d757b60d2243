"""Starting the jobs of a pass: through Kaldi's `run.pl` and its kin, or on an executor."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from abc import ABC, abstractmethod
from concurrent.futures import CancelledError, Executor, Future, wait
from pathlib import Path

from kaldi_margin._util.errors import Error, InputError
from kaldi_margin.jobs import job
from kaldi_margin.plugin.criterion import Criterion

_GRACE = 10.0  # seconds for a launcher to withdraw its jobs from the queue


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
                self._futures[number] = self._executor.submit(job.run_job, *arguments)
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
        program = [sys.executable, "-P", "-m", job.__name__, str(self._directory), "JOB"]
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
