"""Timed words with the evidence for their confidences, and calibrating those on dev."""

import contextlib
import dataclasses
import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.files import write_text
from kaldi_margin._util.text import read_text
from kaldi_margin._util.types import Array
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.times import timed_labels
from kaldi_margin.decoding.confidence import Calibration, are_right, fit_calibration, word_evidence
from kaldi_margin.decoding.decoder import Decoder, adapt_by_decoding
from kaldi_margin.decoding.scoring import Transcripts
from kaldi_margin.features import transforms
from kaldi_margin.features.matrices import MatrixPass
from kaldi_margin.formats.ctm import TimedLabels
from kaldi_margin.formats.graph import read_graph
from kaldi_margin.formats.lang import CONTINUES, Lang
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.chain_directory import open_model
from kaldi_margin.models.directory import ModelDirectory, ModelInputs
from kaldi_margin.search.beam import Beams
from kaldi_margin.search.transitions import TransitionModel

log = logging.getLogger(__name__)

_LATTICE_BEAM = 6.0  # A path beyond it has under a four-hundredth of the best one's weight.

_ENOUGH = 1500  # words. More would cost time, and hardly move so few weights.


def hear(
    directory: ModelDirectory,
    inputs: ModelInputs,
    graph_dir: Path,
    lm_weight: float,
    workers: Workers,
) -> Iterator[tuple[str, TimedLabels, Array]]:
    """Each utterance's key, its words, and their `word_evidence`."""
    transitions, acwt = directory.transitions, 1 / lm_weight
    graph = read_graph(graph_dir / "HCLG.fst", transitions)
    if inputs.lacks_transforms:
        adapt_by_decoding(inputs.features, directory, graph, graph_dir, workers)
    beams = Beams(16 * acwt / inputs.model.scales.acoustic, _LATTICE_BEAM, 7000)
    work = _HearPass(
        decoder=Decoder(graph, transitions.pdf, inputs.model, acwt, beams),
        transitions=transitions,
        lang=Lang(graph_dir),
        frame_shift=inputs.features.frame_shift,
    )
    matrices = inputs.matrices(list(inputs.data.speakers))
    for key, (timed, evidence) in matrices.findings("Decoding", work, workers, 1.0):
        yield key, *_whole_words(timed, evidence)


@dataclass(frozen=True, eq=False, kw_only=True)
class _HearPass(MatrixPass):
    """A finding is the timed labels of the best path, and their evidence."""

    decoder: Decoder
    transitions: TransitionModel
    lang: Lang
    frame_shift: float  # seconds

    def process(
        self, key: str, matrix: Array, words: Array | None, sums: None
    ) -> tuple[TimedLabels, Array]:
        paths, acwt = self.decoder.paths(matrix), self.decoder.acwt
        arcs = paths.best_arcs(acwt)
        said = paths.spans.join(arcs), paths.words_on(arcs)
        try:
            timed = timed_labels(*said, self.transitions, self.lang, self.frame_shift)[0]
        except Skip:  # A piece too short for any word ends within one.
            log.warning("%s: no whole word fits", key)
            timed, arcs = [], arcs[:0]
        spans = np.array([(start, start + span) for _, start, span in timed]).reshape(-1, 2)
        frames = np.rint(spans / self.frame_shift).astype(int)
        return timed, word_evidence(paths, arcs, acwt, frames)


def _whole_words(timed: TimedLabels, evidence: Array) -> tuple[TimedLabels, Array]:
    """With any pieces of a word joined. The word has the evidence of the least sure of them."""
    words: list[tuple[str, float, float]] = []
    rows: list[int] = []
    for row, (label, start, duration) in enumerate(timed):
        if label.startswith(CONTINUES) and words:
            before, first, _ = words.pop()
            words.append((before + label[1:], first, round(start + duration - first, 6)))
            rows[-1] = min(rows[-1], row, key=lambda at: evidence[at, 0])
        else:
            words.append((label.removeprefix(CONTINUES), start, duration))
            rows.append(row)
    return words, evidence[rows]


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
    directory, evidence, right = open_model(model), [], list[bool]()
    inputs = ModelInputs(directory, _as_users_give_it(dev, references), None)
    with _silenced(transforms.log):  # It would blame the user for speakers that we made too small.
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
