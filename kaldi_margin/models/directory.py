"""The one loader of a model's directory, such as `exp/tri3`: what is in it, and what it means."""

import contextlib
import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from kaldi_margin._util import layout
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import copy_file, mirror, remove
from kaldi_margin._util.options import Option
from kaldi_margin._util.text import read_text
from kaldi_margin._util.types import PathLike
from kaldi_margin.features.encoder import FOLDER, Encoder
from kaldi_margin.features.encoder_files import ENCODER_FILES
from kaldi_margin.features.matrices import ArchivedScores, Matrices
from kaldi_margin.features.pipeline import Features, Pipeline
from kaldi_margin.formats.model import read_model, read_transitions, write_transitions
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.formats.tensors import SUFFIX
from kaldi_margin.formats.tree import read_tree
from kaldi_margin.models.adaptation import AdaptationModels
from kaldi_margin.models.gmm import Scorer
from kaldi_margin.models.network import Network, read_network, write_network
from kaldi_margin.plugin.gmms import GmmHmm
from kaldi_margin.search.loglikes import AcousticModel, IdentityModel
from kaldi_margin.search.transitions import TransitionModel
from kaldi_margin.search.tree import Tree

log = logging.getLogger(__name__)

ALIGNMENT_MODEL = "final.alimdl"  # Kaldi's, for speakers who have no transform yet
# fMLLR needs a density, and a discriminatively trained model is none. So its ML seed is kept.
ADAPTATION_MODEL = "final.adaptmdl"
NETWORK_FILE = f"final{SUFFIX}"
ENCODED = "encoded"  # the cache of an encoder's outputs
SUBSAMPLING = "frame_subsampling_factor"
# What every model that is trained from this one inherits.
_COMPANIONS = ("tree", ALIGNMENT_MODEL, "final.occs", "full.mat")
PARTS = (*layout.MODEL, "run.json", *layout.within(FOLDER, tuple(ENCODER_FILES)))


class Scoring(NamedTuple):
    """What the making of features must know of the model that will score them."""

    model: AcousticModel | None  # None while it does not exist
    dim: int | None
    encoder: Encoder | None

    def check_fit(self, features: Features) -> None:
        """Warn if the features are unlike those that the model was trained on."""
        if self.model and not self.encoder:
            features.check_fit(self.model)


