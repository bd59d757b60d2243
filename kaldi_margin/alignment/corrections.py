"""Reading phone tiers that a user has corrected, as stretches of utterances to train on."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.types import Array
from kaldi_margin.alignment.excerpts import Excerpt
from kaldi_margin.alignment.passages import UNTRANSCRIBED
from kaldi_margin.alignment.timelines import locate, tier_file
from kaldi_margin.features.pipeline import Features, raw_features
from kaldi_margin.formats.annotations import ENDINGS, format_of, read_annotations
from kaldi_margin.formats.ctm import as_token
from kaldi_margin.formats.lang import Lang, composed
from kaldi_margin.formats.tiers import Interval, Tier

log = logging.getLogger(__name__)

_TIER = re.compile(r"(?:(.*) - )?(phone|note)s?", re.I)
_PAUSES = ("sil", "sp", "<eps>")  # as other aligners write them
_MARGIN, _LONGEST = 40, 1500  # frames: of a pause that a stretch keeps, and that it aims for
_MOST_UNKNOWN = 0.2  # of the labels
_UNKNOWN = -1  # in place of a phone


class Correction(NamedTuple):
    excerpt: Excerpt
    phones: Array  # [frames]: the phone at each
    starts: Array  # [phones]: the first frame of each


def read_corrections(directory: Path, features: Features, lang: Lang) -> dict[str, Correction]:
    """By names that say where they are. Pauses become the optional silence."""
    data, files = features.data, _TierFiles(directory)
    silence = lang.optional_silence[0]
    ids = dict.fromkeys(_PAUSES, silence) | {
        composed(plain): lang.phones.ids[name]
        for name, plain in lang.plain_phones.items()
        if lang.phones.ids[name] and not name.startswith("#")
    }
    corrections, labels, origins = {}, Counter[str](), dict[str, Path]()
    for key, speaker in data.speakers.items():
        recording, offset, _ = locate(data, key)
        try:
            if (file := files.of(recording)) is None:
                continue
            size, (phones, notes) = (
                len(raw_features(data, key)),
                files.tiers(file, data.sound_files.get(key), speaker),
            )
        except Skip as skip:
            log.warning("%s: %s is left out, because it has %s", data.name, key, skip)
            continue
        rows = []
        for label, *times in [*phones, *notes]:
            frames = (np.array(times) - offset - features.frame_lag) / features.frame_shift
            start, end = np.rint(frames).clip(0, size).astype(int).tolist()
            if start < end:
                rows.append((start, end, ids.get(label := composed(label), _UNKNOWN)))
                labels[label] += not label.startswith(UNTRANSCRIBED)
                origins.setdefault(label, file)
        for own in _stretches(key, sorted(rows), size, silence):
            corrections[f"{key} at frame {own.excerpt.frames.start}"] = own
    _check_labels(+labels, ids, origins)
    if not corrections:
        raise InputError(
            f"{directory}: no TextGrid or ELAN file has the name of a recording in {data.name} and "
            "phones in it"
        )
    if unused := sorted(files.unused):
        log.warning("%d files have no recording in %s: %s ...", len(unused), data.name, unused[0])
    return corrections


class _TierFiles:
    """Those of a directory: where `align-audio` wrote them, or anywhere under unique names."""

    def __init__(self, directory: Path) -> None:
        if not directory.is_dir():
            raise InputError(f"{directory}: no such directory")
        self._directory, self._by_name = directory, defaultdict[str, list[Path]](list)
        for file in filter(format_of, directory.rglob("[!.]*")):
            self._by_name[composed(file.stem)].append(file)
        self.unused = {file for own in self._by_name.values() for file in own}
        self._owners: dict[Path, str] = {}

    def of(self, recording: str) -> Path | None:
        places = (tier_file(self._directory, recording, format) for format in ENDINGS)
        if len(found := [*filter(Path.exists, places)]) > 1:
            raise InputError(f"{found[0]} and {found[1]} are of one recording; keep the corrected")
        if len(found := found or self._by_name[composed(PurePosixPath(recording).name)]) != 1:
            return None
        file = found[0]
        if (owner := self._owners.setdefault(file, recording)) != recording:
            raise InputError(
                f"{file} could belong to {owner} or to {recording}; put it in the right folder"
            )
        self.unused.discard(file)
        return file

    @staticmethod
    def tiers(
        file: Path, sound: Path | None, speaker: str
    ) -> tuple[list[Interval], list[Interval]]:
        """The speaker's phones, and the stretches that are noted as untranscribed."""
        found: dict[str, list[Tier]] = {"phone": [], "note": []}
        for tier in read_annotations(file, sound):
            match = _TIER.fullmatch(tier.plain_name)
            if match and as_token(match[1] or speaker) == speaker:
                found[match[2].lower()].append(tier)
        if not (phones := found["phone"]):
            raise InputError(f"{file} has no tier named 'phones' or '{speaker} - phones'")
        if len(phones) > 1:
            raise InputError(
                f"{file} has both {phones[0].name!r} and {phones[1].name!r}; rename the one that "
                "is not corrected"
            )
        notes = (note for tier in found["note"] for note in tier.intervals)
        return phones[0].intervals, [note for note in notes if UNTRANSCRIBED in note[0]]


def _check_labels(
    labels: Counter[str], ids: Mapping[str, int], origins: Mapping[str, Path]
) -> None:
    if unknown := [label for label, _ in labels.most_common() if label not in ids]:
        count = sum(labels[label] for label in unknown)
        message = (
            f"{origins[unknown[0]]}: {unknown[0]!r} is not a phone of the recognizer ({count} of "
            f"{labels.total()} labels are like this)"
        )
        if count > _MOST_UNKNOWN * labels.total():
            raise InputError(message)
        log.warning("%s, so it is left out", message)


def _stretches(
    key: str, rows: Sequence[tuple[int, int, int]], size: int, silence: int
) -> Iterator[Correction]:
    """`rows` has each label's first frame, end and phone. Unknown ones and long pauses are cut."""
    phones, is_start = np.full(size, silence), np.zeros(size + 1, bool)
    for start, end, phone in rows:
        phones[start:end], is_start[start:end] = phone, False
        is_start[start] = phone != silence
    is_start[1:-1] |= phones[1:] != phones[:-1]
    is_near = np.convolve(phones != silence, np.ones(2 * _MARGIN + 1))[_MARGIN:-_MARGIN] > 0
    is_used = np.r_[False, is_near & (phones != _UNKNOWN), False]
    for first, last in np.flatnonzero(np.diff(is_used)).reshape(-1, 2).tolist():
        while first < last:
            later = np.flatnonzero(is_start[first + _LONGEST : max(last - _MARGIN, 0)])
            end = first + _LONGEST + int(later[0]) if len(later) else last
            starts = np.r_[0, np.flatnonzero(is_start[first + 1 : end]) + 1]
            if len(starts) > 1:
                yield Correction(Excerpt(key, range(first, end)), phones[first:end], starts)
            first = end
