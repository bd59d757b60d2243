"""Dividing long recordings into utterances for training, with no model to begin with.

A first model comes from a flat start on whole recordings. It finds the stretches in which text and
speech agree, the next model is trained on those, and so on until no more are found.
"""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin.alignment.excerpts import Excerpt, excerpts_of, name_voices
from kaldi_margin.alignment.experiment import Experiment
from kaldi_margin.alignment.segmentation import Part, Segmenter
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.mfcc import frame_shift_of
from kaldi_margin.formats.lang import SENTENCE_MARKS
from kaldi_margin.formats.records import read_record, write_record
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.training.ml.flat_start import LONG
from kaldi_margin.training.ml.monophones import train_ml

log = logging.getLogger(__name__)

PARTS_FILE, _KIND, _VERSION = "parts.npz", "kaldi-margin parts", 1
# In frames:
_WHOLE, _END = 20_000, 9000  # A flat start takes a recording whole, or else this much of each end.
_ENOUGH = 300_000  # to train on
# So small a model cannot learn wrong text by heart.
_FRAMES_PER_GAUSSIAN, _MOST_GAUSSIANS = 400, 600
_FIRST_ITERATIONS, _ITERATIONS, _ROUNDS = 3, 8, 5
_WORTHWHILE, _LEAST_FOUND, _USUALLY_FOUND = 0.02, 0.6, 0.9  # shares of the words

Parts = dict[str, list[Part]]  # by utterance


def find_parts(
    data: DataSet, lengths: Mapping[str, int], lang: Path, exp: Path, running: Mapping[str, Any]
) -> None:
    """Divide the utterances that have over LONG frames. `exp` gets the parts and the last model."""
    words = {k: own for k in data.speakers if lengths[k] > LONG and (own := _words(data, k))}
    short = {k: [_whole(lengths[k], _words(data, k))] for k in data.speakers if k not in words}
    parts = {key: _ends(lengths[key], own) for key, own in words.items()}
    total, share = sum(map(len, words.values())), -1.0
    for number in range(_ROUNDS):
        _train(data, short | parts, lang, exp, number == 0, running)
        parts = _divide(Experiment(data, lang, exp, None), list(words), running)
        before, share = share, sum(len(p.words) for own in parts.values() for p in own) / total
        log.info(
            "Round %d found %.0f%% of the words of the long recordings", number + 1, 100 * share
        )
        if share - before < _WORTHWHILE or not any(parts.values()):
            break
    found = {key: sum(len(p.words) for p in parts[key]) / len(words[key]) for key in words}
    worst = min(found, key=found.__getitem__)
    example = (
        f"{data.origins.get(worst, data.name)}: {worst}: only {found[worst]:.0%} of its words were "
        f"found in its audio, and {share:.0%} of those of all {len(words)} long utterances"
    )
    if share < _LEAST_FOUND:
        raise InputError(
            f"{example}, so no model can be learnt. Either the transcripts are not those of the "
            "audio, or there is too little speech. Add speech, or give the times of some sentences "
            "of under 30 seconds, in TextGrids or a table"
        )
    if found[worst] < _LEAST_FOUND or share < _USUALLY_FOUND:
        log.warning("%s. The rest are left out of training", example)
    rows = {k: [[r.start, r.stop] for part in own for r in part] for k, own in parts.items()}
    write_record(exp / PARTS_FILE, _KIND, _VERSION, rows)


def divided(data: DataSet, exp: Path) -> DataSet:
    """With the parts that were found in place of the long utterances."""
    parts = {key: [Part(range(2**31), range(2**31))] for key in data.speakers}
    for key, rows in read_record(exp / PARTS_FILE, _KIND, _VERSION).items():
        parts[key] = [
            Part(range(*a), range(*b)) for a, b in zip(rows[::2], rows[1::2], strict=True)
        ]
    return dataclasses.replace(_data_of(data, parts), name=f"{data.name} (divided)")


def _words(data: DataSet, key: str) -> list[str]:
    return [word for word in data.transcripts.get(key, ()) if word not in SENTENCE_MARKS]


def _whole(frames: int, words: Sequence[str]) -> Part:
    return Part(range(frames), range(len(words)))


def _ends(frames: int, words: Sequence[str]) -> list[Part]:
    """Only near its ends is it known which words of a very long recording are said when."""
    if frames <= _WHOLE:
        return [_whole(frames, words)]
    letters = np.cumsum([0, *map(len, words)])
    head, tail = letters.searchsorted(letters[-1] * np.array([_END, frames - _END]) / frames)
    return [
        Part(range(_END), range(head)),
        Part(range(frames - _END, frames), range(tail, len(words))),
    ]


def _data_of(data: DataSet, parts: Parts) -> DataSet:
    """Each part is an utterance, and each voice in a long recording a speaker."""
    excerpts, transcripts = {}, {}
    for key, own in parts.items():
        words = _words(data, key)
        for frames, span in own:
            name = key if len(own) == 1 else f"{key}-{frames.start:07d}"
            excerpts[name], transcripts[name] = Excerpt(key, frames), words[span.start : span.stop]
    shift = frame_shift_of(data.mfcc_options, data.frame_shift)
    found = name_voices(excerpts_of(data, excerpts, shift), excerpts)
    # For Kaldi, an utterance's name begins with its speaker's.
    old = {
        f"{s}-{n[-7:]}" if s != data.speakers[excerpts[n].key] else n: n
        for n, s in found.speakers.items()
    }
    return dataclasses.replace(
        excerpts_of(data, {name: excerpts[n] for name, n in old.items()}, shift),
        speakers={name: found.speakers[n] for name, n in old.items()},
        transcripts={name: transcripts[n] for name, n in old.items()},
        cmvn=found.cmvn,
    )


def _train(
    data: DataSet, parts: Parts, lang: Path, exp: Path, is_first: bool, running: Mapping[str, Any]
) -> None:
    """Monophones, from a flat start on the shortest parts."""
    everything = sorted(
        (len(p.frames), key, at) for key in parts for at, p in enumerate(parts[key])
    )
    chosen, frames = dict[str, list[Part]](), 0
    for length, key, at in everything:
        if frames < _ENOUGH and parts[key][at].words:
            chosen.setdefault(key, []).append(parts[key][at])
            frames += length
    train_ml(
        _data_of(
            data, {key: sorted(chosen[key], key=lambda p: p.frames.start) for key in sorted(chosen)}
        ),
        lang,
        exp,
        totgauss=min(max(frames // _FRAMES_PER_GAUSSIAN, 1), _MOST_GAUSSIANS),
        num_iters=_FIRST_ITERATIONS if is_first else _ITERATIONS,
        **{**running, "max_skipped": 1.0},
    )


def _divide(experiment: Experiment, keys: Sequence[str], running: Mapping[str, Any]) -> Parts:
    """The parts that have both speech and words."""
    inputs, transcripts = experiment.inputs, experiment.transcripts
    inputs.features.fills_silence = True
    segmenter = Segmenter(experiment.transcript_compiler, experiment.lang, inputs.model)
    _ = experiment.lang.pronunciations  # Read here, not by each thread.

    def divide(key: str, features: Any) -> list[Part]:
        found = segmenter.sentences(features, transcripts[key])
        return [part for part in found if part.frames and part.words]

    threads = Workers(running["nj"], running["cmd"], running["executor"]).threads
    return {key: [] for key in keys} | dict(
        inputs.matrices(keys).map("Dividing", divide, threads, 1.0)
    )