class ModelDirectory:
    """Each part is read and checked when it is first asked for.

    A network's directory has `final.safetensors`, and a `final.mdl` with only the transitions.
    """

    def __init__(self, path: PathLike, model_name: str = "final.mdl") -> None:
        self.path = Path(path)
        if model_name == "final.mdl" and (self.path / NETWORK_FILE).exists():
            model_name = NETWORK_FILE
        self.model_file, self.has_network = self.path / model_name, model_name.endswith(SUFFIX)
        self.transitions_file = self.path / "final.mdl" if self.has_network else self.model_file

    @staticmethod
    def of_model(file: PathLike) -> "ModelDirectory":
        """The directory around a model's file, with that model in place of `final.mdl`."""
        return ModelDirectory(Path(file).parent, Path(file).name)

    @staticmethod
    def named(path: PathLike) -> "ModelDirectory":
        """From a directory, or from a model's file in it."""
        is_file = Path(path).is_file() or (
            Path(path).suffix in (".mdl", SUFFIX) and not Path(path).is_dir()
        )
        return ModelDirectory.of_model(path) if is_file else ModelDirectory(path)

    @cached_property
    def transitions(self) -> TransitionModel:
        """These begin any of Kaldi's models, so they can be read from nnet3's too."""
        return read_transitions(self.transitions_file)

    @cached_property
    def tree(self) -> Tree:
        return read_tree(self.path / "tree")

    @cached_property
    def gmm_hmm(self) -> GmmHmm:
        if self.has_network:
            raise InputError(f"{self.path} holds a network, where a GMM model is needed")
        return read_model(self.model_file)

    @cached_property
    def network(self) -> Network:
        network = read_network(self.model_file)
        if network.num_pdfs != self.transitions.num_pdfs:
            raise InputError(f"{self.model_file} does not belong to {self.transitions_file}")
        try:
            network.config.plugin()
        except InputError as error:
            raise InputError(f"{self.model_file}: {error}") from error
        return network

    @cached_property
    def acoustic_model(self) -> AcousticModel:
        return self.network if self.has_network else Scorer(self.gmm_hmm.gmms)

    @cached_property
    def scoring(self) -> Scoring:
        name = self.network.config.encoder if self.has_network else None
        encoder = Encoder(name, self.path / ENCODED) if name else None
        return Scoring(self.acoustic_model, self.acoustic_model.dim, encoder)

    def encode_in(self, cache: Path | None) -> None:
        """Keep the outputs of any encoder there, or nowhere, and leave this directory as it is."""
        if encoder := self.scoring.encoder:
            self.scoring = self.scoring._replace(encoder=replace(encoder, cache=cache))

    @property
    def has_single_gaussians(self) -> bool:
        return not self.has_network and self.gmm_hmm.has_single_gaussians

    @property
    def frame_subsampling(self) -> int:
        """How many frames of features a transition takes: 1, but 3 in Kaldi's chain models."""
        if not (path := self.path / SUBSAMPLING).exists():
            return 1
        try:
            return Option(SUBSAMPLING, int, low=1).parse(read_text(path).strip())
        except InputError:
            raise InputError(f"{path}: expected a whole number from 1 up") from None

    def features(
        self, source: object, transform_dir: PathLike | None = None, scoring: Scoring | None = None
    ) -> Features:
        """A data source under this directory's pipeline, with any speakers' transforms.

        They are for this directory's model, or for the one that `scoring` describes.
        """
        _, dim, encoder = scoring or self.scoring
        pipeline = Pipeline.read(self.path, None if encoder else transform_dir)
        return Features(source, replace(pipeline, encoder=encoder), dim)

    @property
    def is_speaker_adapted(self) -> bool:
        return (self.path / ALIGNMENT_MODEL).exists()

    @cached_property
    def adaptation_file(self) -> Path:
        """The model under which speakers' transforms are estimated."""
        if (self.path / ADAPTATION_MODEL).exists():
            return self.path / ADAPTATION_MODEL
        if self.has_network and self.is_speaker_adapted:
            raise InputError(f"{self.path / ADAPTATION_MODEL}: no such file, and fMLLR needs it")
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

    @property
    def unadapted_model(self) -> AcousticModel:
        """What scores the features of a speaker who has no transform yet."""
        return Scorer(self.adaptation_models.unadapted.gmms)

    def files(self) -> list[Path]:
        """The model's own files that decoding may read, whether or not they exist."""
        return [self.model_file, self.path / ALIGNMENT_MODEL, self.path / ADAPTATION_MODEL]

    def parts(self) -> list[Path]:
        """All the files that make up the final model, and no others that lie beside them."""
        names = list(PARTS)
        if self.is_speaker_adapted and not (self.path / ADAPTATION_MODEL).exists():
            names.append("0.mdl")  # The runs of release 0.1 adapt to speakers by it.
        return [self.path / name for name in names if (self.path / name).is_file()]

    def copy_companions(self, target: Path, adaptation_file: Path | None) -> None:
        """Give `target` what a model of this tree and these features needs beside it."""
        mirror(self.path, target, _COMPANIONS)
        if adaptation_file:
            copy_file(adaptation_file, target / ADAPTATION_MODEL)
        else:
            remove(target / ADAPTATION_MODEL)

    def copy_to(self, target: Path) -> None:
        """Give `target` the model too, as an alignment directory has it."""
        is_own = self.adaptation_file == self.model_file
        self.copy_companions(target, None if is_own else self.adaptation_file)
        _share_encoded(self.path / ENCODED, target)
        mirror(self.path, target, [SUBSAMPLING, NETWORK_FILE, "final.mdl"])
        if self.has_network and (self.path / FOLDER).is_dir():  # The copy must say where that is.
            write_network(target / NETWORK_FILE, self.network)

    def begin_network(
        self, target: Path, encoder: Encoder | None, seed: "ModelDirectory | None" = None
    ) -> None:
        """Give `target` what a network on these pdfs and features needs beside it."""
        origin = seed if seed and seed.is_speaker_adapted else self
        is_adapted = self.is_speaker_adapted and not encoder
        self.copy_companions(target, origin.adaptation_file if is_adapted else None)
        if encoder and encoder.cache:
            remove(target / ALIGNMENT_MODEL)
            _share_encoded(encoder.cache, target)
        write_transitions(target / "final.mdl", (seed or self).transitions)


def _share_encoded(cache: Path, target: Path) -> None:
    """Let another directory use an encoder's cache, if there is one."""
    link = target / ENCODED
    if cache.is_dir() and not link.is_dir():
        link.unlink() if link.is_symlink() else remove(link)
        link.symlink_to(os.path.relpath(cache.resolve(), target.resolve()))


def check_same_kind(exp: Path, *, is_network: bool) -> None:
    """Refuse to train a network where a GMM is, or the reverse."""
    has_network = any(exp.glob(f"*{SUFFIX}"))
    has_gmm = (exp / "final.mdl").exists() and not has_network and _has_gmms(exp / "final.mdl")
    if has_gmm if is_network else has_network:
        raise InputError(
            f"{exp} holds {'a GMM' if is_network else 'a network'}. Use a new directory, or "
            "--stage 0 to replace that model"
        )


def _has_gmms(file: Path) -> bool:
    with contextlib.suppress(InputError):
        return bool(read_model(file))
    return False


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
        self._scoring = Scoring(None, None, None)
        if loglikes is None:
            self._scoring, self.model = directory.scoring, directory.acoustic_model
            self.features = directory.features(source, transform_dir)
            self.lacks_transforms = directory.is_speaker_adapted and not transform_dir
        else:
            self.model = IdentityModel(directory.transitions.num_pdfs)
            # Another program made the scores, so the features need not be this directory's.
            pipeline = replace(Pipeline.read(directory.path, transform_dir), mfcc_config=None)
            self.features = Features(source, pipeline)
        self.data = self.features.data

    def check_fit(self) -> None:
        self._scoring.check_fit(self.features)

    def matrices(self, keys: Sequence[str]) -> Matrices:
        """What `model` scores for these utterances, with the transforms that are known by now."""
        if self._loglikes is None:
            return Matrices.of(self.features, keys)
        return ArchivedScores(self._loglikes, self.data.name, keys, self.model.num_pdfs)
