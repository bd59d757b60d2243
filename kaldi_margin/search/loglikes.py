"""The interface between any acoustic model and every search.

It plays the part of Kaldi's `DecodableInterface`. A GMM scores a pdf only when a search asks for
it, and a network scores all pdfs at once. A search cannot tell the two apart.
"""

from typing import Protocol

import numpy as np

from kaldi_margin._util.jit import kernel_method
from kaldi_margin._util.types import Array

_MAX_SPREAD, _ENOUGH_FRAMES = 4.0, 200


class Loglikes(Protocol):
    """One utterance's score for each frame and pdf.

    An implementation is a named tuple of arrays and numbers, whose kernel methods numba compiles
    into each search.
    """

    @property
    def num_frames(self) -> int: ...

    @property
    def values(self) -> Array:
        """The storage behind the scores. A search takes only its precision from it."""

    @kernel_method
    def prepare(self, frame: int, pdfs: Array) -> None:
        """Make the scores of these pdfs at this frame known. `pdfs` may have repeats."""

    @kernel_method
    def at(self, frame: int, pdf: int) -> float:
        """A score that has been prepared. For any other it may give minus infinity."""

    def spans(self, starts: Array, offsets: Array, tids: Array, pdf_of: Array) -> Array:
        """The summed score of each run of transition-ids, [runs].

        Run i is `tids[offsets[i] : offsets[i + 1]]`, and begins at frame `starts[i]`. `pdf_of`
        gives the pdf of each transition-id.
        """

    def matrix(self) -> Array:
        """Every score, [frames, pdfs]."""


class AcousticModel(Protocol):
    """What scores frames. It is a dataclass, so that it can travel to the jobs of a pass."""

    @property
    def num_pdfs(self) -> int: ...

    @property
    def dim(self) -> int:
        """The dimension of the features that it takes."""

    def loglikes(self, features: Array) -> Loglikes:
        """The scores of one utterance's features, [frames, dim]. Any thread may call it."""

    def find_misfit(self, features: Array) -> str | None:
        """Why a sample of frames, [frames, dim], is unlike the model's training data, if it is."""


def find_spread_misfit(features: Array, variances: Array) -> str | None:
    """Say so if frames, [frames, dim], vary far more or less than the model's data, [dim]."""
    ratio = np.exp(np.abs(np.log(features.var(axis=0) / variances + 1e-10)).mean())
    if ratio > _MAX_SPREAD and len(features) > _ENOUGH_FRAMES:
        return f"their variances differ from its own by a factor of {ratio:.1f}"
    return None
