"""The first model of a flat start: a Gaussian for each pdf, from the transcripts alone.

Kaldi divides each utterance evenly among its states. If recordings have more silence at one end,
that puts every phone early or late, and Viterbi training never recovers: a phone's outer state
learns its neighbour's sound, which fits just as well. So here a phone first has one mean for all
its states, all share one variance, and frames are shared out by their posteriors. Such a model
fits only where the phones really are.

In a long utterance, the many ways to spread the states evenly would outweigh what such a model
hears. So there, silence begins as the frames that do not change, and the scores count for more.
"""

import zlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_closing, uniform_filter1d

from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Cache
from kaldi_margin.formats.lang import Lang
from kaldi_margin.plugin.gmms import Gmms, unpack_moments
from kaldi_margin.search.transitions import NO_PDF, Topology
from kaldi_margin.search.tree import Tree
from kaldi_margin.search.trellis import Trellis
from kaldi_margin.training.ml.estimation import estimate_gmms

_TIED, _UNTIED = 8, 1  # iterations with a mean for each phone, and then with one for each state
_ACWT = 0.15
_BAND = 200  # states, around the place that an even pace would have reached
LONG = 3000  # frames. Utterances are long if most frames are in those that have more.
_LONG_ACWT, _LONG_BAND, _MOST_CELLS = 0.5, 1000, 20_000_000
_PHONE, _SYLLABLES = 9, 31  # frames over which noise evens out, and speech is sure to change
# No phone is steady for so many frames. Left to itself, one would learn the louder pauses.
_SURE_PAUSE, _PAUSE_BONUS = 40, 10.0
_SAMPLE = 150_000  # frames, for all but the last iteration


class _Utterance(NamedTuple):
    expanded: Array  # [frames, 2 * dim + 1]: 1, the features and their squares
    pdfs: Array  # those that it uses
    columns: Array  # [states], into `pdfs`
    trellis: Trellis
    is_speech: Array  # [frames], by a first guess
    pauses: tuple[Array, ...]  # the frames and the columns of silence, where it is surely that


