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
_LOOKING = 4  # layers that look ahead


def sizes_for(hours: float) -> dict[str, int]:
    """The defaults of its shape, and of its epochs of cross-entropy."""
    width = 64 * min(max(math.ceil(4 * (hours / 5) ** 0.25), 2), 16)
    return {"width": width, "layers": 6 if hours < 30 else 9, "num_epochs": epochs_for(20, hours)}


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
        filters, height, near = 1, BINS, (-SUBSAMPLING, 0, SUBSAMPLING)
        for number in (1, 2):
            name, count = f"conv{number}", 8 * number * math.ceil(width / 128)
            last = network.convolution(
                name, last, matrix(count, 9 * filters), (-1, 0, 1), height, 2
            )
            last, filters, height = network.relu(f"{name}.relu", last), count, height // 2
        for name in ("conv3", "conv4"):
            change = network.convolution(name, last, matrix(filters, 9 * filters), near, height, 1)
            last = network.sum(f"{name}.sum", last, network.relu(f"{name}.relu", change))
        last = network.affine("first", last, matrix(width, filters * height))
        last = network.relu("first.relu", last)
        for layer in range(layers):
            # With a wide view, it would learn the few sentences of a small corpus by heart.
            times: tuple[int, ...] = near if layer < _LOOKING else (-3 * SUBSAMPLING, 0)
            name, times = f"layer{layer + 1}", times if 3 * layer < 2 * layers else (0,)
            change = network.normalize(f"{name}.norm", last)
            change = network.affine(name, change, matrix(width, len(times) * width), times)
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
