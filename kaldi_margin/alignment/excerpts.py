"""Stretches of utterances as a data set of their own, with a speaker for each voice.

Its parts are clustered by the Bayesian information criterion (Chen and Gopalakrishnan, Speaker,
Environment and Channel Change Detection and Clustering via the Bayesian Information Criterion).
A wrong division costs little as long as each cluster has enough speech.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.spool import Spool
from kaldi_margin._util.types import Array
from kaldi_margin.data.dataset import DataSet

_LONG = 12_000  # frames of an utterance, from which it may have several voices
_PENALTY = 5.0  # Frames are far from independent, so the criterion's own 1 would merge nothing.
_MOST_PARTS = 500  # that are clustered together, which keeps the time linear


class Excerpt(NamedTuple):
    key: str  # the utterance's
    frames: range  # It may reach beyond the end.


def spooled(data: DataSet, directory: Path | None = None) -> DataSet:
    """The same data, whose features are computed only once, and then read from a file."""
    spool = Spool(directory)

    def features(key: str) -> Array:
        if key not in spool:
            spool.add(key, data.features(key))
        return spool[key]

    return dataclasses.replace(data, features=features)


def excerpts_of(data: DataSet, excerpts: Mapping[str, Excerpt], frame_shift: float) -> DataSet:
    """With the speakers of their utterances, and no transcripts. Ask for them in order."""
    whole = functools.lru_cache(maxsize=4)(data.features)
    sound = data.audio and functools.lru_cache(maxsize=1)(data.audio)

    def features(name: str) -> Array:
        key, frames = excerpts[name]
        return whole(key)[frames.start : frames.stop]

    def audio(name: str) -> tuple[Array, int]:
        assert sound is not None
        key, frames = excerpts[name]
        samples, rate = sound(key)
        first, last = (round(t * frame_shift * rate) for t in (frames.start, frames.stop))
        return samples[first:last], rate

    return DataSet(
        name=data.name,
        speakers={name: data.speakers[key] for name, (key, _) in excerpts.items()},
        features=features,
        cmvn=data.cmvn,
        mfcc_options=data.mfcc_options,
        audio=audio if sound else None,
        frame_shift=data.frame_shift,
    )


def name_voices(parts: DataSet, excerpts: Mapping[str, Excerpt]) -> DataSet:
    """The data set of these excerpts, with a speaker for each voice in a long utterance."""
    groups, speakers = defaultdict(list), dict(parts.speakers)
    for name, (key, _) in excerpts.items():
        groups[key].append(name)
    for names in (own for own in groups.values() if len(own) > 1):
        for first in range(0, len(names), _MOST_PARTS):
            some = names[first : first + _MOST_PARTS]
            moments = np.array([_moments(parts.features(name)) for name in some])
            if 2 * moments[:, 0, 0].sum() >= _LONG and (voices := _cluster(moments)).any():
                speakers |= {name: some[voice] for name, voice in zip(some, voices, strict=True)}
    if speakers == parts.speakers:
        return parts
    return dataclasses.replace(parts, speakers=speakers, cmvn=None)


def _moments(features: Array) -> Array:
    """[dim + 1, dim + 1]: the count, sums and products of the louder half of the frames."""
    loud = features[features[:, 0] >= np.median(features[:, 0])]
    extended = np.column_stack([np.ones(len(loud)), loud])
    return extended.T @ extended


def _cost(moments: Array) -> Array:
    """Minus the log-likelihood of frames under their own Gaussian, but for a constant."""
    count, size = moments[..., 0, 0], moments.shape[-1]
    steadied = moments / count[..., None, None] + 1e-3 * np.eye(size) * (np.arange(size) > 0)
    return 0.5 * count * np.linalg.slogdet(steadied)[1]


def _cluster(moments: Array) -> Array:
    """For each part, the first part of its cluster. The closest two are merged, again and again."""
    size, dim = len(moments), moments.shape[-1] - 1
    owners, costs, losses = np.arange(size), _cost(moments), np.full((size, size), np.inf)

    def compare(one: int, others: Array) -> None:
        joined = moments[one] + moments[others]
        saved = _PENALTY * dim * (dim + 3) / 4 * np.log(joined[:, 0, 0])
        loss = _cost(joined) - costs[one] - costs[others] - saved
        losses[one, others] = losses[others, one] = loss

    for one in range(size):
        compare(one, np.arange(one))
    while losses.min() < 0:
        kept, merged = sorted(divmod(int(losses.argmin()), size))
        owners[owners == merged], losses[merged], losses[:, merged] = kept, np.inf, np.inf
        moments[kept] += moments[merged]
        costs[kept] = _cost(moments[kept])
        compare(kept, np.setdiff1d(owners, [kept]))
    return owners
