"""A trained network as an acoustic model. torch is imported only once it has to score."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from kaldi_margin._util.errors import Error, InputError, require_extra
from kaldi_margin._util.options import flag
from kaldi_margin._util.text import without_paths
from kaldi_margin._util.types import Array
from kaldi_margin.features.encoder import (
    BESIDE,
    FOLDER,
    FRAMES_PER_VECTOR,
    EncoderName,
    save_encoder,
)
from kaldi_margin.formats.tensors import read_tensors, write_tensors
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.model import AcousticModel, find_spread_misfit
from kaldi_margin.models.network_options import Muon
from kaldi_margin.plugin.architecture import Architecture
from kaldi_margin.plugin.registry import blaming, registry
from kaldi_margin.plugin.settings import NO_START, Facts
from kaldi_margin.search.beam import Beams
from kaldi_margin.search.loglikes import MatrixLoglikes

if TYPE_CHECKING:
    from kaldi_margin.models.descent import Learner

Result = TypeVar("Result")

_KIND, _VERSION = "kaldi-margin network", 1
_building = threading.Lock()


class NetworkConfig(NamedTuple):
    """All of a network but its weights."""

    architecture: str
    options: Mapping[str, Any]  # the architecture's
    dim: int  # of a frame of features
    num_pdfs: int
    encoder: EncoderName | None

    @property
    def frames_per_input(self) -> int:
        return FRAMES_PER_VECTOR if self.encoder else 1

    def inputs(self, features: Array) -> Array:
        """The vectors that the layers get, in single precision, from features [frames, dim]."""
        size = self.frames_per_input
        whole = (
            np.pad(features, ((0, size - len(features)), (0, 0)))
            if len(features) < size
            else features
        )
        count = len(whole) // size  # A last frame that is left over uses the vector before it.
        return whole[: count * size].reshape(count, -1).astype(np.float32, copy=False)

    def plugin(self) -> Architecture:
        with blaming(f"architecture {self.architecture}"):
            return registry().architecture(self.architecture)(**self.options)


class TorchModel(AcousticModel):
    """A model that torch scores, on the CPU and on the caller's thread, and that descent trains."""

    weights: Mapping[str, Array]

    @abstractmethod
    def _build(self) -> Any:
        """What scores for it."""

    @property
    def num_members(self) -> int:
        """The networks in it that are trained apart."""
        return 1

    @abstractmethod
    def learner(self, state: Mapping[str, Array], device: Any, member: int) -> "Learner":
        """`state` is what the last epoch's learners gave, or else empty."""

    @classmethod
    def check_device(cls, device: str) -> None:
        require_extra("nnet", "training a network")
        from kaldi_margin._util.devices import open_device

        open_device(device)

    @classmethod
    def lead(cls, work: Callable[[], Result], workers: Workers) -> Result:
        from kaldi_margin.models.processes import lead_or_serve

        return lead_or_serve(work, workers.directory, workers.device)

    @property
    def module(self) -> Any:
        with _building:
            if "_module" not in vars(self):
                vars(self)["_module"] = self._build()
            return vars(self)["_module"]

    def arrays(self) -> Mapping[str, Array]:
        return dict(sorted(self.weights.items()))

    def with_arrays(self, arrays: Mapping[str, Array]) -> Self:
        return replace(self, weights=arrays)  # type: ignore[type-var]


