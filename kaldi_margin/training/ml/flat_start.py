"""The first model of a flat start: a Gaussian for each pdf, from the transcripts alone.

Kaldi divides each utterance evenly among its states. If recordings have more silence at one end,
that puts every phone early or late, and Viterbi training never recovers: a phone's outer state
learns its neighbour's sound, which fits just as well. So here a phone first has one mean for all
its states, all share one variance, and frames are shared out by their posteriors. Such a model
fits only where the phones really are.

In an utterance of several sentences, the many ways to spread the states evenly would outweigh what
such a model hears. So silence begins as the frames that do not change.
"""

import itertools
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_closing, uniform_filter1d

from kaldi_margin._util.types import Array
from kaldi_margin.alignment import gaps
from kaldi_margin.formats.lang import Lang
from kaldi_margin.plugin.gmms import Gmms, unpack_moments
from kaldi_margin.search.transitions import NO_PDF, Topology
from kaldi_margin.search.tree import Tree
from kaldi_margin.search.trellis import Trellis
from kaldi_margin.training.ml.estimation import estimate_gmms

_TIED, _UNTIED = 6, 7  # iterations with a mean for each phone, and then with one for each state
_ACWT, _LAST = 0.2, 0.5  # The last iteration has this share of the scale.
_BAND = 200  # states, around the place that an even pace would have reached
LONG = 3000  # frames. Utterances are long if most frames are in those that have more.
_LONG_ACWT, _LONG_BAND, _MOST_CELLS = 0.5, 1000, 20_000_000
_PHONE, _SYLLABLES = 9, 31  # frames over which noise evens out, and speech is sure to change
# No phone is steady for so many frames. Left to itself, one would learn the louder pauses.
_SURE_PAUSE, _PAUSE_BONUS = 40, 10.0
_APART = 0.1  # standard deviations
SAMPLE = 150_000  # frames, which are enough for all but the last iteration


class Utterance(NamedTuple):
    expanded: Array  # [frames, 2 * dim + 1]: 1, the features and their squares
    pdfs: Array  # those that it uses, with a gap's first
    columns: Array  # [states], into `pdfs`
    trellis: Trellis
    is_speech: Array  # [frames], by a first guess
    is_pause: Array  # [frames], surely


