"""Where a pass runs: on this machine, or as jobs on a cluster.

Both split the utterances into the same shares and add the results in the same order. A job that is
lost is tried again or fails the pass; it is never left out.
"""

import dataclasses
import itertools
import logging
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util.errors import Error, InputError
from kaldi_margin._util.files import scratch_directory
from kaldi_margin._util.parallel import fork_map, num_threads, single_threaded_blas, thread_map
from kaldi_margin._util.pipes import pipes_are_refused
from kaldi_margin._util.types import Array
from kaldi_margin.jobs import job, wire
from kaldi_margin.jobs.job import CommandLauncher, ExecutorLauncher, Launcher, parse_command
from kaldi_margin.jobs.passes import Advance, Corpus, Pass, PassResult, Share

log = logging.getLogger(__name__)

ATTEMPTS = 3
_WORTH_A_FORK = 100  # utterances
# The most utterances, and bytes given with them, in a share of a stream.
_THREAD_SHARE, _JOB_SHARE = (8, 1 << 22), (1000, 1 << 28)


class Runner(ABC):
    def __init__(self, corpus: Corpus, nj: int | None) -> None:
        self.corpus, self.nj = corpus, num_threads(nj)

    def run(
        self, work: Pass, indices: Array | None = None, advance: Advance = lambda steps: None
    ) -> PassResult:
        """The sum of the results of these utterances, or of all."""
        indices = np.arange(len(self.corpus.keys)) if indices is None else indices
        # Dealing out by length evens the work.
        ordered = indices[np.argsort(self.corpus.lengths[indices], kind="stable")]
        shares = []
        for first in range(max(min(self.nj, len(indices)), 1)):
            own = sorted(ordered[first :: self.nj].tolist())
            shares.append(Share(own, {i: work.given[i] for i in own if i in work.given}))
        total = PassResult()
        for result in self._map(dataclasses.replace(work, given={}), shares, advance):
            total.add(result)
        return total

    @abstractmethod
    def stream(self, work: Pass, given: Iterable[tuple[int, Any]]) -> Iterator[PassResult]:
        """The results of consecutive utterances, in order, with only a few in memory at once.

        `given` yields the index of each utterance to visit, and what the pass is given for it.
        """

    def for_minibatches(self, are_heavy: bool) -> "Runner":
        """The runner for many small passes. Only heavy ones are worth sending away."""
        return self

    @abstractmethod
    def _map(self, work: Pass, shares: list[Share], advance: Advance) -> Iterator[PassResult]: ...


def _consecutive_shares(
    given: Iterable[tuple[int, Any]], most_utterances: int, most_bytes: int
) -> Iterator[Share]:
    own, size = {}, 0
    for index, inputs in given:
        own[index] = inputs
        size += getattr(inputs, "nbytes", 0)
        if len(own) >= most_utterances or size >= most_bytes:
            yield Share(list(own), own)
            own, size = {}, 0
    if own:
        yield Share(list(own), own)


class LocalRunner(Runner):
    def stream(self, work: Pass, given: Iterable[tuple[int, Any]]) -> Iterator[PassResult]:
        utterances = min(_THREAD_SHARE[0], math.ceil(len(self.corpus.keys) / (4 * self.nj)))
        utterances = 1 if work.has_large_findings else utterances
        shares = _consecutive_shares(given, utterances, _THREAD_SHARE[1])
        return thread_map(lambda share: share.run(work, self.corpus), shares, self.nj)

    def _map(self, work: Pass, shares: list[Share], advance: Advance) -> Iterator[PassResult]:
        def run(share: Share) -> PassResult:
            return share.run(work, self.corpus, advance)

        if len(shares) == 1:
            with single_threaded_blas():
                return iter([run(shares[0])])
        if len(shares[0].indices) < _WORTH_A_FORK:
            return thread_map(run, shares, self.nj)
        return fork_map(run, shares, self.nj)


