"""Holding a dev set out of the training data."""

import dataclasses
import hashlib
import logging

from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.sources import derived

log = logging.getLogger(__name__)

_SHARE, _MOST, _FEWEST = 0.08, 500, 4  # of the utterances; then numbers of them
_ENOUGH_SPEAKERS = 10


def hold_out(data: DataSet, least: int = 0) -> tuple[DataSet, DataSet | None]:
    """The rest and dev: whole speakers if there are many, and else utterances of any speaker.

    Dev gets `least` utterances, if that is no more than a fifth of all.
    """
    keys = [key for key, words in data.references.items() if words]
    wanted = max(min(round(_SHARE * len(keys)), _MOST), min(least, len(keys) // 5))
    if wanted < _FEWEST:
        log.info("%s has too few utterances to hold any out as a dev set", data.name)
        return data, None
    by_speaker: dict[str, list[str]] = {}
    for key in keys:
        by_speaker.setdefault(data.speakers[key], []).append(key)
    held: list[str] = []
    if len(by_speaker) >= _ENOUGH_SPEAKERS:
        for speaker in sorted(by_speaker, key=_shuffled):
            if len(held) < wanted and len(held) + len(by_speaker[speaker]) <= 1.5 * wanted:
                held += by_speaker[speaker]
    if len(held) < wanted / 2:
        held = sorted(keys, key=_shuffled)[:wanted]
    count = len({data.speakers[key] for key in held})
    log.info("Holding %d utterances of %d speakers out of training, as dev", len(held), count)
    return _subset(data, data.speakers.keys() - set(held)), _subset(data, set(held))


def _shuffled(name: str) -> bytes:
    """An order that is always the same, and that more data changes little."""
    return hashlib.sha256(name.encode()).digest()


def _subset(data: DataSet, keys: set[str]) -> DataSet:
    speakers = {key: speaker for key, speaker in data.speakers.items() if key in keys}
    return derived(data, dataclasses.replace(data, speakers=speakers))
