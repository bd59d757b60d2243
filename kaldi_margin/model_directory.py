"""The one loader of a model's directory, such as `exp/tri3`: what is in it, and what it means."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import copy_file, mirror
from kaldi_margin.base.run_record import RunRecord
from kaldi_margin.base.text import read_text
from kaldi_margin.base.types import PathLike
from kaldi_margin.data.features import Features
from kaldi_margin.data.matrices import Matrices
from kaldi_margin.data.pipeline import Pipeline
from kaldi_margin.data.scores import ArchivedScores
from kaldi_margin.kaldi.model import read_model, read_transitions
from kaldi_margin.kaldi.tree import read_tree
from kaldi_margin.models.acoustic import AcousticModel
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.models.matrix_loglikes import IdentityModel
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.models.transitions import TransitionModel
from kaldi_margin.models.tree import Tree
from kaldi_margin.plugin.options import Option
from kaldi_margin.transforms.adaptation import AdaptationModels

log = logging.getLogger(__name__)

ALIGNMENT_MODEL = "final.alimdl"  # Kaldi's, for speakers who have no transform yet
# fMLLR needs a density, and a discriminatively trained model is none. So its ML seed is kept.
ADAPTATION_MODEL = "final.adaptmdl"
_SUBSAMPLING = "frame_subsampling_factor"
# What every model that is trained from this one inherits.
_COMPANIONS = ("tree", ALIGNMENT_MODEL, "final.occs", "full.mat")


class ModelDirectory:
    """Each part is read and checked when it is first asked for."""

    def __init__(self, path: PathLike, model_name: str = "final.mdl") -> None:
        self.path = Path(path)
        self.model_file = self.path / model_name

    @staticmethod
    def of_model(file: PathLike) -> "ModelDirectory":
        """The directory around a model's file, with that model in place of `final.mdl`."""
        return ModelDirectory(Path(file).parent, Path(file).name)

    @staticmethod
    def named(path: PathLike) -> "ModelDirectory":
        """From a directory, or from a model's file in it."""
        return ModelDirectory.of_model(path) if Path(path).is_file() else ModelDirectory(path)

    @cached_property
    def transitions(self) -> TransitionModel:
        """These begin any of Kaldi's models, so they can be read from nnet3's too."""
        return read_transitions(self.model_file)

    @cached_property
    def tree(self) -> Tree:
        return read_tree(self.path / "tree")

    @cached_property
    def gmm_hmm(self) -> GmmHmm:
        return read_model(self.model_file)

    @cached_property
    def acoustic_model(self) -> AcousticModel:
        return Scorer(self.gmm_hmm.gmms)

    @property
    def has_single_gaussians(self) -> bool:
        return self.gmm_hmm.has_single_gaussians

    @property
    def frame_subsampling(self) -> int:
        """How many frames of features a transition takes: 1, but 3 in Kaldi's chain models."""
        if not (path := self.path / _SUBSAMPLING).exists():
            return 1
        try:
            return Option(_SUBSAMPLING, int, low=1).parse(read_text(path).strip())
        except InputError:
            raise InputError(f"{path}: expected a whole number from 1 up") from None

    def features(self, source: object, transform_dir: PathLike | None = None) -> Features:
        """A data source as this model sees it, with the speakers' transforms if they are named."""
        dim = self.acoustic_model.dim
        return Features(source, Pipeline.read(self.path, transform_dir), dim)

    @property
    def is_speaker_adapted(self) -> bool:
        return (self.path / ALIGNMENT_MODEL).exists()

    @cached_property
    def adaptation_file(self) -> Path:
        """The model under which speakers' transforms are estimated."""
        if (self.path / ADAPTATION_MODEL).exists():
            return self.path / ADAPTATION_MODEL
        has_record = self.is_speaker_adapted and (self.path / "run.json").exists()
        if name := has_record and RunRecord.read(self.path).adaptation_model:
            if (self.path / name).exists():
                return self.path / name
            log.warning(
                "%s is missing, so speakers are adapted to %s, which may give more errors. To "
                "mend that, copy the final.mdl that training started from to %s",
                *(self.path / name, self.model_file, self.path / ADAPTATION_MODEL),
            )
        return self.model_file

    @cached_property
    def adaptation_models(self) -> AdaptationModels:
        file = self.adaptation_file
        adapted = self.gmm_hmm if file == self.model_file else read_model(file)
        if not self.is_speaker_adapted:
            return AdaptationModels(adapted, adapted)
        first = read_model(self.path / ALIGNMENT_MODEL)
        for name, (transitions, gmms) in ((ALIGNMENT_MODEL, first), (file.name, adapted)):
            if (gmms.dim, transitions.num_tids) != (adapted.gmms.dim, self.transitions.num_tids):
                raise InputError(f"{self.path / name} does not belong to the model beside it")
        return AdaptationModels(first, adapted)

    def files(self) -> list[Path]:
        """The model's own files that decoding may read, whether or not they exist."""
        return [self.model_file, self.path / ALIGNMENT_MODEL, self.path / ADAPTATION_MODEL]

    def copy_companions(self, target: Path, adaptation_file: Path | None) -> None:
        """Give `target` what a model of this tree and these features needs beside it."""
        mirror(self.path, target, _COMPANIONS)
        if adaptation_file:
            copy_file(adaptation_file, target / ADAPTATION_MODEL)
        else:
            (target / ADAPTATION_MODEL).unlink(missing_ok=True)

    def copy_to(self, target: Path) -> None:
        """Give `target` the model too, as an alignment directory has it."""
        is_own = self.adaptation_file == self.model_file
        self.copy_companions(target, None if is_own else self.adaptation_file)
        mirror(self.path, target, [_SUBSAMPLING, self.model_file.name])


class ModelInputs:
    """What a search is given for a data set: features and the model, or an archive's scores."""

    def __init__(
        self,
        directory: ModelDirectory,
        source: object,
        transform_dir: PathLike | None,
        loglikes: PathLike | None = None,
    ) -> None:
        self.model: AcousticModel
        self._loglikes, self.lacks_transforms = loglikes, False
        if loglikes is None:
            self.model = directory.acoustic_model
            self.features = directory.features(source, transform_dir)
            self.lacks_transforms = directory.is_speaker_adapted and not transform_dir
        else:
            self.model = IdentityModel(directory.transitions.num_pdfs)
            # Another program made the scores, so the features need not be this directory's.
            pipeline = replace(Pipeline.read(directory.path, transform_dir), mfcc_config=None)
            self.features = Features(source, pipeline)
        self.data = self.features.data

    def check_fit(self) -> None:
        """Warn if the features are unlike those that the model was trained on."""
        if self._loglikes is None:
            self.features.check_fit(self.model)

    def matrices(self, keys: Sequence[str]) -> Matrices:
        """What `model` scores for these utterances, with the transforms that are known by now."""
        if self._loglikes is None:
            return Matrices.of(self.features, keys)
        return ArchivedScores(self._loglikes, self.data.name, keys, self.model.num_pdfs)
