"""From an utterance's features to its lattice."""

import logging
from pathlib import Path

from kaldi_margin.base.errors import Skip
from kaldi_margin.base.types import Array
from kaldi_margin.data.features import Features
from kaldi_margin.kaldi.lang import read_integers
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.models.posterior import Posterior
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.plugin.options import Option
from kaldi_margin.search.beam import Beams, search
from kaldi_margin.search.dag import posteriors
from kaldi_margin.search.graph import Graph
from kaldi_margin.search.lattice import Lattice
from kaldi_margin.search.strings import determinize
from kaldi_margin.transforms.adaptation import Recognizer, adapt

log = logging.getLogger(__name__)

_ADAPTING_ACWT, _ADAPTING_BEAMS = 1 / 12, Beams(10.0, 5.0, 2000)
MIN_ACTIVE = 200  # As in Kaldi's decoder. It makes the search of a small graph exact.


class Decoder:
    def __init__(self, graph: Graph, model: GmmHmm, acwt: float, beams: Beams) -> None:
        self._graph, self._pdf_of, self._scorer = graph, model.transitions.pdf, Scorer(model.gmms)
        self._acwt = Option("acwt", float, low=1e-6, high=1e6).parse(acwt)
        self._beams = Beams(
            Option("beam", float, low=1e-3).parse(beams.beam),
            Option("lattice_beam", float, low=0).parse(beams.lattice_beam),
            Option("max_active", int, low=2, high=2**31).parse(beams.max_active),
            min(MIN_ACTIVE, beams.max_active),
        )

    def __call__(self, features: Array) -> Lattice:
        return self.word_lattice(self.paths(features))

    def paths(self, features: Array) -> Lattice:
        """Every path within the lattice beam."""
        loglikes = self._scorer.loglikes(features)
        paths = search(
            self._graph, loglikes, self._pdf_of, self._acwt, self._beams, partial_ok=True
        )
        if paths is None:
            raise Skip("no path through the graph")
        return paths

    def word_lattice(self, paths: Lattice) -> Lattice:
        """A lattice with one path for each word string."""
        return determinize(paths, self._acwt, self._beams.lattice_beam)


def adapt_by_decoding(
    features: Features, model: GmmHmm, graph: Graph, graph_dir: Path, nj: int | None
) -> None:
    """Give `features` the speakers' transforms, without transcripts."""

    def recognizer(model: GmmHmm) -> Recognizer:
        decoder = Decoder(graph, model, _ADAPTING_ACWT, _ADAPTING_BEAMS)

        def recognize(key: str, features: Array) -> Posterior:
            paths = decoder.paths(features)
            return paths.spans.posterior(
                posteriors(paths.dag, paths.scores(_ADAPTING_ACWT), 1e-3)[1]
            )

        return recognize

    if (listed := graph_dir / "phones" / "silence.csl").exists():
        silence = read_integers(listed)
    else:
        log.info("There is no %s, so phones whose HMMs can go back are taken for silence", listed)
        silence = model.transitions.phone[
            model.transitions.target < model.transitions.hmm_state
        ].tolist()
    adapt(features, model, recognizer, silence=silence, silence_weight=0.01, rounds=2, nj=nj)
