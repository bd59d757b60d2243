"""Decoding as `transcribe` does it: timed words, each with the evidence for its confidence."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.types import Array
from kaldi_margin.data.times import timed_labels
from kaldi_margin.decoding.confidence import word_evidence
from kaldi_margin.decoding.decoder import Decoder, adapt_by_decoding
from kaldi_margin.features.matrices import MatrixPass
from kaldi_margin.formats.ctm import TimedLabels
from kaldi_margin.formats.graph import read_graph
from kaldi_margin.formats.lang import CONTINUES, Lang
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.directory import ModelDirectory, ModelInputs
from kaldi_margin.search.beam import Beams
from kaldi_margin.search.transitions import TransitionModel

log = logging.getLogger(__name__)

_LATTICE_BEAM = 6.0  # A path beyond it has under a four-hundredth of the best one's weight.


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
    beams = Beams(160 * acwt, _LATTICE_BEAM, 7000)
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
