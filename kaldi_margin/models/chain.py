"""One of Kaldi's chain models as an acoustic model. torch is imported only once it has to score."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from kaldi_margin._util.errors import Error, InputError, require_extra
from kaldi_margin._util.files import write_bytes
from kaldi_margin._util.types import Array
from kaldi_margin.formats.nnet3 import TAIL, Nnet3File
from kaldi_margin.models.model import CHAIN_SCALES, AcousticModel
from kaldi_margin.models.network import TorchModel
from kaldi_margin.models.network_options import RelativeAdam
from kaldi_margin.models.nnet3_graph import INPUT, IVECTOR, OUTPUT, Computation, Field
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.settings import NO_START, Facts
from kaldi_margin.search.beam import Beams
from kaldi_margin.search.loglikes import MatrixLoglikes

if TYPE_CHECKING:
    from kaldi_margin.models.descent import Learner

SUBSAMPLING = 3  # the usual
_PRIORS = f"{TAIL}/Priors"


@dataclass(frozen=True, eq=False)
class ChainModel(TorchModel):
    """A frame of its features is the network's input, and then any i-vector.

    `weights` has the arrays that training changes, as "component/Field". The rest is in `file`.
    """

    name, suffix = "chain model", ".mdl"
    optimizer: ClassVar[type[Optimizer]] = RelativeAdam
    scales = CHAIN_SCALES
    usual_facts = Facts(network=True, lattice_free=True, hours=1.0, voices=10.0)
    defaults: ClassVar[Mapping[str, object]] = {
        "start_from": NO_START,
        "acwt": 1.0,
        "ml_weight": 0.0,
        "num_iters": 1,
        "max_iters": 1,
    }
    lacks = (
        *AcousticModel.lacks,
        *("start_from", "pull", "stretch", "competitors", "max_drift", "max_disk", "beam"),
        *("max_iters", "patience", "cancel", "drop_frames"),
    )

    file: Nnet3File
    weights: Mapping[str, Array]
    factor: int  # of subsampling

    @classmethod
    def read(cls, path: Path, subsampling: int = SUBSAMPLING) -> Self:
        return cls.of(Nnet3File.read(path), subsampling)

    @classmethod
    def of(cls, file: Nnet3File, subsampling: int) -> Self:
        computation = Computation(file, subsampling)
        fields = [*computation.trained, (TAIL, "Priors")]
        weights = {"/".join(own): file.components[own[0]].array(own[1]) for own in fields}
        pdfs, priors = computation.dims[OUTPUT], weights[_PRIORS]
        if pdfs != file.transitions.num_pdfs or len(priors) not in (0, pdfs) or (priors <= 0).any():
            raise InputError(
                f"{file.name}: the network's {pdfs} outputs do not fit its priors, or the "
                f"{file.transitions.num_pdfs} pdfs of its transitions"
            )
        return cls(file, weights, subsampling)

    def write(self, path: Path) -> None:
        write_bytes(path, self.file.with_arrays(self.fields))

    @property
    def fields(self) -> dict[Field, Array]:
        names = (name.rpartition("/") for name in self.weights)
        return {(name, field): self.weights[f"{name}/{field}"] for name, _, field in names}

    @cached_property
    def computation(self) -> Computation:
        return Computation(self.file, self.factor)

    @property
    def num_pdfs(self) -> int:
        return self.computation.dims[OUTPUT]

    @property
    def dim(self) -> int:
        return self.computation.dims[INPUT] + self.ivector_dim

    @property
    def ivector_dim(self) -> int:
        return self.computation.dims.get(IVECTOR, 0)

    @property
    def subsampling(self) -> int:
        return self.factor

    @property
    def log_priors(self) -> Array:
        """[pdfs], or a single 0. Chain models seldom have any."""
        return np.log(priors) if len(priors := self.weights[_PRIORS]) else np.zeros(1, np.float32)

    def _build(self) -> Any:
        require_extra("nnet", "a chain model")
        from kaldi_margin.models.nnet3_module import Nnet3Module

        return Nnet3Module(self.computation, self.fields)

    def learner(self, state: Mapping[str, Array], device: Any, member: int) -> "Learner":
        from kaldi_margin.models.nnet3_module import Nnet3Learner

        return Nnet3Learner(self, state, device)

    def loglikes(self, features: Array) -> MatrixLoglikes:
        scores = self.module.score(features.reshape(-1, self.dim), len(features)) - self.log_priors
        if not np.isfinite(scores).all():
            raise Error("the network gives scores that are NaN or infinite")
        return MatrixLoglikes.of(scores)

    def mixed_with_file(self, share: float) -> Self:
        """Each weight goes back by this share of the way to the value that it was read with."""
        old = (self.file.components[name].array(field) for name, field in self.fields)
        pairs = zip(self.weights.items(), old, strict=True)
        return replace(self, weights={n: w + np.float32(share) * (o - w) for (n, w), o in pairs})

    def scaled(self, factor: float) -> Self:
        """With all scores times this factor, which goes into the last layer."""
        steps, name = {step.node: step for step in self.computation.steps}, OUTPUT
        while (step := steps.get(name)) and step.layer[3:5] == (None, None):
            if step.layer.operation != "scale":
                break
            name = step.input.node
        fields = [own for own in step.layer[3:5] if own is not None] if step else []
        if not (fields and all(isinstance(own, tuple) for own in fields)):
            raise InputError(f"{self.file.name}: its output is not that of a layer that is trained")
        names = ["/".join(own) for own in fields]
        changed = {name: self.weights[name] * np.float32(factor) for name in names}
        changed[_PRIORS] = self.weights[_PRIORS] ** np.float32(factor)
        return replace(self, weights={**self.weights, **changed})

    @classmethod
    def decoding_beams(cls, num_arcs: int) -> tuple[float, Beams]:
        return cls.scales.acoustic, Beams(15.0, 8.0, 7000)

    def describe(self) -> dict[str, Any]:
        first, beyond, _ = self.computation.times[INPUT]
        return {
            "kind": self.name,
            **self.file.transitions.describe(),
            "dimension": self.dim - self.ivector_dim,
            "ivector_dimension": self.ivector_dim,
            "left_context": -first,
            "right_context": beyond,
            "frame_subsampling": self.factor,
            "parameters": sum(a.size for name, a in self.weights.items() if name != _PRIORS),
        }
