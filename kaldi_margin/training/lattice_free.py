"""Lattice-free training of a chain model, which is judged on dev as it begins and as it ends."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from kaldi_margin._util import layout, ledger
from kaldi_margin._util.errors import InputError
from kaldi_margin.data.cache import Cache
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.formats.records import digest
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.chain import ChainModel
from kaldi_margin.models.chain_directory import ChainDirectory
from kaldi_margin.objectives.dense import DenseAddress, DenseConfig, DenseCorpus
from kaldi_margin.plugin.settings import Facts
from kaldi_margin.training.chain_dev import ChainDevSet, Judge, calibrated
from kaldi_margin.training.chain_examples import ChainExamples
from kaldi_margin.training.fit import Setup, Training, fit
from kaldi_margin.training.method import Method, log_defaults
from kaldi_margin.training.trainer import CriterionTrainer

_ENOUGH = 60  # utterances, to choose one number by


class LatticeFreeTrainer(CriterionTrainer):
    def __init__(
        self, seed: ChainModel, method: Method, corpus: DenseCorpus, workers: Workers, cache: Cache
    ) -> None:
        inputs = {
            "training data": cache.digest(),
            "seed model": digest(*seed.arrays().values()),
            "number of iterations": str(method.settings.max_iters),  # It sets every step's size.
        }
        super().__init__(seed, method, corpus, workers, inputs=inputs)

    def is_candidate(self, number: int) -> bool:
        """The steps shrink to nothing over the run, so only its end is worth the decoder's time."""
        return number in (0, self.limits.with_dev)


def train_lattice_free(
    examples: ChainExamples,
    data: DataSet,
    judge: Judge,
    choose: Callable[[Facts], Method],
    decodable: Callable[[ChainModel], ChainDirectory],
    workers: Workers,
    stage: int | None,
) -> Training:
    """`decodable` makes a folder of a model, for the judge."""
    language = examples.language
    directory, seed = language.directory, language.directory.model

    def prepare(place: Path) -> Setup:
        cache, trigram = examples.cache(data, place, judge.max_skipped)
        shift, speakers = (
            directory.features(data).frame_shift,
            map(data.speakers.__getitem__, cache.keys),
        )
        seconds = np.bincount(np.unique([*speakers], return_inverse=True)[1], cache.lengths * shift)
        amounts = {
            "hours": seconds.sum() / 3600,
            "voices": seconds.sum() ** 2 / (seconds @ seconds),
        }
        log_defaults((method := choose(dataclasses.replace(seed.usual_facts, **amounts))).choices)
        settings = method.settings
        dev = examples.sample(examples.divided(judge.data), _ENOUGH)
        alignments = examples.aligned(dev, 1.0)
        held_out = [*map(examples.maker(dev, alignments, trigram), alignments)]
        try:
            strings = [language.transitions.phones_of(own.alignment) for own in held_out]
            graph, wider = trigram.graph(language.tree), trigram.graph(language.tree, strings)
        except ValueError as error:
            raise InputError(
                f"{directory.tree_file} does not belong to {directory.model_file}: {error}"
            ) from None
        config = DenseConfig(language.transitions, language.silence, graph, settings.acwt)
        corpus = DenseAddress(cache.address, config, settings, shift)()
        corpus.words = examples.lang.words
        of_dev = dataclasses.replace(config, graph=wider)
        calibrate = partial(calibrated, config=of_dev, examples=held_out, nj=workers.nj)
        folder = digest(*map(ledger.file_digest, decodable(seed).files_by_place().values()))
        trainer = LatticeFreeTrainer(seed, method, corpus, workers, cache)
        return Setup(
            trainer, lambda _: None, ChainDevSet(judge, seed, calibrate, decodable, folder)
        )

    return fit(ChainModel, prepare, workers, stage, names=layout.RUN)
