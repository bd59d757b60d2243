"""A network as the seed of `train`."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Cache
from kaldi_margin.formats.tensors import SUFFIX
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.models.network import Network, write_network
from kaldi_margin.objectives.network_corpus import NetworkCorpusAddress
from kaldi_margin.training.criterion_trainer import TrainingSetup
from kaldi_margin.training.fit import Training
from kaldi_margin.training.method import Method
from kaldi_margin.training.model_kinds import NETWORK
from kaldi_margin.training.seed import Seed
from kaldi_margin.training.train_nnet import check_network_setup
from kaldi_margin.training.trainer import Trainer

_SAMPLE = 8  # utterances, on which drift is measured


class NetworkSeed(Seed):
    kind, suffix, address_type = NETWORK, SUFFIX, NetworkCorpusAddress

    def __init__(self, directory: ModelDirectory, device: str, nj: int) -> None:
        check_network_setup(None, device)
        super().__init__(directory)
        self.model, self._device, self._nj = directory.network, device, nj

    def lead(self, work: Callable[[], Training], exp: Path) -> Training:
        from kaldi_margin.models.processes import lead_or_serve

        return lead_or_serve(work, exp, self._device)

    def begin(self, ali: ModelDirectory, exp: Path) -> None:
        ali.begin_network(exp, self.directory.scoring.encoder, self.directory)

    def arrays(self, model: Network) -> Mapping[str, Array]:
        return dict(sorted(model.weights.items()))

    def write(self, path: Path, model: Network) -> None:
        write_network(path, model)

    def drift(self, cache: Cache, searcher: Network, model: Network) -> float:
        """The mean divergence of a frame's posteriors, on a few utterances."""
        divergences = []
        for index in range(0, len(cache), max(len(cache) // _SAMPLE, 1)):
            features = cache.load(index).features
            old, new = (
                n.loglikes(features).values + n.weights["log_priors"] for n in (searcher, model)
            )
            divergences.append((np.exp(old) * (old - new)).sum(axis=1))
        return float(np.concatenate(divergences).mean())

    def trainer(self, setup: TrainingSetup, method: Method, runner: Runner) -> Trainer:
        from kaldi_margin.training.network_trainer import NetworkTrainer

        return NetworkTrainer(setup, method, runner, self.model, self._device, self._nj)