def flat_start(
    cache: Cache, finish: Callable[[str, Array], Array], lang: Lang, tree: Tree, topology: Topology
) -> Gmms:
    """`finish` takes an utterance's key and its cached features, and gives the model's."""
    pdfs_of = {
        phone: [min(tree.pdfs(phone, s.forward_class)) for s in topology[phone] if s[0] != NO_PDF]
        for phones in lang.phone_sets
        for phone in phones
    }
    size = 1 + max(map(max, pdfs_of.values()))
    owners = np.arange(size)  # For each pdf, the first of its phone.
    for pdfs in pdfs_of.values():
        owners[pdfs] = pdfs[0]
    is_silence = np.isin(np.arange(size), [pdfs_of[phone] for phone in lang.optional_silence])

    def utterance(index: int) -> _Utterance:
        key, normalized, words, *_ = cache.load(index)
        pdfs, leaps = _states(key, words, lang, pdfs_of)
        is_speech, is_pause = _is_speech(normalized), np.zeros(0, bool)
        if (frames := len(normalized)) > LONG:
            spoken = np.cumsum(is_speech + 0.05)
            band = max(min(_LONG_BAND, _MOST_CELLS // frames), _BAND)
            centres = (spoken * len(pdfs) / spoken[-1]).astype(int)
            trellis = Trellis.around(centres, band, leaps, int(spoken[-1]))
            is_pause = ~binary_closing(is_speech, np.ones(_SURE_PAUSE), border_value=1)
        else:
            trellis = Trellis.around(np.arange(frames) * len(pdfs) // frames, _BAND, leaps)
        x = finish(key, normalized)
        expanded = np.hstack([np.ones((len(x), 1), x.dtype), x, x * x])
        used, columns = np.unique(pdfs, return_inverse=True)
        pauses = np.ix_(is_pause, is_silence[used])
        return _Utterance(expanded, used, columns, trellis, is_speech, pauses)

    spacing = max(int(cache.lengths.sum()) // _SAMPLE, 1)
    sample = [utterance(index) for index in range(0, len(cache), spacing)]
    totals = np.sum([own.expanded.sum(axis=0, dtype=np.float64) for own in sample], axis=0)
    mean, square = np.split(totals[1:] / totals[0], 2)
    variance = np.maximum(square - mean**2, 1e-10)
    flat = Gmms(
        np.arange(size + 1), np.ones(size), *(np.tile(x, (size, 1)) for x in (mean, variance))
    )
    means, acwt = flat.means, _ACWT
    if 2 * cache.lengths[cache.lengths > LONG].sum() > cache.lengths.sum():
        means, acwt = _pause_and_speech_means(sample, mean)[1 - is_silence], _LONG_ACWT
    for iteration in range(_TIED + _UNTIED):
        sums = _soft_sums(sample, means, variance, acwt)
        groups = owners if iteration < _TIED else np.arange(size)
        means, variance = _shared_variance_model(sums, groups, mean, variance)
    everything = sample if spacing == 1 else map(utterance, range(len(cache)))
    sums = _soft_sums(everything, means, variance, acwt)
    return estimate_gmms(flat, unpack_moments(sums, flat.dim)) if sums.any() else flat


def _is_speech(cepstra: Array) -> Array:
    """For each frame, whether the sound changes around it. The noise of a pause may be loud."""
    smooth = uniform_filter1d(cepstra.astype(np.float64), _PHONE, axis=0)
    mean, square = (uniform_filter1d(x, _SYLLABLES, axis=0) for x in (smooth, smooth**2))
    change = np.sqrt((square - mean**2).clip(0).sum(axis=1))
    return change > np.quantile(change, [0.05, 0.95]) @ [0.7, 0.3]


def _pause_and_speech_means(sample: Iterable[_Utterance], mean: Array) -> Array:
    """[2, dim]. Each also gets one frame of the overall `mean`."""
    sums = np.tile(np.r_[1, mean], (2, 1))
    for own in sample:
        sums += np.array([~own.is_speech, own.is_speech]) @ own.expanded[:, : 1 + len(mean)]
    return sums[:, 1:] / sums[:, :1]


def _states(
    key: str, words: Array, lang: Lang, pdfs_of: dict[int, list[int]]
) -> tuple[Array, Array]:
    """A transcript's pdfs, with optional silence around every word, and a trellis's leaps."""
    choice = zlib.crc32(key.encode())  # Spreads the utterances over the pronunciations.
    pdfs, ends = list[int](), {}
    for word in np.insert(words, np.arange(len(words) + 1), 0).tolist():
        start, variants = len(pdfs), lang.pronunciations.get(word) or [()]
        pdfs += [pdf for phone in variants[choice % len(variants)] for pdf in pdfs_of[phone]]
        if word == 0:
            ends[start] = len(pdfs)
    leaps = np.arange(len(pdfs) + 1)
    leaps[list(ends)] = list(ends.values())
    return np.array(pdfs, np.int64), leaps


def _soft_sums(
    utterances: Iterable[_Utterance], means: Array, variance: Array, acwt: float
) -> Array:
    """Each pdf's count, sum and sum of squares, [pdfs, 2 * dim + 1], under the posteriors."""
    slopes = (acwt * means / variance).astype(np.float32)
    offsets = (-0.5 * (slopes * means).sum(axis=1)).astype(np.float32)
    sums = np.zeros((len(means), 2 * len(variance) + 1))
    for expanded, pdfs, columns, trellis, _, pauses in utterances:
        scores = expanded[:, 1 : 1 + len(variance)] @ slopes[pdfs].T + offsets[pdfs]
        scores[pauses] += _PAUSE_BONUS
        if len(pdfs) and (posteriors := trellis.tied_posteriors(scores, columns)) is not None:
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
