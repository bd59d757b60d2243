"""A matrix for each utterance, features or scores, as the input of a pass."""

import logging
import os
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError, Skip, report_skips
from kaldi_margin._util.parallel import progress
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.sources import DataAddress, address_of
from kaldi_margin.features.pipeline import Features, Pipeline, raw_features
from kaldi_margin.formats.lang import Strings
from kaldi_margin.formats.tables import read_matrix, read_table
from kaldi_margin.jobs.passes import Corpus, Pass, PassResult
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.search.loglikes import LOWEST_SCORE

log = logging.getLogger(__name__)


class _Given(NamedTuple):
    matrix: Array | None  # None if the job is to load it
    words: Array | None

    @property
    def nbytes(self) -> int:
        return 0 if self.matrix is None else self.matrix.nbytes


@dataclass(frozen=True, eq=False, kw_only=True)
class MatrixPass(Pass):
    """A pass over `Matrices`."""

    def visit(self, corpus: "Matrices", index: int, sums: Any) -> Any:
        key, (matrix, words) = corpus.keys[index], self.given[index]
        return self.process(key, corpus.load(key) if matrix is None else matrix, words, sums)

    @abstractmethod
    def process(self, key: str, matrix: Array, words: Array | None, sums: Any) -> Any:
        """Do as `visit` does. `words` is the transcript, if the pass was given transcripts."""


class Matrices(Corpus):
    """`load` gives an utterance's matrix, [frames, columns], or raises Skip.

    With an address, a cluster's jobs load their own matrices. Without one, those are loaded here
    and sent to them.
    """

    def __init__(
        self,
        name: str,
        keys: Sequence[str],
        load: Callable[[str], Array],
        address: Callable[[], Corpus] | None = None,
    ) -> None:
        self.name, self.keys, self.load = name, list(keys), load
        self.jobs_can_load, self.address = address is not None, address or _Sent(name, self.keys)

    @staticmethod
    def of(features: Features, keys: Sequence[str] | None = None) -> "Matrices":
        """The features of these utterances, in this order, or of all."""
        data, source = features.data, address_of(features.data)
        keys = list(data.speakers if keys is None else keys)
        address = _Reopened(source, keys, features.pipeline, features.dim) if source else None
        return Matrices(data.name, keys, features, address)

    @staticmethod
    def raw(data: DataSet, keys: Sequence[str]) -> "Matrices":
        """The features as the data set has them, before any pipeline."""
        source = address_of(data)
        address = _Reopened(source, list(keys), None, None) if source else None
        return Matrices(data.name, keys, partial(raw_features, data), address)

    def inputs(self, are_sent: bool) -> Iterator[tuple[int, Array | Skip | None]]:
        """Each utterance's index, with its matrix if the pass must be given that."""
        for index, key in enumerate(self.keys):
            try:
                yield index, self.load(key) if are_sent else None
            except Skip as skip:
                yield index, skip

    def results(
        self, label: str, work: MatrixPass, workers: Workers, transcripts: Strings | None = None
    ) -> Iterator[PassResult]:
        """Run a pass, and yield its results share by share. `label` names it in the progress."""
        unusable = PassResult()

        def given() -> Iterator[tuple[int, _Given]]:
            for index, matrix in self.inputs(workers.are_remote and not self.jobs_can_load):
                try:
                    words = None if transcripts is None else transcripts[self.keys[index]]
                    if isinstance(matrix, Skip):
                        raise matrix
                    yield index, _Given(matrix, words)
                except Skip as skip:
                    unusable.skipped[self.keys[index]] = str(skip)

        with progress(label, len(self.keys)) as advance:
            for result in workers.runner(self).stream(work, given()):
                advance(len(result.findings) + len(result.skipped))
                yield result
        yield unusable

    def findings(
        self,
        label: str,
        work: MatrixPass,
        workers: Workers,
        max_skipped: float,
        transcripts: Strings | None = None,
    ) -> Iterator[tuple[str, Any]]:
        """Each utterance's key and finding, in order. Those skipped are reported at the end."""
        skipped: dict[str, str] = {}
        for result in self.results(label, work, workers, transcripts):
            skipped |= result.skipped
            yield from ((self.keys[index], found) for index, found in result.findings.items())
        report_skips(skipped, len(self.keys), self.name, max_skipped)

    def map(
        self, label: str, function: Callable[[str, Array], Any], nj: int | None, max_skipped: float
    ) -> Iterator[tuple[str, Any]]:
        """Do as `findings` does with a plain function, which can run only on this machine."""
        return self.findings(label, _CallPass(function=function), Workers(nj), max_skipped)


