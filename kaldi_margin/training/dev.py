"""The dev set of a word recognizer."""

import dataclasses
import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.parallel import fork_map
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.mfcc import mfcc_config_of
from kaldi_margin.data.sources import open_data
from kaldi_margin.decoding.decoder import Decoder, adapt_by_decoding
from kaldi_margin.decoding.edits import edit_distance
from kaldi_margin.decoding.scoring import DevResult, choose_lm_weight, read_references
from kaldi_margin.features.matrices import Matrices, MatrixPass, ReadPass
from kaldi_margin.features.pipeline import Features, covers, own_transforms, read_transforms
from kaldi_margin.formats.graph import graph_file, read_graph
from kaldi_margin.formats.lang import Symbols, check_same_symbols, composed, joined
from kaldi_margin.formats.records import digest
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.models.model import AcousticModel
from kaldi_margin.search.beam import Beams
from kaldi_margin.search.lattice import pack, unpack
from kaldi_margin.search.strings import best_strings, determinize
from kaldi_margin.training.fit import DevSet

log = logging.getLogger(__name__)

_NBEST = 20


class Dev(NamedTuple):
    """A dev set as the user names it."""

    data: object
    graph: PathLike
    transform_dir: PathLike | None

    @staticmethod
    def of(data: object, graph: PathLike | None, transform_dir: PathLike | None) -> "Dev | None":
        if (data is None) != (graph is None):
            raise InputError("--dev and --graph go together: dev is decoded with that graph")
        return None if graph is None else Dev(data, graph, transform_dir)


def find_transforms(data: DataSet, ali: Path, graph: Path, option: str) -> Path | None:
    """For an fMLLR system, the decoding directory beside the graph that has DATA's transforms."""
    if own_transforms(ali) is None:
        return None
    found = []
    for first in sorted(graph.resolve().parent.parent.glob("decode*/trans.1")):
        if covers(read_transforms(first.parent), data):
            found.append(first.parent)
    # The same speakers may have been decoded under other conditions too.
    named = [place for place in found if place.name.endswith(f"_{Path(data.name).name}")]
    if len(found := named or found) > 1 and not named:
        places = " and ".join(map(str, found))
        raise InputError(f"{places} have transforms for {data.name}; name one with {option}")
    if found:
        log.info("Transforms for %s: %s", data.name, found[0])
    return found[0] if found else None


@dataclass(frozen=True, eq=False, kw_only=True)
class _PathsPass(MatrixPass):
    """A finding is every path within the lattice beam, packed."""

    decoder: Decoder

    def process(self, key: str, matrix: Array, words: Array | None, sums: None) -> bytes:
        return pack(self.decoder.paths(matrix))


