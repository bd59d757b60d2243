"""The one loader of a model's directory, such as `exp/tri3`: what is in it, and what it means."""

import contextlib
import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import cast

from kaldi_margin._util import layout
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import copy_file, mirror, remove
from kaldi_margin._util.options import Option
from kaldi_margin._util.text import read_text
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.mfcc import mfcc_config_of
from kaldi_margin.data.sources import open_data
from kaldi_margin.features.encoder import FOLDER, Encoder
from kaldi_margin.features.encoder_files import ENCODER_FILES
from kaldi_margin.features.matrices import ArchivedScores, Matrices
from kaldi_margin.features.pipeline import Features, Pipeline
from kaldi_margin.formats.model import read_transitions, write_transitions
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.formats.tree import read_tree
from kaldi_margin.models import network  # noqa: F401  (Importing a kind adds it to KINDS.)
from kaldi_margin.models.adaptation import AdaptationModels
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.models.model import CHAIN_SCALES, KINDS, AcousticModel, GivenScores, Model, Scales
from kaldi_margin.search.transitions import TransitionModel
from kaldi_margin.search.tree import Tree

log = logging.getLogger(__name__)

FINAL_MDL = "final.mdl"
ALIGNMENT_MODEL = "final.alimdl"  # Kaldi's, for speakers who have no transform yet
# fMLLR needs a density, and a discriminatively trained model is none. So its ML seed is kept.
ADAPTATION_MODEL = "final.adaptmdl"
ENCODED = "encoded"  # the cache of an encoder's outputs
SUBSAMPLING = "frame_subsampling_factor"
# What every model that is trained from this one inherits.
_COMPANIONS = ("tree", ALIGNMENT_MODEL, "final.occs", "full.mat")
OFFSETS = "offsets.mat"  # of an aligner's boundaries, as learnt from corrections
PARTS = (*layout.MODEL, OFFSETS, "run.json", *layout.within(FOLDER, tuple(ENCODER_FILES)))