@dataclass(frozen=True, eq=False, kw_only=True)
class _CallPass(MatrixPass):
    function: Callable[[str, Array], Any]

    def process(self, key: str, matrix: Array, words: Array | None, sums: None) -> Any:
        return self.function(key, matrix)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadPass(MatrixPass):
    """Its findings are the matrices themselves."""

    def process(self, key: str, matrix: Array, words: Array | None, sums: None) -> Array:
        return matrix


def encode_all(features: Features, workers: Workers) -> None:
    """Fill the cache of the features' encoder, with the work evenly spread."""
    work = _CallPass(function=lambda key, matrix: None)
    # Whatever reads the features next reports the utterances that are skipped.
    list(Matrices.of(features).results("Encoding", work, Workers(workers.threads)))


@dataclass(frozen=True, eq=False)
class _Sent:
    """The address of matrices that come with each share."""

    name: str
    keys: list[str]

    def __call__(self) -> Matrices:
        return Matrices(self.name, self.keys, dict[str, Array]().__getitem__)


@dataclass(frozen=True, eq=False)
class _Reopened:
    """The address of features that a job reads, or computes, from the data's own files."""

    source: DataAddress
    keys: list[str]
    pipeline: Pipeline | None
    dim: int | None

    def __call__(self) -> Matrices:
        data = self.source.open()
        if missing := [key for key in self.keys if key not in data.speakers]:
            raise InputError(f"{data.name} changed during the run: a job finds no {missing[0]}")
        if self.pipeline is None:
            return Matrices.raw(data, self.keys)
        return Matrices.of(Features(data, self.pipeline, self.dim), self.keys)


class ArchivedScores(Matrices):
    """The scores of a data set's utterances, [frames, pdfs] each.

    They take gigabytes for an hour of speech, so they are read once, in the archive's own order.
    """

    def __init__(self, source: PathLike, name: str, keys: Sequence[str], num_pdfs: int) -> None:
        super().__init__(name, keys, dict[str, Array]().__getitem__)
        self._source, self._num_pdfs = os.fspath(source), num_pdfs

    def inputs(self, are_sent: bool) -> Iterator[tuple[int, Array | Skip | None]]:
        indices, seen = {key: index for index, key in enumerate(self.keys)}, set()
        for key, scores in read_table(self._source, read_matrix):
            if key in seen:
                raise InputError(f"{self._source}: a second matrix of scores for {key}")
            seen.add(key)
            if key in indices:
                yield indices[key], self._checked(key, scores)
        if others := sorted(seen - indices.keys()):
            log.warning(
                "%s: %d utterances, such as %s, are not in %s",
                *(self._source, len(others), others[0], self.name),
            )
        missing = Skip(f"no scores in {self._source}")
        yield from ((index, missing) for key, index in indices.items() if key not in seen)

    def _checked(self, key: str, scores: Array) -> Array | Skip:
        if len(scores) == 0:
            return Skip("no frames")
        if scores.shape[1] != self._num_pdfs:
            raise InputError(
                f"{self._source}: the scores of {key} have {scores.shape[1]} columns, but the "
                f"model has {self._num_pdfs} pdfs"
            )
        if not scores.max() < 1e15:
            raise InputError(f"{self._source}: the scores of {key} hold NaN or infinite values")
        return np.maximum(scores, LOWEST_SCORE).astype(np.float32, copy=False)

    def findings(
        self,
        label: str,
        work: MatrixPass,
        workers: Workers,
        max_skipped: float,
        transcripts: Strings | None = None,
    ) -> Iterator[tuple[str, Any]]:
        """In the order of the data, which Kaldi's scripts expect, and not of the archive."""
        waiting, done = {}, 0
        for key, found in super().findings(label, work, workers, max_skipped, transcripts):
            waiting[key] = found
            while done < len(self.keys) and self.keys[done] in waiting:
                yield self.keys[done], waiting.pop(self.keys[done])
                done += 1
        yield from ((key, waiting[key]) for key in self.keys[done:] if key in waiting)
