"""Maximum-likelihood estimates of mixtures and transitions, and mixture splitting."""

import heapq

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.plugin.gmms import Gmms, Moments
from kaldi_margin.search.transitions import TransitionModel

_MIN_GAUSSIAN_FRAMES = 10  # Below this, a Gaussian is dropped or, if the last, left as it is.
_MIN_SPLIT_FRAMES = 20
_MIN_STATE_FRAMES, _MIN_TRANSITION = 5, 0.01
_VARIANCE_FLOOR = 0.01  # of the data's variance
_SPLIT_DISTANCE = 0.1  # in standard deviations


def estimate_gmms(old: Gmms, moments: Moments, *, keep_all: bool = False) -> Gmms:
    count, first, second = moments
    spread = second.sum(axis=0) / count.sum() - (first.sum(axis=0) / count.sum()) ** 2
    variance_floor = _VARIANCE_FLOOR * np.maximum(spread, 1e-10)
    enough = count >= _MIN_GAUSSIAN_FRAMES
    frames = np.where(enough, count, 1)[:, None]
    means = first / frames
    variances = np.maximum(second / frames - means**2, variance_floor)
    kept = enough | (count == old.pdf_max(count)) | keep_all
    weights = np.where(enough, count, old.weights) * kept
    return Gmms(
        np.append(0, np.cumsum(np.bincount(old.pdf[kept]))),
        (weights / old.pdf_sum(weights))[kept],
        np.where(enough[:, None], means, old.means)[kept],
        np.where(enough[:, None], variances, old.variances)[kept],
    )


def split_gmms(
    gmms: Gmms, frames: Array, total: int, random: np.random.Generator, power: float = 0.25
) -> Gmms:
    """Halve heavy Gaussians until there are about `total`.

    `frames` counts each pdf's data, and a mixture's size grows as this `power` of it.
    """
    sizes, shares = np.diff(gmms.offsets).tolist(), (frames**power).tolist()
    neediest = [
        (-share / size, pdf) for pdf, (share, size) in enumerate(zip(shares, sizes, strict=True))
    ]
    heapq.heapify(neediest)
    owners, weights, means = gmms.pdf.tolist(), gmms.weights.tolist(), list(gmms.means)
    origins = list(range(len(owners)))
    members = [list(range(*gmms.offsets[pdf : pdf + 2])) for pdf in range(gmms.num_pdfs)]
    while neediest and len(owners) < total:
        _, pdf = heapq.heappop(neediest)
        if frames[pdf] < _MIN_SPLIT_FRAMES * (len(members[pdf]) + 1):
            continue
        heaviest = max(members[pdf], key=weights.__getitem__)
        deviations = np.sqrt(gmms.variances[origins[heaviest]])
        shift = _SPLIT_DISTANCE * deviations * random.standard_normal(gmms.dim)
        weights[heaviest] /= 2
        members[pdf].append(len(owners))
        owners.append(pdf)
        origins.append(origins[heaviest])
        weights.append(weights[heaviest])
        means.append(means[heaviest] + shift)
        means[heaviest] = means[heaviest] - shift
        heapq.heappush(neediest, (-shares[pdf] / len(members[pdf]), pdf))
    order = np.argsort(owners, kind="stable")
    offsets = np.append(0, np.cumsum(np.bincount(owners)))
    return Gmms(
        offsets, np.array(weights)[order], np.array(means)[order], gmms.variances[origins][order]
    )


def estimate_transitions(old: TransitionModel, counts: Array) -> TransitionModel:
    """`counts` is indexed by transition-id."""
    counts, state = counts[1:], old.state[1:]
    totals = np.bincount(state, counts)[state]
    shares = np.maximum(counts / np.maximum(totals, 1), _MIN_TRANSITION)
    shares /= np.bincount(state, shares)[state]
    log_probs = np.where(totals >= _MIN_STATE_FRAMES, np.log(shares), old.log_probs[1:])
    return TransitionModel(old.topology, old.states, np.append(0, log_probs))
