"""How sure a decoder is of each word of its best path."""

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.search.dag import posteriors
from kaldi_margin.search.lattice import Lattice

_REACH = 50  # frames, by which a graph may put a word's label before or after that of the best path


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