class ModelDirectory:
    """Each part is read and checked when it is first asked for.

    Unless the model is a `.mdl` file, it has a `final.mdl` beside it with only the transitions.
    """

    def __init__(self, path: PathLike, model_name: str = FINAL_MDL) -> None:
        self.path = Path(path)
        if model_name == FINAL_MDL:
            others = (name for name in _final_files() if name != FINAL_MDL)
            model_name = next((n for n in others if (self.path / n).exists()), model_name)
        self.model_file = self.path / model_name
        self.kind = _kind_of(self.model_file) or GmmHmm
        is_whole = self.kind.suffix == GmmHmm.suffix
        self.transitions_file = self.model_file if is_whole else self.path / FINAL_MDL
        # Where any encoder runs, and where its outputs are kept.
        self.device, self.encoder_cache = "cpu", cast(Path | None, self.path / ENCODED)

    @staticmethod
    def of_model(file: PathLike) -> "ModelDirectory":
        """The directory around a model's file, with that model in place of `final.mdl`."""
        return ModelDirectory(Path(file).parent, Path(file).name)

    @staticmethod
    def named(path: PathLike) -> "ModelDirectory":
        """From a directory, or from a model's file in it."""
        is_file = Path(path).is_file() or (_kind_of(Path(path)) and not Path(path).is_dir())
        return ModelDirectory.of_model(path) if is_file else ModelDirectory(path)

    @cached_property
    def transitions(self) -> TransitionModel:
        """These begin any of Kaldi's models, so they can be read from nnet3's too."""
        return read_transitions(self.transitions_file)

    @property
    def scales(self) -> Scales:
        """A chain model's transitions tell its scales, also where only they are read."""
        return self.kind.scales if self.transitions.topology.is_hmm else CHAIN_SCALES

    @cached_property
    def tree(self) -> Tree:
        return read_tree(self.path / "tree")

    @cached_property
    def model(self) -> AcousticModel:
        model = self.kind.read(self.model_file)
        if self.transitions_file != self.model_file and model.num_pdfs != self.transitions.num_pdfs:
            raise InputError(f"{self.model_file} does not belong to {self.transitions_file}")
        try:
            model.check_usable()
        except InputError as error:
            raise InputError(f"{self.model_file}: {error}") from error
        return model

    @property
    def gmm_hmm(self) -> GmmHmm:
        """The model, for the work that only Gaussians can do."""
        if not isinstance(self.model, GmmHmm):
            raise InputError(f"{self.path} holds a {self.kind.name}, where a GMM model is needed")
        return self.model

    @property
    def encoder(self) -> Encoder | None:
        name = self.model.encoder
        return Encoder(name, self.encoder_cache, self.device) if name else None

    @property
    def needs_audio(self) -> bool:
        """Whether a data set's stored features are not enough for it."""
        return bool(self.encoder)

    @property
    def mfcc_config(self) -> Path | None:
        return mfcc_config_of(self.path)

    def open_data(self, source: object) -> DataSet:
        """A data source, whose audio becomes this model's raw features."""
        return open_data(source, self.mfcc_config)

    def features(
        self,
        source: object,
        transform_dir: PathLike | None = None,
        reader: "ModelDirectory | None" = None,
    ) -> Features:
        """A data source under this directory's pipeline, with any speakers' transforms.

        They are for this directory's model, or for that of `reader`.
        """
        model, encoder = (reader or self).model, (reader or self).encoder
        own = replace(Pipeline.read(self.path), encoder=encoder, subsampling=model.subsampling)
        return Features(source, own.with_transforms_in(transform_dir), model.dim)

    @property
    def is_speaker_adapted(self) -> bool:
        return (self.path / ALIGNMENT_MODEL).exists()

    @cached_property
    def adaptation_file(self) -> Path:
        """The model under which speakers' transforms are estimated."""
        if (self.path / ADAPTATION_MODEL).exists():
            return self.path / ADAPTATION_MODEL
        if self.is_speaker_adapted and not self.kind.has_gaussians:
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
        if self.model.subsampling != 1:
            raise InputError(f"{self.path}: fMLLR needs a model that scores every frame")
        adapted = self.gmm_hmm if file == self.model_file else GmmHmm.read(file)
        if not self.is_speaker_adapted:
            return AdaptationModels(adapted, adapted)
        first = GmmHmm.read(self.path / ALIGNMENT_MODEL)
        for name, model in ((ALIGNMENT_MODEL, first), (file.name, adapted)):
            if (model.dim, model.transitions.num_tids) != (adapted.dim, self.transitions.num_tids):
                raise InputError(f"{self.path / name} does not belong to the model beside it")
        return AdaptationModels(first, adapted)

    def files(self) -> list[Path]:
        """The model's own files that decoding may read, whether or not they exist."""
        return [self.model_file, self.path / ALIGNMENT_MODEL, self.path / ADAPTATION_MODEL]

    def parts(self) -> list[Path]:
        """All the files that make up the final model, and no others that lie beside them."""
        names = list(dict.fromkeys([*PARTS, *_final_files()]))
        if self.is_speaker_adapted and not (self.path / ADAPTATION_MODEL).exists():
            names.append("0.mdl")  # The runs of release 0.1 adapt to speakers by it.
        return [self.path / name for name in names if (self.path / name).is_file()]

    def _copy_companions(self, target: Path, adaptation_file: Path | None) -> None:
        """Give `target` what a model of this tree and these features needs beside it."""
        mirror(self.path, target, _COMPANIONS)
        if adaptation_file:
            copy_file(adaptation_file, target / ADAPTATION_MODEL)
        else:
            remove(target / ADAPTATION_MODEL)

    def copy_to(self, target: Path) -> None:
        """Give `target` the model too, as an alignment directory has it."""
        is_own = self.adaptation_file == self.model_file
        self._copy_companions(target, None if is_own else self.adaptation_file)
        _share_encoded(self.path / ENCODED, target)
        mirror(self.path, target, [SUBSAMPLING, *reversed(_final_files())])
        if (self.path / FOLDER).is_dir() and self.model.encoder:  # The copy must say where that is.
            self.model.write(target / self.model_file.name)

    def furnish(
        self, target: Path, kind: type[Model], features: Features, seed: "ModelDirectory"
    ) -> None:
        """Give `target` what a model needs beside it that is trained from these alignments."""
        encoder, origin = features.pipeline.encoder, seed if seed.is_speaker_adapted else self
        is_adapted = self.is_speaker_adapted and not encoder
        features.describe_in(target)
        self._copy_companions(target, origin.adaptation_file if is_adapted else None)
        if encoder and encoder.cache:
            remove(target / ALIGNMENT_MODEL)
            _share_encoded(encoder.cache, target)
        if kind.suffix != GmmHmm.suffix:
            write_transitions(target / FINAL_MDL, seed.transitions)