@dataclass(frozen=True, eq=False)
class Network(TorchModel):
    """Its scores are log posteriors less log priors.

    `weights` has "mean" and "deviation" of the inputs, "log_priors", and the architecture's own
    tensors under "layers.".
    """

    name, suffix, optimizer = "network", ".safetensors", Muon
    usual_facts = Facts(network=True, hours=5.0)
    defaults: ClassVar[Mapping[str, object]] = {
        "start_from": NO_START,
        # A network soon learns to beat the competitors that are kept, and loses to others.
        "competitors": "graph",
        "max_drift": 1.0,
        "ml_weight": 0.1,
        "num_iters": 3,
        "max_iters": 3,
        "max_disk": 100.0,
        "acwt": 0.125,
    }
    lacks = (*AcousticModel.lacks, "start_from", "pull", "stretch")
    narrow_beams = Beams(10.0, 6.0, 1000), Beams(30.0, 5.0)  # Its scores are sharp.

    config: NetworkConfig
    weights: Mapping[str, Array]

    @classmethod
    def read(cls, path: Path) -> Self:
        header, weights = read_tensors(path, _KIND, _VERSION)
        try:
            encoder = header["encoder"] and EncoderName(**header["encoder"]).seen_from(path.parent)
            config = NetworkConfig(**header | {"encoder": encoder})
            size = config.dim * config.frames_per_input
            shapes = [weights[name].shape for name in ("mean", "deviation", "log_priors")]
            if shapes != [(size,), (size,), (config.num_pdfs,)]:
                raise ValueError("its sizes disagree")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: the network is damaged ({error})") from error
        for name, array in weights.items():
            if not np.isfinite(array).all():
                raise InputError(f"{path}: {name} holds NaN or infinite values")
        return cls(config, weights)

    def write(self, path: Path) -> None:
        header = self.config._asdict() | {"encoder": self.encoder and self.encoder._asdict()}
        write_tensors(path, _KIND, _VERSION, header, self.weights)

    def check_usable(self) -> None:
        self.config.plugin()

    def write_portable(self, path: Path) -> None:
        for name, value in self.config.options.items():
            if isinstance(value, str) and without_paths(value) != value:
                raise InputError(
                    f"the network's architecture needs {flag(name)} {value}, which an archive "
                    "cannot hold"
                )
        if self.encoder:
            save_encoder(self.encoder, path.with_name(FOLDER))
            config = self.config._replace(encoder=self.encoder._replace(name=BESIDE))
            replace(self, config=config).write(path)

    @classmethod
    def decoding_beams(cls, num_arcs: int) -> tuple[float, Beams]:
        # Margin training spreads its scores, and narrower beams then lose words.
        return cls.scales.acoustic, Beams(14.0, 6.0, 5000)

    @property
    def encoder(self) -> EncoderName | None:
        return self.config.encoder

    @property
    def facts(self) -> Facts:
        return replace(self.usual_facts, encoder=bool(self.encoder))

    @property
    def num_pdfs(self) -> int:
        return self.config.num_pdfs

    @property
    def dim(self) -> int:
        return self.config.dim

    def _build(self) -> Any:
        from kaldi_margin.models.torch_module import ScoringModule

        return ScoringModule.of(self.config, self.weights).eval()

    def learner(self, state: Mapping[str, Array], device: Any, member: int) -> "Learner":
        from kaldi_margin.models.network_learner import NetworkLearner

        return NetworkLearner(self, state, device)

    def loglikes(self, features: Array) -> MatrixLoglikes:
        scores = self.module.score(self.config.inputs(features))
        if not np.isfinite(scores).all():
            raise Error("the network gives scores that are NaN or infinite")
        rows = np.arange(len(features)) // self.config.frames_per_input
        return MatrixLoglikes.of(scores, np.minimum(rows, len(scores) - 1))

    def find_misfit(self, features: Array) -> str | None:
        return find_spread_misfit(features, self.weights["deviation"] ** 2)

    def drift(self, old: Self, sample: Iterable[Array]) -> float:
        """The mean divergence of a frame's posteriors."""
        divergences = []
        for features in sample:
            before, after = (
                n.loglikes(features).values + n.weights["log_priors"] for n in (old, self)
            )
            divergences.append((np.exp(before) * (before - after)).sum(axis=1))
        return float(np.concatenate(divergences).mean())

    def describe(self) -> dict[str, Any]:
        config = self.config
        facts = {"kind": "network", "architecture": config.architecture, **config.options}
        facts |= {"encoder": config.encoder.name} if config.encoder else {}
        size = sum(array.size for name, array in self.weights.items() if name.startswith("layers."))
        sizes = {"pdfs": self.num_pdfs, "dimension": self.dim * config.frames_per_input}
        return facts | sizes | {"parameters": size}
