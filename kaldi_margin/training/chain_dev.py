"""Judging a chain model by the decoder that its user runs, and calibrating its scores for that."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from kaldi_margin._util.parallel import thread_map
from kaldi_margin.data.cache import Example
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.sources import data_digest
from kaldi_margin.decoding.decoder import DecodePass, Decoder
from kaldi_margin.decoding.scoring import DevResult, ErrorRate, Transcripts, count_errors
from kaldi_margin.decoding.vosk import recognize_all
from kaldi_margin.formats.graph import read_graph
from kaldi_margin.formats.records import digest
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.lang.chain_language import read_symbols
from kaldi_margin.lang.chain_words import spoken
from kaldi_margin.models.chain import ChainModel
from kaldi_margin.models.chain_directory import ChainDirectory
from kaldi_margin.models.directory import ModelInputs
from kaldi_margin.models.model import GivenScores
from kaldi_margin.objectives.dense import DenseConfig, DenseSpace
from kaldi_margin.training.fit import DevSet

log = logging.getLogger(__name__)

_SCALES = 0.2, 1.5


@dataclass(frozen=True)
class Judge:
    """Transcripts and hypotheses are strings of its units, which are words or characters."""

    data: DataSet
    counts_words: bool
    max_skipped: float
    nj: int | None

    def _units(self, words: Sequence[str]) -> list[str]:
        return spoken(words) if self.counts_words else list("".join(spoken(words)))

    @property
    def references(self) -> Transcripts:
        return {key: self._units(words) for key, words in self.data.references.items()}

    def errors(self, directory: ChainDirectory) -> ErrorRate:
        return count_errors(self.references, self(directory))

    def __call__(self, directory: ChainDirectory) -> dict[str, list[str]]:
        keys = list(self.data.references)
        if directory.is_for_vosk:
            data = replace(self.data, speakers={key: self.data.speakers[key] for key in keys})
            heard = recognize_all(directory, data, self.max_skipped, self.nj)
            return {key: self._units(words) for key, words in heard.items()}
        graph = read_graph(file := directory.whole_graph, directory.transitions)
        inputs, names = ModelInputs(directory, self.data, None), read_symbols(file)
        pruning = inputs.model.decoding_beams(graph.num_arcs)
        decoder = Decoder(graph, directory.transitions.pdf, inputs.model, *pruning)
        work = DecodePass(decoder=decoder, keeps_lattices=False)
        decoded = inputs.matrices(keys).findings(
            "Decoding", work, Workers(self.nj), self.max_skipped
        )
        return {key: self._units([names[n] for n in best]) for key, (_, (best,)) in decoded}


def calibrated(
    model: ChainModel, config: DenseConfig, examples: Sequence[Example], nj: int | None
) -> ChainModel:
    """With its scores at the scale that gives these held-out examples the best MMI objective.

    Training stretches the scores, and Vosk's weight on the language model is fixed.
    """
    from scipy.optimize import minimize_scalar

    def scored(example: Example) -> Example:
        return example._replace(features=model.loglikes(example.features).matrix())

    given, examples = GivenScores(model.num_pdfs), list(thread_map(scored, examples, nj))

    def loss(scale: float) -> float:
        def own(example: Example) -> float:
            space = DenseSpace(replace(config, acwt=scale), example, given)
            return space.total() - space.reference_sum().value

        return sum(thread_map(own, examples, nj))

    scale = minimize_scalar(loss, bounds=_SCALES, options={"xatol": 0.02}).x
    log.info("The scores are scaled by %.2f", scale)
    return model.scaled(scale)


class ChainDevSet(DevSet):
    """`decodable` makes a folder of a model. Every model but the seed is calibrated first."""

    def __init__(
        self,
        judge: Judge,
        seed: ChainModel,
        calibrate: Callable[[ChainModel], ChainModel],
        decodable: Callable[[ChainModel], ChainDirectory],
        graph_digest: str,
    ) -> None:
        self._judge, self._calibrate, self._decodable = judge, calibrate, decodable
        self.references, self._tuned = judge.references, {_name(seed): seed}
        self.digest = digest(data_digest(judge.data), graph_digest)

    def tuned(self, model: ChainModel) -> ChainModel:
        if (name := _name(model)) not in self._tuned:
            self._tuned[name] = self._calibrate(model)
        return self._tuned[name]

    def __call__(self, model: ChainModel, searcher: object) -> DevResult:
        heard = self._judge(self._decodable(self.tuned(model)))
        rate = count_errors(self.references, heard)
        return DevResult(
            {"errors": rate.errors, "smoothed_errors": rate.errors, "words": rate.words}, heard
        )


def _name(model: ChainModel) -> str:
    return digest(*model.arrays().values())
