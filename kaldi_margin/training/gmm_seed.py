"""A GMM-HMM as the seed of `train`."""

from collections.abc import Mapping
from pathlib import Path

from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Cache
from kaldi_margin.formats.model import write_model
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.models.gmm import Scorer
from kaldi_margin.models.gmm_parameters import GmmParametrization
from kaldi_margin.objectives.gmm_corpus import GmmCorpusAddress
from kaldi_margin.plugin.gmms import GmmHmm, Gmms, divergence
from kaldi_margin.training.criterion_trainer import PluginTrainer, TrainingSetup, model_arrays
from kaldi_margin.training.method import Method
from kaldi_margin.training.model_kinds import GMM_HMM
from kaldi_margin.training.seed import Seed


class GmmSeed(Seed):
    kind, suffix, address_type = GMM_HMM, ".mdl", GmmCorpusAddress

    def __init__(self, directory: ModelDirectory) -> None:
        super().__init__(directory)
        self.model, self.acoustic_model = directory.gmm_hmm.gmms, Scorer

    def begin(self, ali: ModelDirectory, exp: Path) -> None:
        ali.copy_companions(exp, self.directory.adaptation_file if ali.is_speaker_adapted else None)

    def arrays(self, model: Gmms) -> Mapping[str, Array]:
        return model_arrays(model)

    def write(self, path: Path, model: Gmms) -> None:
        write_model(path, GmmHmm(self.directory.transitions, model))

    def drift(self, cache: Cache, searcher: Gmms, model: Gmms) -> float:
        return divergence(searcher, model)

    def trainer(self, setup: TrainingSetup, method: Method, runner: Runner) -> PluginTrainer:
        update, unnormalized = method.settings.update, method.settings.unnormalized
        coordinates = GmmParametrization(self.model, update, unnormalized)
        return PluginTrainer(setup, method, runner, coordinates)
