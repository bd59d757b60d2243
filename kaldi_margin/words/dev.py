"""The dev set of a word recognizer."""

import contextlib
import dataclasses
import logging
from pathlib import Path

import numpy as np

from kaldi_margin.base.errors import InputError, Skip
from kaldi_margin.base.forks import fork_map
from kaldi_margin.base.progress import progress
from kaldi_margin.base.threads import thread_map
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.data.features import Features
from kaldi_margin.data.mfcc import mfcc_config_of
from kaldi_margin.data.pipeline import Pipeline, own_transforms, read_transforms
from kaldi_margin.data.sources import open_data
from kaldi_margin.data.utterances import map_utterances
from kaldi_margin.evaluation.decoder import Decoder, adapt_by_decoding
from kaldi_margin.evaluation.decoding import LM_WEIGHTS
from kaldi_margin.evaluation.edits import edit_distance
from kaldi_margin.evaluation.errors import Transcripts
from kaldi_margin.kaldi.graph import graph_file, read_graph
from kaldi_margin.kaldi.lang import Symbols, check_same_symbols, check_vocabulary, composed
from kaldi_margin.models.gmm import GmmHmm, Gmms
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.plugin.dataset import DataSet
from kaldi_margin.search.beam import Beams
from kaldi_margin.search.packing import pack, unpack
from kaldi_margin.search.strings import best_strings, determinize
from kaldi_margin.training.selection import DevResult, array_digest

log = logging.getLogger(__name__)

_ACWT, _BEAMS = 0.1, Beams(16.0, 8.0, 7000)
_NBEST = 20


def find_transforms(data: DataSet, ali: Path, graph: Path, option: str) -> Path | None:
    """For an fMLLR system, the decoding directory beside the graph that has DATA's transforms."""
    if own_transforms(ali) is None:
        return None
    found = []
    for first in sorted(graph.resolve().parent.parent.glob("decode*/trans.1")):
        known = read_transforms(first.parent)
        if all(speaker in known or key in known for key, speaker in data.speakers.items()):
            found.append(first.parent)
    # The same speakers may have been decoded under other conditions too.
    named = [place for place in found if place.name.endswith(f"_{Path(data.name).name}")]
    if len(found := named or found) > 1 and not named:
        places = " and ".join(map(str, found))
        raise InputError(f"{places} have transforms for {data.name}; name one with {option}")
    if found:
        log.info("Transforms for %s: %s", data.name, found[0])
    return found[0] if found else None


class WordDevSet:
    """Scores dev at every LM weight. Its features and lattices are kept in memory."""

    def __init__(
        self,
        source: object,
        graph: PathLike,
        transform_dir: PathLike | None,
        ali: Path,
        seed: GmmHmm,
        max_skipped: float,
        nj: int | None,
    ) -> None:
        graph = graph_file(graph)
        check_same_symbols(graph.parent / "phones.txt", ali / "phones.txt")
        self._graph, self._seed, self._nj = read_graph(graph, seed.transitions), seed, nj
        self._words = Symbols(graph.parent / "words.txt")
        data = open_data(source, mfcc_config_of(ali))
        transform_dir = transform_dir or find_transforms(data, ali, graph, "--dev-transform-dir")
        features = Features(data, Pipeline.read(ali, transform_dir), seed.gmms.dim)
        features.check_fit(Scorer(seed.gmms))
        references = data.references
        if not any(references.values()):
            raise InputError(f"{data.name}: a dev set needs transcripts")
        check_vocabulary(data, self._words.ids, self._words.path)
        if own_transforms(ali) and not transform_dir:
            adapt_by_decoding(features, seed, self._graph, graph.parent, nj)
        self._features = dict(
            map_utterances("Reading", features, list(references), data.name, max_skipped, nj)
        )
        self.references: Transcripts = {key: references[key] for key in self._features}
        self._searcher: Gmms | None = None
        self._lattices: dict[str, bytes | None] = {}
        self.digest = array_digest(self.references, *self._features.values(), *self._graph)

    def __call__(self, model: Gmms, searcher: Gmms) -> DevResult:
        if searcher is not self._searcher:
            self._decode(searcher)
        scorer = Scorer(model)
        results = list(
            fork_map(lambda key: self._rescore(scorer, key), [*self._features], self._nj)
        )
        errors, expected = np.sum([counts for counts, _ in results], axis=0)
        best = int(errors.argmin())
        metrics = {
            "errors": int(errors[best]),
            "smoothed_errors": float((errors + expected).min() / 2),
            "words": sum(map(len, self.references.values())),
            "lm_weight": LM_WEIGHTS[best],
        }
        hypotheses = (self._words.spell(strings[best]) for _, strings in results)
        return DevResult(metrics, dict(zip(self._features, hypotheses, strict=True)))

    def _decode(self, model: Gmms) -> None:
        decoder = Decoder(self._graph, self._seed._replace(gmms=model), _ACWT, _BEAMS)

        def decode(key: str) -> bytes | None:
            advance(1)
            with contextlib.suppress(Skip):
                return pack(decoder.paths(self._features[key]))
            return None

        with progress("Decoding dev", len(self._features)) as advance:
            lattices = thread_map(decode, self._features, self._nj)
            self._lattices, self._searcher = dict(zip(self._features, lattices, strict=True)), model

    def _rescore(self, scorer: Scorer, key: str) -> tuple[Array, list[tuple[int, ...]]]:
        """For each LM weight: the errors, their expectation over an N-best list, the string."""
        reference = [composed(word) for word in self.references[key]]
        if (packed := self._lattices[key]) is None:
            return np.full((2, len(LM_WEIGHTS)), len(reference)), [()] * len(LM_WEIGHTS)
        lattice, pdf_of = unpack(packed), self._seed.transitions.pdf
        loglikes = scorer.loglikes(self._features[key]).spans(*lattice.spans, pdf_of)
        lattice = dataclasses.replace(lattice, acoustic_costs=-loglikes)
        lattice = determinize(lattice, _ACWT, _BEAMS.lattice_beam)
        best = [lattice.best_arcs(1 / weight) for weight in LM_WEIGHTS]
        others = best_strings(lattice.dag, lattice.words, lattice.scores(_ACWT), _NBEST)
        paths = {lattice.words_on(arcs): arcs for arcs in best + others}
        errors = {
            words: edit_distance(reference, [composed(w) for w in self._words.spell(words)])
            for words in paths
        }
        costs = np.array(
            [
                [c[arcs].sum() for arcs in paths.values()]
                for c in (lattice.graph_costs, lattice.acoustic_costs)
            ],
            np.float64,
        )
        scores = -costs[0] - costs[1] / np.array(LM_WEIGHTS)[:, None]
        shares = np.exp(scores - scores.max(axis=1, keepdims=True))
        expected = shares @ np.array(list(errors.values())) / shares.sum(axis=1)
        strings = [lattice.words_on(arcs) for arcs in best]
        return np.array([[errors[words] for words in strings], expected]), strings
