"""How descent trains a chain model from random weights, on filterbanks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from kaldi_margin._util.devices import in_bfloat16
from kaldi_margin._util.types import Array
from kaldi_margin.models.descent import Distortion, augment
from kaldi_margin.models.network_learner import MuonLearner
from kaldi_margin.models.nnet3_graph import Computation
from kaldi_margin.models.nnet3_module import Nnet3Module

# At a strength of 1:
_SHIFT = 0.08  # the most that the highest bins move, as a share of all
_CHANNEL = 0.5  # the deviation of a log energy, from each of a few smooth curves
_MASKS, _WIDEST_MASK = 2, 6  # bins
_UNIT_NOISE = 0.2
_DISTORTION = Distortion(mixing=0.0, noise=0.1)  # No voice mixes bins that lie far apart.

_GAP, _ROUND = 4, 128  # rows: on each side of an utterance, and of which a shard has a multiple


class StreamingLearner(MuonLearner):
    """It trains the weights that are in `computation`.

    Its output is `scale` times the log posteriors. `spread` is that of the features.
    """

    precision = "medium"

    def __init__(
        self,
        model: Any,
        computation: Computation,
        state: Mapping[str, Array],
        device: torch.device,
        scale: float,
        spread: float,
    ) -> None:
        self._module = Nnet3Module(computation, model.fields, device)
        self._model, self._device, self.log_priors = model, device, model.log_priors
        self._scale, self._spread = scale, spread
        super().__init__(self._module.trained(), model.num_pdfs, state)

    def _move(self, rate: float, weight_decay: float, name: str) -> None:
        with in_bfloat16(self._device):
            super()._move(rate, weight_decay, name)

    def forward(
        self, utterances: Sequence[Array], strength: float, random: np.random.Generator
    ) -> tuple[Tensor, list[Array]]:
        """The utterances are laid end to end, so the products have few shapes to prepare for."""
        size, parts, rows, firsts = self._model.subsampling, [], [], [_GAP]
        for own in utterances:
            frames = _other_voice(own.reshape(len(own) * size, -1), strength, random)
            scale = np.zeros_like(frames[0]), np.full_like(frames[0], self._spread)
            frames, nearest = augment(
                frames, *scale, strength, random.uniform(-1, 1), size, random, _DISTORTION
            )
            edges = size * _GAP, size * _GAP + -len(frames) % size
            parts.append(np.pad(frames.astype(np.float32, copy=False), (edges, (0, 0)), "edge"))
            rows.append(nearest[size // 2 :: size] // size)
            firsts.append(firsts[-1] + len(parts[-1]) // size)

        def noisy(units: Tensor) -> Tensor:
            """As in Kaldi's continuous dropout, the noise stays the same for seconds."""
            _, count, width = units.shape
            noise = random.uniform(-1, 1, (-(-count // _ROUND), width))
            factors = torch.from_numpy(1 + strength * _UNIT_NOISE * noise).to(units)
            return units * factors.repeat_interleave(_ROUND, 0)[:count]

        total = -(-(firsts.pop() - _GAP) // _ROUND) * _ROUND
        with in_bfloat16(self._device):
            outputs = self._module([np.concatenate(parts)], 0, total, noisy)[0]
        places = np.add.outer(firsts, np.arange(max(own[-1] for own in rows) + 1))
        outputs = functional.embedding(
            torch.from_numpy(places.clip(max=total - 1)).to(self._device), outputs
        )
        return self._scale * (outputs.float() / self._scale).log_softmax(-1), rows


def _other_voice(frames: Array, strength: float, random: np.random.Generator) -> Array:
    """Log energies, [frames, bins], as of another vocal tract and microphone, with bands masked."""
    bins = np.arange(frames.shape[1])
    # On the mel scale, a factor on frequencies moves the high bins by much the same amount.
    shift = strength * _SHIFT * random.uniform(-1, 1) * len(bins)
    sources = (bins + shift * (1 - np.exp(-2.5 * (bins + 1) / len(bins)))).clip(0, bins[-1])
    warp = np.maximum(1 - np.abs(bins[:, None] - sources), 0)
    curves = np.cos(np.pi * np.arange(4)[:, None] * (bins + 0.5) / len(bins))
    channel = strength * _CHANNEL * random.standard_normal(len(curves)) @ curves
    changed = frames @ warp.astype(np.float32) + channel.astype(np.float32)
    for first in random.integers(len(bins), size=_MASKS):
        changed[:, first : first + round(strength * _WIDEST_MASK * random.uniform())] = 0
    return changed
