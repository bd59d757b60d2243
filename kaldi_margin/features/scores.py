"""Acoustic scores from an archive or a pipe, such as `nnet3-compute` writes."""

import logging
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.features.matrices import Matrices, MatrixPass
from kaldi_margin.formats.lang import Strings
from kaldi_margin.formats.tables import read_matrix, read_table
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.search.matrix_loglikes import LOWEST_SCORE

log = logging.getLogger(__name__)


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
