"""Our own chain model: residual time-delay networks that see only a little of what is to come.

It is an ensemble, whose scores are the mean of its members'. With few hours of speech, networks
that were trained apart make different errors, so their mean has fewer than either.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.formats.nnet3 import NewNnet3
from kaldi_margin.models.chain import SUBSAMPLING, ChainModel
from kaldi_margin.models.network_options import FallingMuon, epochs_for
from kaldi_margin.models.nnet3_graph import OUTPUT, Computation
from kaldi_margin.plugin.settings import Facts
from kaldi_margin.search.beam import Beams
from kaldi_margin.search.transitions import TransitionModel

if TYPE_CHECKING:
    from kaldi_margin.models.descent import Learner

BINS = 40  # of its filterbank
SPREAD = 3.0  # about the deviation of a log energy
# Its scores are this times the log posteriors less the log priors, so that they suit a decoder
# whose acoustic scale is 1.
SCALE = 0.35
_LOOKING = 4  # layers that look ahead
_MEAN = "mean"  # the node that joins the members, if there are several


def sizes_for(hours: float) -> dict[str, int]:
    """The defaults of its shape, and of its epochs of cross-entropy."""
    width = 64 * min(max(math.ceil(4 * (hours / 6) ** 0.25), 2), 16)
    shape = {"layers": 6, "members": 2} if hours < 30 else {"layers": 9, "members": 1}
    return {"width": width, **shape, "num_epochs": epochs_for(20, hours)}


@dataclass(frozen=True, eq=False)
class StreamingNetwork(ChainModel):
    """One that is trained from random weights. Its file is that of any chain model."""

    optimizer = FallingMuon
    usual_facts = Facts(network=True, lattice_free=True, hours=5.0)
    defaults: ClassVar[Mapping[str, object]] = {**ChainModel.defaults, "ml_weight": 0.1}

    @classmethod
    def initial(
        cls,
        transitions: TransitionModel,
        priors: Array,
        width: int,
        layers: int,
        members: int,
        seed: int,
    ) -> Self:
        network, outputs = NewNnet3(BINS), []
        scaled = network.scale("scaled", "input", np.full(BINS, 1 / SPREAD))
        for member in range(members):
            random = np.random.default_rng(members * seed + member)
            last = _hidden_layers(network, f"net{member}.", scaled, width, layers, random)
            zeros = np.zeros((len(priors), width))
            outputs.append(network.affine(f"net{member}.last", last, zeros))
        last = network.mean(_MEAN, outputs) if members > 1 else outputs[0]
        return cls.of(network.file(last, transitions, priors**SCALE), SUBSAMPLING)

    @property
    def _outputs(self) -> list[str]:
        """Each member's last node."""
        means = (step.input for step in self.computation.steps if step.node == _MEAN)
        return [node for mean in means for node, _ in mean.sources()] or [OUTPUT]

    @property
    def num_members(self) -> int:
        return len(self._outputs)

    @classmethod
    def decoding_beams(cls, num_arcs: int) -> tuple[float, Beams]:
        return cls.scales.acoustic, Beams(13.0, 4.0, 5000)

    def learner(self, state: Mapping[str, Array], device: Any, member: int) -> "Learner":
        from kaldi_margin.models.streaming_learner import StreamingLearner

        computation = Computation(self.file, self.factor, self._outputs[member])
        return StreamingLearner(self, computation, state, device, SCALE, SPREAD)


def _hidden_layers(
    network: NewNnet3, prefix: str, last: str, width: int, layers: int, random: np.random.Generator
) -> str:
    """Add those of one member after the node `last`, and return the name of their own last."""

    def matrix(rows: int, columns: int) -> Array:
        return random.uniform(-1, 1, (rows, columns)) / np.sqrt(columns)

    filters, height, near = 1, BINS, (-SUBSAMPLING, 0, SUBSAMPLING)
    for number in (1, 2):
        name, count = f"{prefix}conv{number}", 8 * number * math.ceil(width / 128)
        last = network.convolution(name, last, matrix(count, 9 * filters), (-1, 0, 1), height, 2)
        last, filters, height = network.relu(f"{name}.relu", last), count, height // 2
    for name in (f"{prefix}conv3", f"{prefix}conv4"):
        change = network.convolution(name, last, matrix(filters, 9 * filters), near, height, 1)
        last = network.sum(f"{name}.sum", last, network.relu(f"{name}.relu", change))
    last = network.affine(f"{prefix}first", last, matrix(width, filters * height))
    last = network.relu(f"{prefix}first.relu", last)
    for layer in range(layers):
        # With a wide view, it would learn the few sentences of a small corpus by heart.
        times: tuple[int, ...] = near if layer < _LOOKING else (-3 * SUBSAMPLING, 0)
        name, times = f"{prefix}layer{layer + 1}", times if 3 * layer < 2 * layers else (0,)
        change = network.normalize(f"{name}.norm", last)
        change = network.affine(name, change, matrix(width, len(times) * width), times)
        last = network.sum(f"{name}.sum", last, network.relu(f"{name}.relu", change))
    return network.normalize(f"{prefix}last.norm", last)
