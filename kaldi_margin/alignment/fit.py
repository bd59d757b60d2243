"""How well a transcript's path fits the audio, on a scale that is the same for every model.

It is a goodness of pronunciation (Witt and Young, Phone-Level Pronunciation Scoring and Assessment
for Interactive Language Learning), divided by how much the model's scores vary in those frames.
"""

import logging
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin.base.files import write_lines
from kaldi_margin.base.types import Array
from kaldi_margin.data.ctm import TimedLabels
from kaldi_margin.models.acoustic import Loglikes
from kaldi_margin.models.transitions import TransitionModel

log = logging.getLogger(__name__)

FILE = "fit.txt"
_RIVALS = 128  # pdfs, which stand for all that could have been said
_BLOCK = 2000  # frames
# Right transcripts reach 0.8 with a weak model and 0.98 with a good one, and wrong ones about 0.6.
_LEAST, _BELOW_MOST = 0.75, 0.12


class Fit(NamedTuple):
    """1 if no other sound scores better anywhere, and 0 if the path is as good as a typical one."""

    utterance: float
    words: Sequence[float]


def frame_gaps(loglikes: Loglikes, alignment: Array, transitions: TransitionModel) -> Array:
    """[2, frames]: how far the path's score is above a typical pdf's, and how far the best is."""
    pdfs = np.unique(np.linspace(0, transitions.num_pdfs - 1, _RIVALS).round()).astype(np.int32)
    identity, gaps = np.arange(transitions.num_pdfs, dtype=np.int32), []
    for first in range(0, len(alignment), _BLOCK):
        own = transitions.pdf[alignment[first : first + _BLOCK]]
        asked = np.column_stack([own, np.tile(pdfs, (len(own), 1))]).astype(np.int32)
        frames = np.repeat(np.arange(first, first + len(own), dtype=np.int32), asked.shape[1])
        offsets = np.arange(asked.size + 1, dtype=np.int32)
        scores = loglikes.spans(frames, offsets, asked.ravel(), identity).reshape(asked.shape)
        gaps.append([scores[:, 0], scores.max(axis=1)] - np.median(scores[:, 1:], axis=1))
    return np.concatenate(gaps, axis=1)


def measure_fit(gaps: Array, words: TimedLabels, frame_shift: float) -> Fit:
    """From `frame_gaps`. It takes the worse of all frames and of the words' frames alone."""

    def share(frames: Array) -> float:
        reached, possible = gaps[:, frames].sum(axis=1)
        return round(max(float(reached / possible), 0.0), 3) if possible > 0 else 1.0

    spans = [np.arange(round(a / frame_shift), round((a + n) / frame_shift)) for _, a, n in words]
    whole = min(share(np.arange(gaps.shape[1])), share(np.concatenate(spans)))
    return Fit(whole, [*map(share, spans)])


def find_doubtful(fits: Mapping[str, Fit]) -> list[str]:
    """The utterances that fit badly, or far worse than most. The worst come first."""
    typical = statistics.median(fit.utterance for fit in fits.values())
    bound = max(_LEAST, typical - _BELOW_MOST)
    return sorted((key for key in fits if fits[key].utterance < bound), key=fits.__getitem__)


def report_fits(
    directory: Path, fits: Mapping[str, Fit], words: Mapping[str, TimedLabels], name: str
) -> None:
    """Write a line for each utterance, the worst first, and warn of the doubtful ones."""
    lines = []
    for key in sorted(fits, key=fits.__getitem__):
        own = (
            f"{word} {fit:.2f}"
            for (word, _, _), fit in zip(words[key], fits[key].words, strict=True)
        )
        lines.append(" ".join([key, f"{fits[key].utterance:.3f}", *own]))
    write_lines(directory / FILE, lines)
    if doubtful := find_doubtful(fits):
        log.warning(
            "%s: %d of %d transcripts fit their audio badly, and may be wrong, such as %s. "
            "%s has the worst first",
            *(name, len(doubtful), len(fits), ", ".join(doubtful[:3])),
            directory / FILE,
        )
