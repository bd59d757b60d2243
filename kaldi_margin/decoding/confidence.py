"""How sure a decoder is of each word of its best path, and the chance that it is right."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import kaldialign
import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.formats.lang import composed
from kaldi_margin.search.dag import posteriors
from kaldi_margin.search.lattice import Lattice

_REACH = 50  # frames, by which a graph may put a word's label before or after that of the best path

_SLACK = 0.01  # A pruned lattice gives posteriors of just 1, whose odds must stay finite.


def word_confidences(paths: Lattice, best: Array, acwt: float) -> list[float]:
    """For each word on the arcs `best`, the share of all paths that have that word about there."""
    shares, frames = posteriors(paths.dag, paths.scores(acwt))[1], paths.spans.starts
    best = best[paths.words[best] != 0]
    confidences = np.zeros(len(best))
    for word in np.unique(paths.words[best]):
        own, arcs = np.flatnonzero(paths.words[best] == word), np.flatnonzero(paths.words == word)
        gaps = np.abs(frames[arcs, None] - frames[best[own]])  # [arcs, own]
        is_near = gaps.min(axis=1) <= _REACH
        np.add.at(confidences, own[gaps.argmin(axis=1)[is_near]], shares[arcs[is_near]])
    return [round(min(float(confidence), 1.0), 3) for confidence in confidences]


def word_evidence(paths: Lattice, best: Array, acwt: float, frames: Array) -> Array:
    """[words, 2] for the words on the arcs `best`, from each one's first frame and end, [words, 2].

    The columns are the word's posterior, and the mean log number of arcs in its frames. Where the
    audio is like nothing that the model knows, many paths are close, though one word may win.
    """
    arcs = np.bincount(paths.spans.starts, minlength=paths.num_frames)
    sums, (first, end) = np.r_[0, np.log(np.maximum(arcs, 1)).cumsum()], frames.T
    density = (sums[end] - sums[first]) / np.maximum(end - first, 1)
    return np.column_stack([word_confidences(paths, best, acwt), density])


class Calibration(NamedTuple):
    """The log odds that a word is right: an offset, and weights on its `word_evidence`."""

    offset: float
    posterior: float  # on the log odds of that
    density: float

    @staticmethod
    def of(stored: Mapping[str, float]) -> "Calibration":
        """Raises ValueError or TypeError if it is damaged."""
        if not all(map(math.isfinite, found := Calibration(**stored))):
            raise ValueError(found)
        return found

    def confidences(self, evidence: Array) -> list[float]:
        """For evidence [words, 2]."""
        return np.exp(-np.logaddexp(0, -_terms(evidence) @ self)).round(3).tolist()


# For want of dev. A lattice lacks the words that the grammar or the beam shut out, so its
# posteriors are always too high. This gives no word over 0.9.
PRIOR = Calibration(-0.6, 0.6, 0.0)
_DEVIATIONS = np.array([1.0, 0.2, 0.5])  # of the weights about those


def fit_calibration(evidence: Array, right: Array) -> Calibration:
    """The likeliest one for evidence [words, 2] and outcomes [words]. Few words leave the prior."""
    from scipy.optimize import minimize

    if not len(right):
        return PRIOR
    terms, signs = _terms(evidence), np.where(right, 1, -1)
    usual = terms[:, 2].mean()  # A density says something only against the graph's usual one.
    terms[:, 2] -= usual

    def cost(steps: Array) -> float:
        margins = signs * (terms @ (np.array(PRIOR) + _DEVIATIONS * steps))
        return float(np.logaddexp(0, -margins).sum() + steps @ steps / 2)

    offset, posterior, density = np.array(PRIOR) + _DEVIATIONS * minimize(cost, np.zeros(3)).x
    return Calibration(*np.round([offset - density * usual, posterior, density], 3).tolist())


def are_right(reference: Sequence[str], hypothesis: Sequence[str]) -> list[bool]:
    """For each word of the hypothesis, whether the fewest edits leave it as it is."""
    said, heard = ([*map(composed, words)] for words in (reference, hypothesis))
    if not (said and heard):
        return [False] * len(heard)
    return [ours == theirs for ours, theirs in kaldialign.align(said, heard, "") if theirs]


def _terms(evidence: Array) -> Array:
    """[words, 3]: what each weight multiplies."""
    posterior, density = evidence.T
    odds = (posterior + _SLACK) / (1 - posterior + _SLACK)
    return np.column_stack([np.ones(len(odds)), np.log(odds), density])
