"""What there is to know about a kind of model. A new kind is a subclass of `AcousticModel`.

No code outside this package asks what kind a model is.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array
from kaldi_margin.features.encoder import EncoderName
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.plugin.gmms import Statistics
from kaldi_margin.plugin.optimizer import Coordinates, Optimizer, Part
from kaldi_margin.plugin.settings import Facts, Settings
from kaldi_margin.search.beam import Beams
from kaldi_margin.search.loglikes import Loglikes, MatrixLoglikes
from kaldi_margin.search.posterior import Posterior

if TYPE_CHECKING:
    from kaldi_margin.models.gmm import Scorer

Result = TypeVar("Result")

_MAX_SPREAD, _ENOUGH_FRAMES = 4.0, 200
# From the usual outward, since the first wins a tie.
LM_WEIGHTS = (12.0, 10.0, 14.0, 8.0, 17.0, 6.0, 20.0, 4.0, 25.0)
KINDS: list[type["AcousticModel"]] = []  # those that have files. Defining one adds it.


class Model(ABC):
    """What `fit` trains. A model is a value: nothing changes it once it is made."""

    name: ClassVar[str]  # for messages and records
    suffix: ClassVar[str]  # of its files, such as final.mdl
    usual_facts: ClassVar[Facts] = Facts()  # What can be said before there is a model or data.
    defaults: ClassVar[Mapping[str, object]] = {}  # of training. They override the plugins'.
    # The settings that mean nothing for it.
    lacks: ClassVar[tuple[str, ...]] = (
        *("update", "unnormalized", "jitter", "jitter_frames", "dropout", "sparse_steps"),
    )
    optimizer: ClassVar[type[Optimizer] | None] = None  # the only one, if plugins cannot train it
    has_gaussians: ClassVar[bool] = False  # whether it suits the plugins that set `needs_gmms`

    @classmethod
    def read(cls, path: Path) -> Self:
        raise NotImplementedError

    def write(self, path: Path) -> None:
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """For `info`."""
        return {"kind": self.name, "parameters": sum(a.size for a in self.arrays().values())}

    def arrays(self) -> Mapping[str, Array]:
        """What training changes, and so what a checkpoint holds. Here, a dataclass's arrays."""
        return arrays_of(self)

    def with_arrays(self, arrays: Mapping[str, Array]) -> Self:
        return replace(self, **arrays)  # type: ignore[type-var]

    @property
    def parameters(self) -> object:
        """The model as plugins see it."""
        return self

    def with_parameters(self, parameters: Any) -> Self:
        return parameters

    def parametrization(self, settings: Settings) -> "Parametrization":
        """The coordinates in which an optimizer moves away from this model."""
        return Offsets(self)

    def zero_sums(self) -> Array:
        """Empty statistics. Here they are the gradient by `arrays`, end to end."""
        return np.zeros(sum(array.size for array in self.arrays().values()))

    def sparse_steps(self, parametrization: Any) -> "SparseSteps | None":
        return None

    def drift(self, old: Self, sample: Iterable[Array]) -> float:
        """How far it is from a model that searched, in nats, perhaps on a sample of features.

        Infinite if nothing that a search found is of use again.
        """
        return math.inf

    @classmethod
    def check_device(cls, device: str) -> None:
        """Raise an error unless a model of this kind can be trained there."""
        if device != "cpu":
            raise InputError(f"--device is for networks, and this model is a {cls.name}")

    @classmethod
    def lead(cls, work: Callable[[], Result], workers: Workers) -> Result:
        """Do the work of training. If several processes share it, the first does, and all help."""
        return work()


class Scales(NamedTuple):
    """How a model's scores weigh against a graph's. Every beam is in scaled scores."""

    acoustic: float = 0.1
    self_loop: float = 0.1

    @property
    def lm_weights(self) -> tuple[float, ...]:
        """Those worth trying, the most usual first. Each is one over an acoustic scale."""
        return tuple(round(weight * 0.1 / self.acoustic, 6) for weight in LM_WEIGHTS)


CHAIN_SCALES = Scales(acoustic=1.0, self_loop=1.0)


class AcousticModel(Model):
    """A model that scores pdfs. It is a dataclass, so that it can travel to the jobs of a pass.

    Its features are rows, [frames, subsampling * dim]. Each row takes one transition, so that
    everywhere else a frame means a row, and lasts `Features.frame_shift`.
    """

    scales: ClassVar[Scales] = Scales()
    # For a kind whose competitors are searched at every step: narrow beams for that, and those for
    # the transcript's own paths.
    narrow_beams: ClassVar[tuple[Beams, Beams] | None] = None

    def __init_subclass__(cls) -> None:
        if "suffix" in vars(cls):
            KINDS.append(cls)

    def check_usable(self) -> None:
        """Raise an error if scoring needs something that is not installed."""

    def write_portable(self, path: Path) -> None:
        """Write another version of its file, with all that it needs, if that refers to others."""

    @property
    @abstractmethod
    def num_pdfs(self) -> int: ...

    @property
    @abstractmethod
    def dim(self) -> int:
        """The dimension of one frame of the features that it takes."""

    @property
    def subsampling(self) -> int:
        """How many frames of raw features lie side by side in a row."""
        return 1

    @property
    def encoder(self) -> EncoderName | None:
        """The pretrained encoder whose output it takes, in place of the pipeline's."""
        return None

    @property
    def facts(self) -> Facts:
        return self.usual_facts

    @abstractmethod
    def loglikes(self, features: Array) -> Loglikes:
        """The scores of one utterance's features. Any thread may call it."""

    def accumulate(self, features: Array, posterior: Posterior, floor: float, sums: Array) -> None:
        """Add the statistics behind weights on pdfs. Those below `floor` may be left out.

        A kind that has its own `optimizer` may do without.
        """
        raise NotImplementedError

    def perturbed(
        self, features: Array, initial: Self, settings: Settings, random: np.random.Generator
    ) -> tuple[Self, Array]:
        """The model and the features under the noise of training, whose size `initial` sets."""
        return self, features

    def find_misfit(self, features: Array) -> str | None:
        """Why a sample of features is unlike the model's training data, if it is."""
        return None

    @classmethod
    def decoding_beams(cls, num_arcs: int) -> tuple[float, Beams]:
        """The acoustic scale and the beams with which we decode for ourselves."""
        return cls.scales.acoustic, Beams(16.0, 8.0, 7000)

    @property
    def scorer(self) -> "Scorer":
        """Its Gaussians, for a criterion that is defined on them."""
        raise InputError(f"this criterion reads the model's Gaussians, and a {self.name} has none")


