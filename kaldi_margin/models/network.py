"""A trained network as an acoustic model. torch is imported only once it has to score."""

import dataclasses
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_margin._util.errors import Error, InputError
from kaldi_margin._util.types import Array
from kaldi_margin.features.encoder import FRAMES_PER_VECTOR, EncoderName
from kaldi_margin.formats.tensors import read_tensors, write_tensors
from kaldi_margin.plugin.architecture import Architecture
from kaldi_margin.plugin.registry import blaming, registry
from kaldi_margin.search.loglikes import MatrixLoglikes, find_spread_misfit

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


@dataclass(frozen=True, eq=False)
class Network:
    """Its scores are log posteriors less log priors. It scores on the CPU, on the caller's thread.

    `weights` has "mean" and "deviation" of the inputs, "log_priors", and the architecture's own
    tensors under "layers.".
    """

    config: NetworkConfig
    weights: Mapping[str, Array]

    @property
    def num_pdfs(self) -> int:
        return self.config.num_pdfs

    @property
    def dim(self) -> int:
        return self.config.dim

    @property
    def module(self) -> Any:
        with _building:
            if "_module" not in vars(self):
                from kaldi_margin.models.torch_module import ScoringModule

                vars(self)["_module"] = ScoringModule.of(self.config, self.weights).eval()
            return vars(self)["_module"]

    def loglikes(self, features: Array) -> MatrixLoglikes:
        scores = self.module.score(self.config.inputs(features))
        if not np.isfinite(scores).all():
            raise Error("the network gives scores that are NaN or infinite")
        rows = np.arange(len(features)) // self.config.frames_per_input
        return MatrixLoglikes.of(scores, np.minimum(rows, len(scores) - 1))

    def find_misfit(self, features: Array) -> str | None:
        if self.config.encoder:  # It made the features itself.
            return None
        return find_spread_misfit(features, self.weights["deviation"] ** 2)

    def with_weights(self, weights: Mapping[str, Array]) -> "Network":
        return dataclasses.replace(self, weights=weights)

    def describe(self) -> dict[str, Any]:
        config = self.config
        facts = {"kind": "network", "architecture": config.architecture, **config.options}
        facts |= {"encoder": config.encoder.name} if config.encoder else {}
        size = sum(array.size for name, array in self.weights.items() if name.startswith("layers."))
        sizes = {"pdfs": self.num_pdfs, "dimension": self.dim * config.frames_per_input}
        return facts | sizes | {"parameters": size}


def write_network(path: Path, network: Network) -> None:
    encoder = network.config.encoder
    header = network.config._asdict() | {"encoder": encoder and encoder._asdict()}
    write_tensors(path, _KIND, _VERSION, header, network.weights)


def read_network(path: Path) -> Network:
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
    return Network(config, weights)
