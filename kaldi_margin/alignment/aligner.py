"""The best path of one transcript."""

from dataclasses import dataclass

import numpy as np

from kaldi_margin.base.errors import Skip
from kaldi_margin.base.types import Array
from kaldi_margin.graphs.compiler import SELF_LOOP_SCALE
from kaldi_margin.graphs.transcripts import TranscriptCompiler
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.plugin.options import Option
from kaldi_margin.search.beam import Beams, search

_ACWT = 0.1


@dataclass(eq=False)
class Aligner:
    compiler: TranscriptCompiler
    model: GmmHmm
    silence: list[int]
    beam: float
    boost_silence: float

    def __post_init__(self) -> None:
        transitions, gmms = self.model
        self._costs, self._pdf_of = transitions.costs(SELF_LOOP_SCALE), transitions.pdf
        self._beams = Beams(Option("beam", float, low=1e-3).parse(self.beam), 0.0)
        boost = Option("boost_silence", float, low=1e-6, high=1e6).parse(self.boost_silence)
        is_silence = np.isin(gmms.pdf, transitions.pdf[np.isin(transitions.phone, self.silence)])
        self._scorer = Scorer(gmms.replace(weights=gmms.weights * np.where(is_silence, boost, 1)))

    def __call__(self, features: Array, words: Array) -> Array:
        """The best transition-ids for these frames."""
        graph, loglikes = self.compiler(words, self._costs), self._scorer.loglikes(features)
        if (lattice := search(graph, loglikes, self._pdf_of, _ACWT, self._beams)) is None:
            raise Skip("too few frames for its transcript, or no path within the beam")
        return lattice.spans.join(lattice.best_arcs(_ACWT))