class ClusterRunner(Runner):
    """Each share is a job, which reads its work from `directory` and leaves its result there."""

    def __init__(
        self, corpus: Corpus, nj: int | None, launch: Callable[[Path], Launcher], directory: Path
    ) -> None:
        super().__init__(corpus, nj)
        self._launch, self._directory, self._has_warned = launch, directory, False

    def stream(self, work: Pass, given: Iterable[tuple[int, Any]]) -> Iterator[PassResult]:
        utterances = min(_JOB_SHARE[0], math.ceil(len(self.corpus.keys) / self.nj))
        shares = _consecutive_shares(given, utterances, _JOB_SHARE[1])
        for first in shares:
            some = itertools.chain([first], itertools.islice(shares, self.nj - 1))
            yield from self._map(work, some, lambda steps: None)

    def for_minibatches(self, are_heavy: bool) -> Runner:
        if not are_heavy:
            return LocalRunner(self.corpus, min(self.nj, num_threads(None)))
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "On a cluster, each minibatch is a round of jobs. If that is slow, leave out "
                "--competitors graph, or raise --batch-size"
            )
        return self

    def _map(self, work: Pass, shares: Iterable[Share], advance: Advance) -> Iterator[PassResult]:
        assert self.corpus.address is not None
        # A new name for each round keeps out the late results of a run that was killed.
        with scratch_directory(self._directory) as directory:
            launcher, sizes = self._launch(directory), []
            try:
                address = self.corpus.address
                assignment = job.Assignment(work, address, os.getcwd(), pipes_are_refused())
                wire.write(directory / "pass.npz", assignment, launcher.carried)
                for number, share in enumerate(shares, 1):
                    wire.write(directory / f"share.{number}.npz", share)
                    sizes.append(len(share.indices))
                launcher.start(range(1, len(sizes) + 1))
                for number, size in enumerate(sizes, 1):
                    yield _collect(launcher, number, directory / f"result.{number}.npz")
                    advance(size)
            finally:
                launcher.cancel()


def _collect(launcher: Launcher, number: int, result: Path) -> PassResult:
    """Wait for a job's result, and start the job again if it ends without one."""
    for attempt in range(1, ATTEMPTS + 1):
        hint = launcher.wait(number)
        # Listing the directory refreshes what a network file system remembers of it.
        if result.name in os.listdir(result.parent):
            return job.read_result(result)
        if attempt < ATTEMPTS:
            log.warning("Job %d was lost (%s); trying it again", number, hint)
            launcher.start(range(number, number + 1))
    raise Error(f"job {number} failed {ATTEMPTS} times; {hint}")


@dataclasses.dataclass(frozen=True)
class Workers:
    """Who does a command's work. A cluster's jobs keep their files and logs in `directory`.

    Making one checks the options, so that a slip shows before any time is spent.
    """

    nj: int | None = None
    cmd: str | None = None
    executor: Executor | None = None
    directory: Path = Path()
    device: str = "cpu"  # where torch trains and encodes

    def __post_init__(self) -> None:
        num_threads(self.nj)
        if self.cmd and self.executor:
            raise InputError("give either --cmd or a Dask scheduler or executor, not both")
        if self.cmd:
            parse_command(self.cmd, self.directory)

    @property
    def are_remote(self) -> bool:
        return bool(self.cmd or self.executor)

    @property
    def threads(self) -> int:
        """For the work that stays on this machine. A cluster's `nj` may be far above its cores."""
        wanted = num_threads(self.nj)
        return min(wanted, num_threads(None)) if self.are_remote else wanted

    def runner(self, corpus: Corpus) -> Runner:
        if not self.are_remote:
            return LocalRunner(corpus, self.nj)
        return ClusterRunner(corpus, self.nj, self._launcher, self.directory.absolute())

    def _launcher(self, files: Path) -> Launcher:
        if self.executor:
            return ExecutorLauncher(files, self.executor)
        command = parse_command(self.cmd or "", self.directory)
        return CommandLauncher(files, command, self.directory.absolute() / "log")
