"""How well a transcript's path fits the audio, on a scale that is the same for every model.

It is a goodness of pronunciation (Witt and Young, Phone-Level Pronunciation Scoring and Assessment
for Interactive Language Learning), divided by how much the model's scores vary in those frames.
"""

import logging
import statistics
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.files import write_lines
from kaldi_margin._util.types import Array
from kaldi_margin.formats.ctm import TimedLabels
from kaldi_margin.search.loglikes import Loglikes, score_cells
from kaldi_margin.search.transitions import TransitionModel

log = logging.getLogger(__name__)

FILE = "fit.txt"
_RIVALS = 128  # pdfs, which stand for all that could have been said
# Right transcripts reach 0.8 with a weak model and 0.98 with a good one, and wrong ones about 0.6.
_LEAST, _BELOW_MOST = 0.75, 0.12
# A path must pass through every state, so even a right one has a few frames that fit badly. In a
# short utterance those would decide. They are forgiven, but some frames always count.
_FORGIVEN, _COUNTED = 3, 2


class Fit(NamedTuple):
    """1 if no other sound scores better anywhere, and 0 if the path is as good as a typical one."""

    utterance: float
    words: Sequence[float]


def rival_pdfs(num_pdfs: int) -> Array:
    return np.arange(0, num_pdfs, max(num_pdfs / _RIVALS, 1)).astype(int)


def rival_scores(loglikes: Loglikes, num_pdfs: int) -> tuple[Array, Array]:
    """At each frame, the log-likelihood of a typical pdf and that of the best, [frames] each."""
    pdfs = rival_pdfs(num_pdfs)
    scores = np.sort(score_cells(loglikes, pdfs[None]), axis=1)
    return scores[:, len(pdfs) // 2], scores[:, -1]


def frame_gaps(loglikes: Loglikes, alignment: Array, transitions: TransitionModel) -> Array:
    """[2, frames]: how far the path's score is above a typical pdf's, and how far the best is."""
    own = score_cells(loglikes, transitions.pdf[alignment, None])[:, 0]
    typical, best = rival_scores(loglikes, transitions.num_pdfs)
    return np.array([own, np.maximum(own, best)]) - typical


def measure_fit(gaps: Array, words: Array) -> Fit:
    """From `frame_gaps`, and each word's first frame and end, [words, 2].

    An utterance gets the worse fit of two: that of all its frames, and that of its words' alone.
    """
    each = [gaps[:, first:end] for first, end in words.reshape(-1, 2)]
    spoken = np.hstack([gaps[:, :0], *each])
    return Fit(min(_share(gaps, _FORGIVEN), _share(spoken, _FORGIVEN)), [*map(_share, each)])


def _share(gaps: Array, forgiven: int = 0) -> float:
    """What the path reaches of the best score, if its worst few frames had lost nothing."""
    losses, possible = np.sort(gaps[1] - gaps[0]), float(gaps[1].sum())
    lost = float(losses[: max(len(losses) - forgiven, _COUNTED)].sum())
    return round(max(1 - lost / possible, 0.0), 3) if possible > 0 else 1.0


def least_trusted(fits: Iterable[Fit]) -> float:
    """A fit below this one is doubtful: it is bad, or far worse than most of these."""
    return max(_LEAST, statistics.median([fit.utterance for fit in fits] or [0]) - _BELOW_MOST)


def find_doubtful(fits: Mapping[str, Fit]) -> list[str]:
    """The worst come first."""
    bound = least_trusted(fits.values())
    return sorted((key for key in fits if fits[key].utterance < bound), key=fits.__getitem__)


def write_fits(directory: Path, fits: Mapping[str, Fit], words: Mapping[str, TimedLabels]) -> None:
    """A line for each utterance, with the worst first."""
    lines = []
    for key in sorted(fits, key=fits.__getitem__):
        own = (
            f"{word} {fit:.2f}"
            for (word, _, _), fit in zip(words[key], fits[key].words, strict=True)
        )
        lines.append(" ".join([key, f"{fits[key].utterance:.3f}", *own]))
    write_lines(directory / FILE, lines)


def warn_of_doubtful(directory: Path, fits: Mapping[str, Fit], name: str) -> None:
    if doubtful := find_doubtful(fits):
        log.warning(
            "%s: %d of %d transcripts fit their audio badly, and may be wrong, such as %s. "
            "%s lists them, with the worst first",
            *(name, len(doubtful), len(fits), ", ".join(doubtful[:3])),
            directory / FILE,
        )
