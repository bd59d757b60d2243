"""Time-marked phone labels: from Kaldi's alignments, a CTM file, or TIMIT's `.phn` files."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.spool import Spool
from kaldi_margin._util.text import read_keyed, read_lines
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.alignment.experiment import Alignments
from kaldi_margin.data.mfcc import frame_lag_of, mfcc_option
from kaldi_margin.features.matrices import Matrices
from kaldi_margin.features.pipeline import Features
from kaldi_margin.formats.ctm import TimedLabels, read_ctm
from kaldi_margin.formats.lang import Symbols, plain_phone_names
from kaldi_margin.formats.model import read_transitions

_SLACK = 5  # frames by which labels may overshoot the features


class Phone(NamedTuple):
    name: str
    length: int
    states: Array | None = None  # by frame, how far through its HMM the phone is, in [0, 1)


def read_phone_map(path: PathLike | None) -> dict[str, str]:
    """Lines of `from to`. A name alone is deleted, and one that is not listed stays."""
    lines = read_keyed(path, empty_ok=True) if path else {}
    for line in lines.values():
        if len(line.text.split()) > 1:
            raise line.error("expected a phone and at most one label")
    return {name: line.text for name, line in lines.items()}


class Labels:
    """Call it with an utterance and its number of frames. Gaps between labels are `silence`."""

    def __init__(
        self,
        source: PathLike,
        model_file: Path,
        phones_file: Path,
        phone_map: Mapping[str, str],
        silence: str,
        features: Features,
    ) -> None:
        """The model and phones are those behind alignments that come without their own."""
        self._map, self._silence, source = phone_map, silence, Path(source)
        self._shift, mfcc_options = features.frame_shift, features.data.mfcc_options
        self._timed: Mapping[str, TimedLabels] | None = None
        if not source.is_dir():
            self._timed = read_ctm(source)
        elif files := sorted(source.glob("*.[pP][hH][nN]")):
            rate = mfcc_option(mfcc_options, "sample_frequency")
            lag = frame_lag_of(mfcc_options, self._shift)
            self._timed = {file.stem: _read_phn(file, rate, lag) for file in files}
        else:
            model_file, phones_file = (
                own if own.exists() else given
                for own, given in (
                    (source / "final.mdl", model_file),
                    (source / "phones.txt", phones_file),
                )
            )
            self._transitions = read_transitions(model_file)
            self._names = plain_phone_names(Symbols(phones_file))
            if not self._names.keys() >= self._transitions.topology.entry_of.keys():
                raise InputError(f"{phones_file} lacks some of the phones of {model_file}")
            self._alignments = Alignments(source, self._transitions)

    def __call__(self, key: str, num_frames: int) -> list[Phone]:
        found = (
            self._aligned(key, num_frames) if self._timed is None else self._marked(key, num_frames)
        )
        phones: list[Phone] = []
        spare = 0
        for name, length, states in found:
            if label := self._map.get(name, name):
                phones.append(Phone(label, spare + length, None if spare else states))
                spare = 0
            elif phones:  # A deleted label's frames go to its neighbour.
                phones[-1] = Phone(phones[-1].name, phones[-1].length + length)
            else:
                spare += length
        if not phones:
            raise Skip("no label that the phone map keeps")
        return phones

    def _aligned(self, key: str, num_frames: int) -> list[Phone]:
        tids, model = self._alignments.get(key, num_frames), self._transitions
        phones = []
        for run in np.split(tids, model.phone_starts(tids)[1:]):
            phone, states = int(model.phone[run[0]]), model.hmm_state[run]
            size = len(model.topology[phone]) - 1
            in_order = (states[1:] >= states[:-1]).all() and len(set(states.tolist())) == size
            phones.append(
                Phone(self._names[phone], len(run), (states + 0.5) / size if in_order else None)
            )
        return phones

    def _marked(self, key: str, num_frames: int) -> list[Phone]:
        assert self._timed is not None
        if not self._timed.get(key):
            raise Skip("no labels")
        phones, at = [], 0
        for name, start, duration in self._timed[key]:
            first, last = (round(time / self._shift) for time in (start, start + duration))
            if first < at - 1 or last > num_frames + _SLACK:
                raise Skip("labels that overlap" if first < at - 1 else "labels beyond its end")
            for label, end in ((self._silence, first if first > at + 1 else at), (name, last)):
                if (end := min(end, num_frames)) > at:
                    phones.append(Phone(label, end - at))
                    at = end
        if phones and (num_frames - at <= _SLACK or phones[-1].name == self._silence):
            return [*phones[:-1], Phone(phones[-1].name, phones[-1].length + num_frames - at)]
        return [*phones, Phone(self._silence, num_frames - at)]


def spool_labelled(
    features: Features, labels: Labels, spool: Spool, max_skipped: float, nj: int | None
) -> dict[str, list[Phone]]:
    """Each usable utterance's phones. Its features go to the spool."""

    def work(key: str, matrix: Array) -> tuple[Array, list[Phone]]:
        return matrix, labels(key, len(matrix))

    phones = {}
    for key, found in Matrices.of(features).map("Reading", work, nj, max_skipped):
        spool.add(key, found[0])
        phones[key] = found[1]
    return phones


def _read_phn(path: Path, rate: float, lag: float) -> TimedLabels:
    labels = []
    for line in read_lines(path):
        if not (match := re.fullmatch(r"([0-9]{1,12})\s+([0-9]{1,12})\s+(\S+)", line.text)):
            raise line.error("expected: first sample, last sample, phone")
        start, end = (max(int(sample) / rate - lag, 0) for sample in match.group(1, 2))
        labels.append((match[3], start, end - start))
    return sorted(labels, key=lambda label: label[1:])


def divide(phones: Sequence[Phone], ids: Mapping[str, int], states: int) -> tuple[Array, Array]:
    """Lengths and labels, with each phone in `states` parts: the aligner's, or else equal ones."""
    lengths, labels = [], []
    for name, length, progress in phones:
        sizes = np.bincount(
            ((np.arange(length) + 0.5) * states / length).astype(int), minlength=states
        )
        if progress is not None:
            aligned = np.bincount((progress * states).astype(int), minlength=states)
            sizes = aligned if aligned.all() else sizes
        lengths.append(sizes[sizes > 0])
        labels.append(ids[name] * states + np.flatnonzero(sizes))
    return np.concatenate(lengths), np.concatenate(labels)
