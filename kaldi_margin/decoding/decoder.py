"""From an utterance's features to its lattice."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.types import Array
from kaldi_margin.features.matrices import MatrixPass
from kaldi_margin.features.pipeline import Features
from kaldi_margin.formats.lang import read_integers
from kaldi_margin.formats.lattice import lattice_bytes
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.adaptation import adapt
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.models.model import AcousticModel
from kaldi_margin.search.beam import Beams, search
from kaldi_margin.search.dag import posteriors
from kaldi_margin.search.graph import Graph, is_large_graph
from kaldi_margin.search.lattice import Lattice
from kaldi_margin.search.posterior import Posterior
from kaldi_margin.search.strings import determinize
from kaldi_margin.search.transitions import TransitionModel

log = logging.getLogger(__name__)

MIN_ACTIVE = 200  # As in Kaldi's decoder. It makes the search of a small graph exact.


def decode_options(acwt: float, beams: Beams, share: float = 1.0) -> dict[str, Any]:
    """The arguments of `decode` that prune so, or with only a share of those beams."""
    return {
        "acwt": acwt,
        "beam": share * beams.beam,
        "lattice_beam": share * beams.lattice_beam,
        "max_active": round(share**3 * beams.max_active),
    }


def _adapting_pruning(num_arcs: int) -> tuple[float, Beams]:
    """The pruning of a search that serves only to estimate a speaker's transform."""
    if is_large_graph(num_arcs):  # A wrong word that sounds like the right one does no harm.
        return 1 / 17, Beams(7.0, 2.5, 600)
    return 1 / 12, Beams(10.0, 5.0, 2000)


@dataclass(eq=False)
class Decoder:
    graph: Graph
    pdf_of: Array  # [transition-ids + 1]
    model: AcousticModel
    acwt: float
    beams: Beams

    def __post_init__(self) -> None:
        self.beams = replace(self.beams, min_active=min(MIN_ACTIVE, self.beams.max_active))

    def paths(self, features: Array) -> Lattice:
        """Every path within the lattice beam, for features [frames, dim]."""
        loglikes = self.model.loglikes(features)
        paths = search(self.graph, loglikes, self.pdf_of, self.acwt, self.beams, partial_ok=True)
        if paths is None:
            raise Skip("no path through the graph")
        return paths

    def word_lattice(self, paths: Lattice) -> Lattice:
        """A lattice with one path for each word string."""
        return determinize(paths, self.acwt, self.beams.lattice_beam)

    def posterior(self, features: Array, words: Array | None) -> Posterior:
        paths = self.paths(features)
        return paths.spans.posterior(posteriors(paths.dag, paths.scores(self.acwt), 1e-3)[1])


@dataclass(frozen=True, eq=False, kw_only=True)
class DecodePass(MatrixPass):
    """A finding is the lattice in Kaldi's form, and the best words at each of several scales.

    The first string is at the decoder's own scale, and the others at those of `scales`.
    """

    decoder: Decoder
    scales: Sequence[tuple[float, float]] = ()  # acoustic scale, insertion penalty
    keeps_lattices: bool = True

    def process(
        self, key: str, matrix: Array, words: Array | None, sums: None
    ) -> tuple[bytes, list[tuple[int, ...]]]:
        paths = self.decoder.paths(matrix)
        lattice = self.decoder.word_lattice(paths)
        # Homophones tie. Kaldi's decoder takes the graph's later arc and its scoring the lower
        # word id, and asking each of the two lattices gives the same choices.
        strings = paths.best_words([(self.decoder.acwt, 0.0)]) + lattice.best_words(self.scales)
        return lattice_bytes(lattice) if self.keeps_lattices else b"", strings


def adapt_by_decoding(
    features: Features, directory: ModelDirectory, graph: Graph, graph_dir: Path, workers: Workers
) -> None:
    """Give `features` the speakers' transforms, without transcripts."""

    def decoder(transitions: TransitionModel, model: AcousticModel) -> Decoder:
        return Decoder(graph, transitions.pdf, model, *_adapting_pruning(graph.num_arcs))

    if (listed := graph_dir / "phones" / "silence.csl").exists():
        silence = read_integers(listed)
    else:
        log.info(
            "There is no %s, so a phone counts as silence if its HMM can return to an earlier "
            "state",
            listed,
        )
        tables = directory.transitions
        silence = tables.phone[tables.target < tables.hmm_state].tolist()
    models = directory.adaptation_models
    adapt(features, models, decoder, workers, silence=silence, silence_weight=0.01, rounds=2)