@dataclass(frozen=True, eq=False)
class GivenScores(AcousticModel):
    """The model whose features are scores already, as in Kaldi's `-mapped` programs."""

    name = "network"

    columns: int
    rows: Array | None = None  # for each frame, the row that serves it, unless each has its own

    @property
    def num_pdfs(self) -> int:
        return self.columns

    @property
    def dim(self) -> int:
        return self.columns

    def loglikes(self, features: Array) -> MatrixLoglikes:
        return MatrixLoglikes.of(features, self.rows)

    def accumulate(self, features: Array, posterior: Posterior, floor: float, sums: Array) -> None:
        """`sums` is contiguous, [at least the matrix's rows, pdfs]. Times the acoustic scale, it is
        the gradient by the matrix."""
        rows = posterior.frames if self.rows is None else self.rows[posterior.frames]
        places = rows.astype(np.int64) * self.columns + posterior.states
        np.add.at(sums.reshape(-1), places, posterior.weights.astype(sums.dtype))


class Parametrization(Coordinates):
    """Coordinates, with what only the host needs: how summed statistics bear on them."""

    seed: Any  # the parameters at the origin

    @abstractmethod
    def find_defect(self, model: Any) -> str | None:
        """Why a model cannot take the seed's place, if there is a reason."""

    @abstractmethod
    def movement(self, model: Any) -> dict[str, Array]:
        """By kind of parameter, how far each Gaussian or other block is from the seed."""

    @abstractmethod
    def gradient(self, model: Any, sums: Array) -> Array:
        """The gradient of the weighted log-likelihood whose statistics are `sums`."""

    @abstractmethod
    def pull(self, model: Any, strength: float, sums: Array) -> float:
        """Add the statistics of a prior centred on the seed to `sums`, and return its value."""

    def statistics(self, objective: float, num_frames: int, sums: Array) -> Statistics:
        """`sums` as the public `Statistics`, which only GMMs have."""
        raise InputError("this optimizer needs the statistics of a GMM-HMM")


class Offsets(Parametrization):
    """A model's arrays less the seed's, end to end. Each array is a block."""

    seed: Model

    def __init__(self, seed: Model) -> None:
        self.seed = seed

    @property
    def blocks(self) -> Array:
        return np.array([array.size for array in self.seed.arrays().values()])

    def _pairs(self, model: Model) -> list[tuple[Array, Array]]:
        return [(model.arrays()[name], old) for name, old in self.seed.arrays().items()]

    def encode(self, model: Model) -> Array:
        return np.concatenate([(new - old).ravel() for new, old in self._pairs(model)], dtype=float)

    def decode(self, point: Array) -> Model:
        parts = zip(self.seed.arrays().items(), np.split(point, self.blocks.cumsum()), strict=False)
        return self.seed.with_arrays(
            {name: (old + own.reshape(old.shape)).astype(old.dtype) for (name, old), own in parts}
        )

    def project(self, point: Array) -> Array:
        return point

    def find_defect(self, model: Model) -> str | None:
        is_finite = all(np.isfinite(array).all() for array in model.arrays().values())
        return None if is_finite else "a weight that is NaN or infinite"

    def movement(self, model: Model) -> dict[str, Array]:
        changes = [
            np.linalg.norm(new - old) / (np.linalg.norm(old) + 1e-12)
            for new, old in self._pairs(model)
            if old.ndim > 1
        ]
        return {"matrices, as a share of their size": np.array(changes or [0.0])}

    def gradient(self, model: Model, sums: Array) -> Array:
        return sums.copy()

    def pull(self, model: Model, strength: float, sums: Array) -> float:
        point = self.encode(model)
        sums -= strength * point
        return -strength * float(point @ point) / 2


class SparseSteps(Protocol):
    """A model that follows an optimizer's point, a part at a time."""

    def model_at(self, point: Array) -> Model: ...

    def gradient(self, sums: Any, pull: float) -> tuple[float, Array, Part]:
        """The value of the pull, and the gradient on the part that the sums bear on."""


def arrays_of(record: object) -> dict[str, Array]:
    """The fields of a dataclass that are arrays."""
    values = ((f.name, getattr(record, f.name)) for f in dataclasses.fields(record))  # type: ignore[arg-type]
    return {name: value for name, value in values if isinstance(value, np.ndarray)}


def find_spread_misfit(features: Array, variances: Array) -> str | None:
    """Say so if frames, [frames, dim], vary far more or less than the model's data, [dim]."""
    ratio = np.exp(np.abs(np.log(features.var(axis=0) / variances + 1e-10)).mean())
    if ratio > _MAX_SPREAD and len(features) > _ENOUGH_FRAMES:
        return f"their variances differ from its own by a factor of {ratio:.1f}"
    return None
