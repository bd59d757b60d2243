"""Where the parts of a chain model lie: in a Vosk folder, in its zip, or in Kaldi's directories."""

import contextlib
import weakref
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from kaldi_margin._util import zips
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import open_input, scratch_directory
from kaldi_margin._util.options import Option, flag, read_options
from kaldi_margin._util.text import Line, read_text
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.mfcc import (
    Mfcc,
    differences,
    mfcc_option,
    online_options,
    write_mfcc_options,
)
from kaldi_margin.data.sources import open_data
from kaldi_margin.features.online import IvectorExtractor, OnlineCmvn, OnlineFeatures
from kaldi_margin.features.pipeline import Features, Pipeline
from kaldi_margin.formats.mfa import is_mfa_model
from kaldi_margin.formats.nnet3 import is_nnet3
from kaldi_margin.models import chain
from kaldi_margin.models.chain import ChainModel
from kaldi_margin.models.directory import FINAL_MDL, SUBSAMPLING, ModelDirectory, read_subsampling
from kaldi_margin.models.nnet3_graph import INPUT

HCLG, HCL, G = "HCLG.fst", "HCLr.fst", "Gr.fst"
_CHUNK = 24  # frames that a decoder computes at once, unless it is told otherwise
_PITCH = ("conf/pitch.conf", "pitch.conf", "conf/online_pitch.conf")
_EXTRACTOR = "ivector_extractor"
_OF_EXTRACTOR = """final.ie final.dubm final.mat global_cmvn.stats online_cmvn.conf splice.conf
splice_opts online_cmvn_iextractor final.ie.id""".split()  # noqa: SIM905
_OF_KALDI = f"""tree phones.txt cmvn_opts online_cmvn global_cmvn.stats final.ie.id den.fst
normalization.fst {SUBSAMPLING}""".split()
# The files and folders that are read if a model's directory has them.
PARTS = ("am", "conf", "graph", "ivector", "rescore", "rnnlm", _EXTRACTOR, *_OF_KALDI)


def is_chain_model(path: PathLike) -> bool:
    """Whether it names one: as a folder, also a partial one, as a zip, or as the network's file."""
    if (path := Path(path)).is_dir():
        signs = (path / "am", path / "conf" / "model.conf", path / HCL)
        return any(map(Path.exists, signs)) or is_nnet3(path / FINAL_MDL)
    if not zipfile.is_zipfile(path):
        return is_nnet3(path)
    names = {member.name for member in zips.members(path)}
    return FINAL_MDL in names and "format.json" not in names and not is_mfa_model(path)


def open_model(path: PathLike) -> ModelDirectory:
    """Any model that a user may name."""
    return ChainDirectory(path) if is_chain_model(path) else ModelDirectory.named(path)


def _first(*paths: Path) -> Path | None:
    return next(filter(Path.exists, paths), None)