class FlatStart:
    def __init__(self, lang: Lang, tree: Tree, topology: Topology) -> None:
        self._lang = lang
        self._pdfs_of = {
            phone: [min(tree.pdfs(phone, s[0])) for s in topology[phone] if s[0] != NO_PDF]
            for phones in lang.phone_sets
            for phone in phones
        }
        size = 1 + max(map(max, self._pdfs_of.values()))
        # A gap's states have pdfs of their own, from which silence gets its Gaussians in the end.
        self._gap, self._sources = size + np.arange(gaps.STATES), np.arange(size)
        self._owners = np.arange(size + gaps.STATES)  # For each pdf, the first of its phone.
        for pdfs in [*self._pdfs_of.values(), [*self._gap]]:
            self._owners[pdfs] = pdfs[0]
        for phone in lang.optional_silence:
            *body, last = self._pdfs_of[phone]
            self._sources[last], self._sources[body or last] = self._gap[[-1, 0]]

    def utterance(self, key: str, words: Array, cepstra: Array, features: Array) -> Utterance:
        """`features` are the model's, and `cepstra` those before the deltas."""
        pdfs, leaps = self._states(key, words)
        is_speech, frames = _is_speech(cepstra), len(features)
        spoken, band, is_pause = np.cumsum(is_speech + 0.05), _BAND, np.zeros(frames, bool)
        if frames > LONG:
            band = max(min(_LONG_BAND, _MOST_CELLS // frames), _BAND)
            is_pause = ~binary_closing(is_speech, np.ones(_SURE_PAUSE), border_value=1)
        centres = (spoken * len(pdfs) / spoken[-1]).astype(int)
        trellis = Trellis.around(centres, band, leaps, int(spoken[-1]), gaps.WEIGHT)
        expanded = np.hstack([np.ones((frames, 1), features.dtype), features, features**2])
        used, columns = np.unique(pdfs, return_inverse=True)
        columns = (columns + gaps.STATES) % len(used)
        return Utterance(
            expanded, np.roll(used, gaps.STATES), columns, trellis, is_speech, is_pause
        )

    def _states(self, key: str, words: Array) -> tuple[Array, Array]:
        """A transcript's pdfs, with a gap around every word, and a trellis's leaps."""
        choice = zlib.crc32(key.encode())  # Spreads the utterances over the pronunciations.
        pdfs, starts = [*self._gap], [0]
        for word in words.tolist():
            variants = self._lang.pronunciations.get(word) or [()]
            pdfs += [p for phone in variants[choice % len(variants)] for p in self._pdfs_of[phone]]
            if len(pdfs) > starts[-1] + gaps.STATES:
                starts.append(len(pdfs))
                pdfs += [*self._gap]
        return np.array(pdfs, np.int64), gaps.leaps_over(np.array(starts), len(pdfs))

    def train(
        self,
        sample: Sequence[Utterance],
        rest: Iterable[Utterance] = (),
        gap_takes: gaps.Appetite = gaps.IN_LEARNING,
    ) -> Gmms:
        """Only the last iteration sees the `rest`, and gives each pdf a variance of its own."""
        totals = np.sum([own.expanded.sum(axis=0, dtype=np.float64) for own in sample], axis=0)
        mean, square = np.split(totals[1:] / totals[0], 2)
        variance, size = np.maximum(square - mean**2, 1e-10), len(self._owners)
        flat = Gmms(
            np.arange(size + 1), np.ones(size), *(np.tile(x, (size, 1)) for x in (mean, variance))
        )
        long = sum(len(own.expanded) for own in sample if len(own.expanded) > LONG)
        acwt = _LONG_ACWT if 2 * long > totals[0] else _ACWT
        means = _pause_and_speech_means(sample, mean)[(np.arange(size) < self._gap[0]).astype(int)]
        for iteration in range(_TIED + _UNTIED):
            sums = _soft_sums(sample, means, variance, acwt, gap_takes)
            groups = self._owners if iteration < _TIED else np.arange(size)
            means, variance = _shared_variance_model(sums, groups, mean, variance)
        everything = itertools.chain(sample, rest)
        sums = _soft_sums(everything, means, variance, acwt * _LAST, gaps.FOR_BOUNDARIES)
        gmms = estimate_gmms(flat, unpack_moments(sums, flat.dim)) if sums.any() else flat
        own, size = self._sources, len(self._sources)
        # Viterbi training would never use the second of two states that are the same.
        noise = np.random.default_rng(0).standard_normal((size, flat.dim))
        is_copy = np.r_[False, own[1:] == own[:-1]][:, None]
        means = gmms.means[own] + _APART * is_copy * noise * np.sqrt(gmms.variances[own])
        return Gmms(np.arange(size + 1), np.ones(size), means, gmms.variances[own])


def _is_speech(cepstra: Array) -> Array:
    """For each frame, whether the sound changes around it. The noise of a pause may be loud."""
    smooth = uniform_filter1d(cepstra.astype(np.float64), _PHONE, axis=0)
    mean, square = (uniform_filter1d(x, _SYLLABLES, axis=0) for x in (smooth, smooth**2))
    change = np.sqrt((square - mean**2).clip(0).sum(axis=1))
    return change > np.quantile(change, [0.05, 0.95]) @ [0.7, 0.3]


def _pause_and_speech_means(sample: Iterable[Utterance], mean: Array) -> Array:
    """[2, dim]. Each also gets one frame of the overall `mean`."""
    sums = np.tile(np.r_[1, mean], (2, 1))
    for own in sample:
        sums += np.array([~own.is_speech, own.is_speech]) @ own.expanded[:, : 1 + len(mean)]
    return sums[:, 1:] / sums[:, :1]


def _soft_sums(
    utterances: Iterable[Utterance],
    means: Array,
    variance: Array,
    acwt: float,
    gap_takes: gaps.Appetite,
) -> Array:
    """Each pdf's count, sum and sum of squares, [pdfs, 2 * dim + 1], under the posteriors."""
    slopes = acwt * means / variance
    weights = np.column_stack([-0.5 * (slopes * means).sum(axis=1), slopes]).astype(np.float32)
    sums, gap = np.zeros((len(means), 2 * len(variance) + 1)), slice(gaps.STATES)
    for expanded, pdfs, columns, trellis, _, is_pause in utterances:
        if len(pdfs) == gaps.STATES:
            continue
        scores = expanded[:, : 1 + len(variance)] @ weights[pdfs].T
        scores[is_pause, gap] += _PAUSE_BONUS
        silence = np.delete(scores[:, gap], gaps.FILLER, axis=1)
        scores[:, gap] = gap_takes.scores(silence, scores[:, gaps.STATES :])
        if (posteriors := trellis.tied_posteriors(scores, columns)) is not None:
            posteriors[:, gaps.FILLER] = 0
            # Below single precision's range, the product would be many times slower.
            sums[pdfs] += np.where(posteriors > 1e-8, posteriors, 0).T.astype(np.float32) @ expanded
    return sums


def _shared_variance_model(
    sums: Array, groups: Array, mean: Array, variance: Array
) -> tuple[Array, Array]:
    """The mean of each pdf's group, [pdfs, dim], and the variance within the groups, [dim].

    Each group also gets one frame of the overall `mean`, and all get one of the old `variance`.
    """
    pooled = np.zeros_like(sums)
    np.add.at(pooled, groups, sums)
    count, (first, second) = pooled[:, :1], np.hsplit(pooled[:, 1:], 2)
    means = (first + mean) / (count + 1)
    scatter = (second - 2 * means * first + count * means**2).sum(axis=0)
    return means[groups], np.maximum((scatter + variance) / (count.sum() + 1), 1e-10)
