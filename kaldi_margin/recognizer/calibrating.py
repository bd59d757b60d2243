"""Finding out on dev how often `transcribe` is right, for the evidence that it has."""

import contextlib
import dataclasses
import json
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import write_text
from kaldi_margin._util.text import read_text
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.decoding.calibration import Calibration, are_right, fit_calibration
from kaldi_margin.decoding.scoring import Transcripts
from kaldi_margin.features import fmllr
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.directory import ModelDirectory, ModelInputs
from kaldi_margin.recognizer.hearing import hear

_ENOUGH = 1500  # words. More would cost time, and hardly move so few weights.


def calibrate(
    model: Path,
    graph: Path,
    lm_weight: float,
    dev: DataSet,
    references: Transcripts,
    workers: Workers,
    file: Path,
) -> None:
    """Write to `file` the calibration of the model in the directory `model`."""
    directory, evidence, right = ModelDirectory(model), [], list[bool]()
    inputs = ModelInputs(directory, _as_users_give_it(dev, references), None)
    with _silenced(fmllr.log):  # It would blame the user for speakers that we made too small.
        for key, words, own in hear(directory, inputs, graph, lm_weight, workers):
            evidence += list(own)
            right += are_right(references[key], [word for word, _, _ in words])
    calibration = fit_calibration(np.array(evidence), np.array(right))
    write_text(file, json.dumps(calibration._asdict()) + "\n")


def read_calibration(file: Path) -> Calibration:
    try:
        return Calibration.of(json.loads(read_text(file)))
    except (ValueError, TypeError) as error:
        raise InputError(f"{file} is damaged; remove it and repeat the command") from error


def _as_users_give_it(dev: DataSet, references: Transcripts) -> DataSet:
    """A sample, in which every other utterance is a speaker of its own.

    `transcribe` gets short files, in which it cannot adapt, as well as much speech of one person.
    """
    keys = [key for key in dev.speakers if key in references]
    share = min(_ENOUGH / max(sum(len(references[key]) for key in keys), 1), 1)
    chosen = np.linspace(0, len(keys) - 1, int(np.ceil(share * len(keys)))).round().astype(int)
    speakers = {
        keys[index]: f"{keys[index]} alone" if turn % 2 else dev.speakers[keys[index]]
        for turn, index in enumerate(chosen)
    }
    return dataclasses.replace(dev, speakers=speakers, cmvn=None)


@contextlib.contextmanager
def _silenced(logger: logging.Logger) -> Iterator[None]:
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before
