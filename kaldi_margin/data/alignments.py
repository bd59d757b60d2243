"""An alignment directory's alignments, checked against its model."""

import os
import tempfile
import weakref
from pathlib import Path

import numpy as np

from kaldi_margin.base.errors import InputError, Skip
from kaldi_margin.base.types import Array
from kaldi_margin.kaldi.tables import job_files, read_alignment, read_table
from kaldi_margin.models.transitions import TransitionModel
from kaldi_margin.search.lattice import find_misfit, single_span


def check_length(what: str, length: int, num_frames: int) -> None:
    """Skip an utterance whose alignment or lattice does not span its features."""
    if length == num_frames:
        return
    cause = ""
    if abs(length - num_frames) <= 3:
        cause = " by up to 3 frames, as when snip_edges differs (Kaldi: true, lhotse: false)"
    elif not 0.67 < length / num_frames < 1.5:
        cause = " greatly, as with another sample rate or frame shift"
    raise Skip(f"{what} and features that differ in length{cause}")


class Alignments:
    """Random access through a temporary file, so that memory does not grow with the corpus."""

    def __init__(
        self, directory: Path, model: TransitionModel, scratch: Path | None = None
    ) -> None:
        self._file = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._places: dict[str, tuple[int, int]] = {}
        for path in job_files(directory, "ali.{}.gz"):
            for key, alignment in read_table(path, read_alignment):
                if key in self._places:
                    raise InputError(f"{path}: a second alignment of {key}")
                if misfit := find_misfit(single_span(alignment), model):
                    raise InputError(
                        f"{path}: the alignment of {key} comes from another tree than the "
                        f"model: {misfit}"
                    )
                self._places[key] = (alignment.nbytes, self._file.tell())
                self._file.write(alignment.data)
        self._file.flush()

    def __contains__(self, key: str) -> bool:
        return key in self._places

    def get(self, key: str, num_frames: int) -> Array:
        if key not in self._places:
            raise Skip("no alignment")
        raw = os.pread(self._file.fileno(), *self._places[key])
        check_length("alignment", len(raw) // 4, num_frames)
        return np.frombuffer(bytearray(raw), np.int32)
