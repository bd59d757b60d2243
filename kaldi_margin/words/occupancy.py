"""From the weighted occupancies of a score to Gaussian statistics."""

from typing import NamedTuple

import numpy as np

from kaldi_margin.base.jit import kernel
from kaldi_margin.base.types import Array
from kaldi_margin.models.gmm import unpack_moments
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.plugin.score import MeanGradient, Score
from kaldi_margin.plugin.settings import Settings

_NEGLIGIBLE = 1e-6  # of the utterance's largest weight


class Occupancy(NamedTuple):
    """Weights on (frame, transition-id) pairs, in any order and with repeats."""

    frames: Array  # int32
    tids: Array  # int32
    weights: Array  # float64


def accumulate_score(
    score: Score, scorer: Scorer, expanded: Array, pdf_of: Array, settings: Settings, sums: Array
) -> None:
    # A term that occurs many times, as the reference does, is visited once.
    merged: dict[tuple[int, bool], tuple[float, Occupancy]] = {}
    keep_signs = settings.drop_frames or not settings.cancel
    for weight, term in score._terms:
        if isinstance(term, MeanGradient):
            _add_mean_gradient(scorer, term, weight / settings.acwt, sums)
        else:
            slot = (id(term), keep_signs and weight > 0)
            merged[slot] = (weight + merged.get(slot, (0.0,))[0], term)
    if not merged:
        return
    terms = merged.values()
    # ML statistics have no denominator, which must not make every frame look disjoint.
    drop_frames = settings.drop_frames and len(merged) > 1
    pairs = _net_weights(
        np.concatenate([term.frames for _, term in terms]),
        np.concatenate([term.tids for _, term in terms]),
        np.concatenate([weight * term.weights for weight, term in terms]),
        *(len(expanded), pdf_of, scorer.gmms.num_pdfs, settings.cancel, drop_frames),
    )
    scorer.accumulate(expanded, *pairs, sums)


def _add_mean_gradient(scorer: Scorer, term: MeanGradient, weight: float, sums: Array) -> None:
    """Add moments that imply this gradient for the means, and none for anything else."""
    gmms = scorer.gmms
    _, first, second = unpack_moments(sums[0], gmms.dim)
    shift = weight * term.gradient * gmms.variances[term.gaussians]
    np.add.at(first, term.gaussians, shift)
    np.add.at(second, term.gaussians, 2 * gmms.means[term.gaussians] * shift)


@kernel
def _net_weights(
    frames: Array,  # [entries], as are tids and weights
    tids: Array,
    weights: Array,
    num_frames: int,
    pdf_of: Array,  # [transition-ids + 1]
    num_pdfs: int,
    cancel: bool,
    drop_frames: bool,
) -> tuple[Array, Array, Array, float]:
    """(frame, pdf) pairs with a numerator and a denominator weight each; and what is negligible.

    As in Kaldi, weights cancel within a transition-id, not within a pdf. It matters to EBW,
    whose step depends on the denominator's count.
    """
    newest, older = np.full(num_frames, -1, np.int32), np.empty(len(frames), np.int32)
    floor = 0.0
    for i in range(len(frames)):
        older[i], newest[frames[i]] = newest[frames[i]], i
        floor = max(floor, _NEGLIGIBLE * abs(weights[i]))
    sides = np.zeros((len(pdf_of), 2))
    pair_of = np.full(num_pdfs, -1, np.int32)  # valid from the frame's first pair up
    pair_frames, pair_pdfs = np.empty(len(frames), np.int32), np.empty(len(frames), np.int32)
    pair_weights = np.empty((len(frames), 2))
    size = 0
    for t in range(num_frames):
        first, overlap = size, False
        i = newest[t]
        while i >= 0:
            sides[tids[i], 0 if weights[i] > 0 else 1] += abs(weights[i])
            overlap |= sides[tids[i], 0] > 0 and sides[tids[i], 1] > 0
            i = older[i]
        i = newest[t]
        while i >= 0:
            tid, i = tids[i], older[i]
            plus, minus = sides[tid, 0], sides[tid, 1]
            sides[tid, 0] = sides[tid, 1] = 0
            if cancel:
                plus, minus = max(plus - minus, 0), max(minus - plus, 0)
            if plus + minus <= floor or (drop_frames and not overlap):
                continue
            pdf = pdf_of[tid]
            if pair_of[pdf] < first:
                pair_of[pdf], pair_frames[size], pair_pdfs[size] = size, t, pdf
                pair_weights[size, 0] = pair_weights[size, 1] = 0
                size += 1
            pair_weights[pair_of[pdf], 0] += plus
            pair_weights[pair_of[pdf], 1] += minus
    return pair_frames[:size], pair_pdfs[:size], pair_weights[:size], floor