def _share_encoded(cache: Path, target: Path) -> None:
    """Let another directory use an encoder's cache, if there is one."""
    link = target / ENCODED
    if cache.is_dir() and not link.is_dir():
        link.unlink() if link.is_symlink() else remove(link)
        link.symlink_to(os.path.relpath(cache.resolve(), target.resolve()))


def _kind_of(file: Path) -> type[AcousticModel] | None:
    """A chain model has a GMM's suffix, but a loader of its own."""
    kinds: list[type[AcousticModel]] = [GmmHmm, *KINDS]
    return next((kind for kind in kinds if kind.suffix == file.suffix), None)


def _final_files() -> list[str]:
    """The names that a directory's model may have. The first is `final.mdl`."""
    return list(dict.fromkeys([FINAL_MDL, *(f"final{kind.suffix}" for kind in KINDS)]))


def find_other_kind(exp: Path, kind: type[Model]) -> str | None:
    """The name of the kind of model that a directory holds or is training, if it is another."""
    found = (k for k in KINDS if k.suffix != GmmHmm.suffix and any(exp.glob(f"*{k.suffix}")))
    if (held := next(found, None)) is None and kind is not GmmHmm:
        with contextlib.suppress(InputError):
            held = type(GmmHmm.read(exp / FINAL_MDL))
    return held.name if held not in (None, kind) and held else None


class ModelInputs:
    """What a search is given for a data set: features and the model, or an archive's scores."""

    def __init__(
        self,
        directory: ModelDirectory,
        source: object,
        transform_dir: PathLike | None,
        loglikes: PathLike | None = None,
    ) -> None:
        self._loglikes, self.lacks_transforms = loglikes, False
        if loglikes is None:
            self.model, self.features = directory.model, directory.features(source, transform_dir)
            self.lacks_transforms = directory.is_speaker_adapted and not transform_dir
        else:
            self.model = GivenScores(directory.transitions.num_pdfs)
            # Another program made the scores, so the features need not be this directory's.
            pipeline = replace(Pipeline.read(directory.path, transform_dir), mfcc_config=None)
            size = read_subsampling(directory.path)
            self.features = Features(source, replace(pipeline, subsampling=size))
        self.data = self.features.data

    def check_fit(self) -> None:
        if self._loglikes is None:
            self.features.check_fit(self.model.find_misfit)

    def matrices(self, keys: Sequence[str]) -> Matrices:
        """What `model` scores for these utterances, with the transforms that are known by now."""
        if self._loglikes is None:
            return Matrices.of(self.features, keys)
        return ArchivedScores(self._loglikes, self.data.name, keys, self.model.num_pdfs)


def read_subsampling(directory: Path) -> int:
    """That which Kaldi's scripts record. It is 3 for chain models."""
    if not (path := directory / SUBSAMPLING).exists():
        return 1
    try:
        return Option(SUBSAMPLING, int, low=1).parse(read_text(path).strip())
    except InputError:
        raise InputError(f"{path}: expected a whole number from 1 up") from None
