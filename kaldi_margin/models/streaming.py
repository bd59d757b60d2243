"""Our own chain model: a residual time-delay network that sees only a little of what is to come."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.formats.nnet3 import NewNnet3
from kaldi_margin.models.chain import SUBSAMPLING, ChainModel
from kaldi_margin.models.network_options import FallingMuon, epochs_for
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
_LOOKING = 6  # layers


def sizes_for(hours: float) -> dict[str, int]:
    """The defaults of its shape, and of its epochs of cross-entropy."""
    width = 64 * min(max(math.ceil(4 * (hours / 5) ** 0.25), 2), 16)
    return {"width": width, "layers": 6 if hours < 30 else 9, "num_epochs": epochs_for(5, hours)}


@dataclass(frozen=True, eq=False)
class StreamingNetwork(ChainModel):
    """One that is trained from random weights. Its file is that of any chain model."""

    optimizer = FallingMuon
    usual_facts = Facts(network=True, lattice_free=True, hours=5.0)
    defaults: ClassVar[Mapping[str, object]] = {**ChainModel.defaults, "ml_weight": 0.1}

    @classmethod
    def initial(
        cls, transitions: TransitionModel, priors: Array, width: int, layers: int, seed: int
    ) -> Self:
        random, network = np.random.default_rng(seed), NewNnet3(BINS)

        def matrix(rows: int, columns: int) -> Array:
            return random.uniform(-1, 1, (rows, columns)) / np.sqrt(columns)

        last = network.scale("scaled", "input", np.full(BINS, 1 / SPREAD))
        filters, height = 1, BINS
        for name, count in (("conv1", width // 8), ("conv2", width // 4)):
            last = network.convolution(name, last, matrix(count, 9 * filters), (-1, 0, 1), height)
            last, filters, height = network.relu(f"{name}.relu", last), count, height // 2
        last = network.affine("first", last, matrix(width, filters * height))
        last = network.relu("first.relu", last)
        for layer in range(layers):
            name, step = f"layer{layer + 1}", SUBSAMPLING * (1 + 3 * layer // max(layers, 3))
            # The later layers look far back, which costs no delay. Only six look ahead at all.
            back = step * (3 if 2 * layer >= layers else 1)
            times = (-back, 0, step) if layer < _LOOKING else (-back, -SUBSAMPLING, 0)
            change = network.normalize(f"{name}.norm", last)
            change = network.affine(name, change, matrix(width, 3 * width), times)
            last = network.sum(f"{name}.sum", last, network.relu(f"{name}.relu", change))
        last = network.normalize("last.norm", last)
        last = network.affine("last", last, np.zeros((len(priors), width)))
        return cls.of(network.file(last, transitions, priors**SCALE), SUBSAMPLING)

    @classmethod
    def decoding_beams(cls, num_arcs: int) -> tuple[float, Beams]:
        return cls.scales.acoustic, Beams(13.0, 4.0, 5000)

    def learner(self, state: Mapping[str, Array], device: Any) -> "Learner":
        from kaldi_margin.models.streaming_learner import StreamingLearner

        return StreamingLearner(self, state, device, SCALE, SPREAD)
