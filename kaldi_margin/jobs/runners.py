"""Where a pass runs: on this machine, on an executor, or through Kaldi's `run.pl` and its kin.

Each splits the utterances into the same shares and adds the results in the same order. A share
that is lost is tried again or fails the pass; it is never left out.
"""

import dataclasses
import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from pathlib import Path

import numpy as np

from kaldi_margin.base.errors import Error, InputError
from kaldi_margin.base.forks import fork_map
from kaldi_margin.base.threads import num_threads, thread_map
from kaldi_margin.base.types import Array
from kaldi_margin.jobs import job
from kaldi_margin.jobs.corpus import Corpus
from kaldi_margin.jobs.passes import Advance, Pass, PassResult

log = logging.getLogger(__name__)

ATTEMPTS = 3
_ROUNDS = 3  # Passes that would be more to an epoch stay on this machine, if they search nothing.
_WORTH_A_FORK = 100  # utterances
Share = tuple[Pass, list[int]]


class Runner(ABC):
    def __init__(self, corpus: Corpus, nj: int | None) -> None:
        self.corpus, self.nj = corpus, num_threads(nj)

    def run(
        self, work: Pass, indices: Array | None = None, advance: Advance = lambda steps: None
    ) -> PassResult:
        indices = np.arange(len(self.corpus.keys)) if indices is None else indices
        is_minibatch = len(indices) < len(self.corpus.keys) / _ROUNDS
        if is_minibatch and not (self.corpus.is_searched or isinstance(self, LocalRunner)):
            return LocalRunner(self.corpus, min(self.nj, num_threads(None))).run(
                work, indices, advance
            )
        # Dealing out by length evens the work.
        ordered = indices[np.argsort(self.corpus.lengths[indices], kind="stable")]
        shares = []
        for first in range(max(min(self.nj, len(indices)), 1)):
            share = sorted(ordered[first :: self.nj].tolist())
            given = {index: work.given[index] for index in share if index in work.given}
            shares.append((dataclasses.replace(work, given=given), share))
        total = PassResult()
        for result in self._map(shares, advance):
            total.add(result)
        return total

    @abstractmethod
    def _map(self, shares: list[Share], advance: Advance) -> Iterator[PassResult]: ...


class LocalRunner(Runner):
    def _map(self, shares: list[Share], advance: Advance) -> Iterator[PassResult]:
        def work(share: Share) -> PassResult:
            return share[0].run(self.corpus, share[1], advance)

        if len(shares) == 1:
            return map(work, shares)
        if len(shares[0][1]) < _WORTH_A_FORK:
            return thread_map(work, shares, self.nj)
        return fork_map(work, shares, self.nj)


class ExecutorRunner(Runner):
    def __init__(self, corpus: Corpus, nj: int | None, executor: Executor) -> None:
        super().__init__(corpus, nj)
        self._executor = executor

    def _submit(self, share: Share) -> Future[PassResult]:
        assert self.corpus.address is not None
        try:
            return self._executor.submit(job.run_share, self.corpus.address, *share)
        except (BrokenExecutor, RuntimeError) as error:
            raise Error(f"the executor takes no more work: {error}") from error

    def _map(self, shares: list[Share], advance: Advance) -> Iterator[PassResult]:
        futures = [*map(self._submit, shares)]
        try:
            for at, share in enumerate(shares):
                for attempt in range(1, ATTEMPTS + 1):
                    try:
                        result = futures[at].result()
                        break
                    except Error:
                        raise
                    except (Exception, CancelledError) as error:
                        lost = f"job {at + 1} was lost ({type(error).__name__}: {error})"
                        if attempt == ATTEMPTS:
                            raise Error(f"{lost}, {ATTEMPTS} times") from error
                        log.warning("%s; trying it again", lost)
                        futures[at] = self._submit(share)
                advance(len(share[1]))
                yield result
        finally:
            for future in futures:
                future.cancel()


class CommandRunner(Runner):
    def __init__(self, corpus: Corpus, nj: int | None, command: list[str], exp: Path) -> None:
        super().__init__(corpus, nj)
        self._command, self._exp = command, exp.absolute()
        self._warned = False
        shutil.rmtree(exp / "jobs", ignore_errors=True)

    def _map(self, shares: list[Share], advance: Advance) -> Iterator[PassResult]:
        size = sum(len(indices) for _, indices in shares)
        if size < len(self.corpus.keys) / _ROUNDS and not self._warned:
            self._warned = True
            log.warning(
                "With --cmd, each minibatch (%d utterances) is a round of jobs. Leave out "
                "--competitors graph or --cmd, or raise --batch-size",
                size,
            )
        # A new name for each pass keeps out the late results of a run that was killed.
        directory = self._exp / "jobs" / os.urandom(6).hex()
        numbers = range(1, len(shares) + 1)
        try:
            for number, share in zip(numbers, shares, strict=True):
                job.write(directory / f"share.{number}.npz", (self.corpus.address, *share))
            self._submit(directory, 1, len(shares))
            for number, share in zip(numbers, shares, strict=True):
                file = directory / f"result.{number}.npz"
                for _ in range(ATTEMPTS - 1):
                    if file.exists():
                        break
                    log.warning("Job %d was lost; trying it again", number)
                    self._submit(directory, number, number)
                if not file.exists():
                    log_file = self._exp / "log" / f"job.{number}.log"
                    raise Error(f"job {number} failed {ATTEMPTS} times; see {log_file}")
                advance(len(share[1]))
                if isinstance(result := job.read(file), str):
                    raise Error(result)
                yield result
        finally:
            shutil.rmtree(self._exp / "jobs", ignore_errors=True)

    def _submit(self, directory: Path, first: int, last: int) -> None:
        command = [*self._command, f"JOB={first}:{last}", str(self._exp / "log" / "job.JOB.log")]
        command += [sys.executable, "-m", job.__name__, str(directory), "JOB"]
        # The results tell whether a job worked; the exit status of a queue may not.
        subprocess.run(command, stdin=subprocess.DEVNULL, stdout=2, check=False)


def choose_runner(
    nj: int | None, cmd: str | None, executor: Executor | None, exp: Path
) -> Callable[[Corpus], Runner]:
    """Checks the options at once, before any time is spent on a corpus."""
    if cmd and executor:
        raise InputError("give either --cmd or a Dask scheduler or executor, not both")
    if cmd:
        command = _split_cmd(cmd, exp)
        return lambda corpus: CommandRunner(corpus, nj, command, exp)
    if executor:
        return lambda corpus: ExecutorRunner(corpus, nj, executor)
    return lambda corpus: LocalRunner(corpus, nj)


def _split_cmd(cmd: str, exp: Path) -> list[str]:
    """The words of --cmd, if it can be run on this EXP."""
    try:
        words = shlex.split(cmd)
    except ValueError as error:
        raise InputError(f"--cmd {cmd!r}: {error}") from None
    if not words or not shutil.which(words[0]):
        raise InputError(f"--cmd {cmd!r}: no such program; is Kaldi's utils/ on the PATH?")
    for path in (str(exp.absolute()), sys.executable):
        if "JOB" in path or not re.fullmatch(r"[\w@%+=:,./-]+", path):
            raise InputError(
                f"--cmd cannot be used with the path {path!r}: Kaldi's launchers paste it into a "
                "shell command, so it must be free of spaces, shell characters and the word JOB"
            )
    return words