class ChainDirectory(ModelDirectory):
    """`graph` is the directory of its graph, if that is not where it would be looked for."""

    needs_audio = True

    def __init__(self, source: PathLike, graph: PathLike | None = None) -> None:
        self.source, self._graph = Path(source), Path(graph) if graph else None
        root, name = self.source, FINAL_MDL
        if zipfile.is_zipfile(root):
            root = self._unpacked()
        elif root.is_file():
            root, name = root.parent, root.name
            root = root.parent if root.name == "am" else root
        super().__init__(root)
        self.kind, self._is_new = ChainModel, bool(_first(root / "am", root / "conf/model.conf"))
        self.model_file = self.transitions_file = root / ("am" * self._is_new) / name
        # Vosk's first layout had all in one folder.
        has_all = (root / "mfcc.conf").exists() and _first(root / HCLG, root / HCL)
        self.is_for_vosk = self._is_new or bool(has_all)

    @cached_property
    def scratch(self) -> Path:
        """A directory that lasts as long as this object."""
        weakref.finalize(self, (stack := contextlib.ExitStack()).close)
        return stack.enter_context(scratch_directory())

    def _unpacked(self) -> Path:
        place = zips.unpack(self.source, self.scratch / self.source.name, FINAL_MDL).parent
        return place.parent if place.name == "am" else place

    @cached_property
    def _decoding(self) -> Mapping[str, Line]:
        """The decoder's options."""
        if self._is_new:
            return read_options(self.path / "conf" / "model.conf")
        return read_options(path) if (path := self.path / "conf/online.conf").exists() else {}

    def _option(self, name: str, default: int) -> int:
        if not (line := self._decoding.get(name)):
            return default
        try:
            return int(Option(name, int, low=1, high=1000).parse(line.text))
        except InputError as error:
            raise line.error(str(error)) from None

    @cached_property
    def model(self) -> ChainModel:
        usual = read_subsampling(self.path) if (self.path / SUBSAMPLING).exists() else None
        factor = self._option(SUBSAMPLING, usual or chain.SUBSAMPLING)
        return ChainModel.read(self.model_file, factor)

    @property
    def tree_file(self) -> Path | None:
        return _first(self.model_file.with_name("tree"))

    @cached_property
    def silence_phones(self) -> list[int]:
        """Those that the decoder is told of."""
        line = self._decoding.get("endpoint.silence_phones")
        return [int(phone) for phone in line.text.split(":") if phone.isdecimal()] if line else []

    @cached_property
    def graph(self) -> Path | None:
        """The directory with `HCLG.fst`, or with `HCLr.fst` and `Gr.fst`."""
        if self._graph or self.is_for_vosk:
            place = self._graph or self.path / ("graph" * self._is_new)
            place = place.parent if place.is_file() else place
            if not _first(place / HCLG, place / HCL):
                raise InputError(f"{place} has neither {HCLG} nor {HCL}")
            return place
        found = sorted({file.parent for file in self.path.glob("graph*/HCL[Gr].fst")})
        if len(found) > 1:
            raise InputError(f"{' and '.join(map(str, found))} are graphs; name one with --graph")
        return found[0] if found else None

    @property
    def whole_graph(self) -> Path:
        """The file that our own decoder searches."""
        if not (self.graph and (self.graph / HCLG).exists()):
            raise InputError(
                f"{self.graph or self.source} has no {HCLG}; name its directory by --graph"
            )
        return self.graph / HCLG

    def check(self) -> None:
        """Read all but the graph, and see that its files are there."""
        _ = self.pipeline
        if not self.is_for_vosk:
            _ = self.whole_graph
        elif self.graph and not (self.graph / HCLG).exists():
            for name in (G, "disambig_tid.int"):
                open_input(self.graph / name).close()

    def describe(self) -> dict[str, Any]:
        """For `info`. A Vosk model is checked as a whole."""
        if not self.is_for_vosk:
            return self.model.describe()
        self.check()
        graph = HCLG if self.graph and (self.graph / HCLG).exists() else f"{HCL} and {G}"
        return self.model.describe() | {"sample_rate": self.sample_rate, "graph": graph}

    @property
    def sample_rate(self) -> int:
        return round(mfcc_option(self._options, "sample_frequency"))

    @cached_property
    def _raw_config(self) -> Path:
        """The options of its MFCCs or filterbanks."""
        if pitch := _first(*(self.path / name for name in _PITCH)):
            raise InputError(f"{pitch}: the model takes pitch features, which are not implemented")
        own = [self.path / name for name in ("conf/mfcc.conf", "conf/fbank.conf", "mfcc.conf")]
        # Kaldi's recipes train in exp/chain/NAME.
        above = [self.path.resolve() / up / "conf/mfcc_hires.conf" for up in ("../../..", "../..")]
        if not (found := _first(*own, self.path / "fbank.conf", *above * (not self.is_for_vosk))):
            raise InputError(f"{own[0]} is missing. It must have the options of the features")
        return found

    @cached_property
    def _options(self) -> Mapping[str, str]:
        """Those options, with the permission to resample that an online decoder has."""
        return online_options(self._raw_config)

    @cached_property
    def mfcc_config(self) -> Path:
        options = self._options
        dim, wanted = Mfcc(self._raw_config, 0, options).dim, self.model.computation.dims[INPUT]
        if dim != wanted:
            pitch = ", as if pitch were added, which is not implemented" * (wanted - dim in (3, 4))
            raise InputError(
                f"{self._raw_config} makes features of dimension {dim}, but {self.model_file} "
                f"takes {wanted}{pitch}"
            )
        write_mfcc_options(path := self.scratch / "mfcc.conf", options)
        return path

    @cached_property
    def _extractor(self) -> Path | None:
        if not self.model.ivector_dim:
            return None
        if self.is_for_vosk:
            return self.path / "ivector"
        if own := _first(self.path / _EXTRACTOR, self.path / "ivector"):
            return own
        found = [
            place
            for place in sorted(self.path.resolve().parent.parent.glob("nnet3*/extractor"))
            if len({read_text(file) for p in (place, self.path) for file in p.glob("*.ie.id")}) < 2
        ]
        if len(found) != 1:
            raise InputError(
                f"{self.model_file} takes i-vectors, and it is not clear whose. Copy or link their "
                f"extractor's directory to {self.path / _EXTRACTOR}"
            )
        return found[0]

    @cached_property
    def pipeline(self) -> Pipeline:
        model, config, cmvn, extractor = self.model, self.mfcc_config, None, None
        sizes = {model.dim - model.ivector_dim}
        statistics = self.model_file.with_name("global_cmvn.stats")
        if statistics.exists() if self.is_for_vosk else (self.path / "online_cmvn").exists():
            own = _first(self.path / "conf/online_cmvn.conf", self.path / "cmvn_opts")
            cmvn = OnlineCmvn.read(statistics, None if self.is_for_vosk else own)
            sizes.add(cmvn.moments.shape[1])
        if place := self._extractor:
            splice = _first(place / "splice.conf", place / "splice_opts") or place / "splice.conf"
            normalizes = (place / "online_cmvn_iextractor").exists() and not self.is_for_vosk
            extractor = IvectorExtractor.read(place, splice, normalizes)
            sizes.add(extractor.cmvn.moments.shape[1])
        if len(sizes) > 1 or (extractor and extractor.size != model.ivector_dim):
            raise InputError(f"{place or statistics} has other dimensions than {self.model_file}")
        size = model.subsampling
        chunk = -(-self._option("frames_per_chunk", _CHUNK) // size) * size
        online = OnlineFeatures(cmvn, extractor, chunk, model.computation.times[INPUT].beyond)
        by_speaker = not (cmvn or self.is_for_vosk) and _first(self.path / "cmvn_opts")
        options = read_text(by_speaker) if by_speaker else f"{flag('norm_means')}=false"
        own_parts: dict[str, Any] = {"online": online, "subsampling": size, "directory": self.path}
        return replace(Pipeline.of(config, cmvn_opts=options), **own_parts)

    def open_data(self, source: object) -> DataSet:
        """With features from the audio if there is any, since stored ones are seldom the same."""
        data, options = open_data(source, self.mfcc_config, prefer_audio=True), self._options
        audio, own = data.audio, data.mfcc_options
        if not audio or (own is not None and not differences(own, options)):
            return data
        mfcc = Mfcc(self.mfcc_config, 0, options)  # The caller opened it, for other features.
        anew: dict[str, Any] = dict.fromkeys(("cmvn", "fingerprint", "frame_shift"))
        return replace(data, features=lambda k: mfcc(*audio(k), k), mfcc_options=options, **anew)

    def features(
        self, source: object, transform_dir: PathLike | None = None, reader: object = None
    ) -> Features:
        if transform_dir:
            raise InputError(f"{self.source} is a chain model, so it takes no --transform-dir")
        return Features(self.open_data(source), self.pipeline, self.model.dim)

    def files_by_place(self) -> dict[PurePosixPath, Path]:
        """What a copy must have to take its place. Parts that lay outside come inside."""

        def under(directory: Path | None, place: str) -> dict[PurePosixPath, Path]:
            files = sorted(filter(Path.is_file, directory.rglob("*"))) if directory else []
            found = {PurePosixPath(place, f.relative_to(directory or "")): f for f in files}
            return {own: f for own, f in found.items() if not own.as_posix().count("/.")}

        if self.is_for_vosk:
            found = under(self.path, "")
            found = {own: file for own, file in found.items() if not own.name.startswith(".")}
        else:
            files = {name: self.path / name for name in _OF_KALDI}
            files[f"conf/{'fbank' if 'fbank' in self._raw_config.name else 'mfcc'}.conf"] = (
                self._raw_config
            )
            if self._extractor:
                files |= {f"{_EXTRACTOR}/{name}": self._extractor / name for name in _OF_EXTRACTOR}
            found = under(self.path / "conf", "conf") | under(self.graph, str(self.graph_place))
            found |= {PurePosixPath(name): file for name, file in files.items() if file.is_file()}
        return found | {self.model_place: self.model_file}

    @property
    def model_place(self) -> PurePosixPath:
        return PurePosixPath("am" * self._is_new, FINAL_MDL)

    @property
    def graph_place(self) -> PurePosixPath:
        if self.is_for_vosk:
            return PurePosixPath("graph" * self._is_new)
        is_inside = self.graph and self.graph.resolve().parent == self.path.resolve()
        return PurePosixPath(self.graph.resolve().name if self.graph and is_inside else "graph")