class WordDevSet(DevSet):
    """Scores dev at every LM weight. Its features and lattices are kept in memory.

    The workers decode it. Rescoring their lattices is little work, and stays on this machine.
    Its features are made as those of `training` are, which the alignments of `ali` go with.
    """

    def __init__(
        self,
        dev: Dev,
        ali: ModelDirectory,
        training: Features,
        seed: AcousticModel,
        max_skipped: float,
        workers: Workers,
    ) -> None:
        graph, transform_dir, self._workers = graph_file(dev.graph), dev.transform_dir, workers
        self._weights = seed.scales.lm_weights
        check_same_symbols(graph.parent / "phones.txt", ali.path / "phones.txt")
        self._graph, self._pdf_of = read_graph(graph, ali.transitions), ali.transitions.pdf
        acwt, beams = seed.decoding_beams(self._graph.num_arcs)
        self._words = Symbols(graph.parent / "words.txt")
        data = open_data(dev.data, mfcc_config_of(ali.path))
        needs_transforms = own_transforms(ali.path) and not seed.encoder
        if needs_transforms and not transform_dir:
            transform_dir = find_transforms(data, ali.path, graph, "--dev-transform-dir")
        features = Features(data, training.pipeline.with_transforms_in(transform_dir), seed.dim)
        features.check_fit(seed.find_misfit)
        references = read_references(data, self._graph, self._words, refuse=True)
        if not any(references.values()):
            raise InputError(f"{data.name}: a dev set needs transcripts")
        if needs_transforms and not transform_dir:
            adapt_by_decoding(features, ali, self._graph, graph.parent, workers)
        matrices, here = Matrices.of(features, list(references)), Workers(workers.threads)
        self._features = dict(matrices.findings("Reading", ReadPass(), here, max_skipped))
        self._matrices = Matrices(data.name, list(self._features), self._features.__getitem__)
        self.references = {key: references[key] for key in self._features}
        self.derived = {"dev_acwt": acwt, "dev_beams": beams.describe()}
        self._searcher: object = None
        self._lattices: dict[str, bytes] = {}
        self.digest = digest(self.references, *self._features.values(), *self._graph)

    @property
    def _pruning(self) -> tuple[float, Beams]:
        return self.derived["dev_acwt"], Beams.of(self.derived["dev_beams"])

    def __call__(self, model: AcousticModel, searcher: AcousticModel) -> DevResult:
        if searcher is not self._searcher:
            self._decode(searcher)
        rescore = partial(self._rescore, model)
        results = list(fork_map(rescore, list(self._features), self._workers.threads))
        errors, expected = np.sum([counts for counts, _ in results], axis=0)
        best = self._weights.index(choose_lm_weight(dict(zip(self._weights, errors, strict=True))))
        metrics = {
            "errors": int(errors[best]),
            "smoothed_errors": float((errors + expected).min() / 2),
            "words": sum(map(len, self.references.values())),
            "lm_weight": self._weights[best],
        }
        hypotheses = (joined(self._words.spell(strings[best])) for _, strings in results)
        return DevResult(metrics, dict(zip(self._features, hypotheses, strict=True)))

    def _decode(self, model: AcousticModel) -> None:
        """Keep this model's lattices. An utterance that has none counts as deleted."""
        decoder = Decoder(self._graph, self._pdf_of, model, *self._pruning)
        results = self._matrices.results("Decoding dev", _PathsPass(decoder=decoder), self._workers)
        keys = self._matrices.keys
        self._lattices = {keys[i]: paths for some in results for i, paths in some.findings.items()}
        self._searcher = model

    def _rescore(self, model: AcousticModel, key: str) -> tuple[Array, list[tuple[int, ...]]]:
        """The errors and their mean over an N-best list, [2, LM weights], and the strings."""
        reference = [composed(word) for word in self.references[key]]
        if key not in self._lattices:
            return np.full((2, len(self._weights)), len(reference)), [()] * len(self._weights)
        lattice = unpack(self._lattices[key])
        loglikes = model.loglikes(self._features[key]).spans(*lattice.spans, self._pdf_of)
        lattice = dataclasses.replace(lattice, acoustic_costs=-loglikes)
        acwt, beams = self._pruning
        lattice = determinize(lattice, acwt, beams.lattice_beam)
        best = [lattice.best_arcs(1 / weight) for weight in self._weights]
        others = best_strings(lattice.dag, lattice.words, lattice.scores(acwt), _NBEST)
        paths = {lattice.words_on(arcs): arcs for arcs in best + others}
        errors = {
            words: edit_distance(reference, [composed(w) for w in joined(self._words.spell(words))])
            for words in paths
        }
        costs = np.array(
            [
                [c[arcs].sum() for arcs in paths.values()]
                for c in (lattice.graph_costs, lattice.acoustic_costs)
            ],
            np.float64,
        )
        scores = -costs[0] - costs[1] / np.array(self._weights)[:, None]
        shares = np.exp(scores - scores.max(axis=1, keepdims=True))
        expected = shares @ np.array(list(errors.values())) / shares.sum(axis=1)
        strings = [lattice.words_on(arcs) for arcs in best]
        return np.array([[errors[words] for words in strings], expected]), strings
