"""Stretches of utterances as a data set of their own."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from kaldi_margin._util.spool import Spool
from kaldi_margin._util.types import Array
from kaldi_margin.data.dataset import DataSet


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
