"""How descent trains one of our own networks.

Jordan et al., Muon: An Optimizer for Hidden Layers in Neural Networks. torch's own Muon works in
bfloat16, which most processors lack, so the step is written here.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kaldi_margin._util.types import Array
from kaldi_margin.models.descent import Distortion, Learner, Map, augment
from kaldi_margin.models.torch_module import ScoringModule

_MOMENTUM, _ITERATIONS = 0.95, 4
_POLYNOMIAL = 3.4445, -4.7750, 2.0315  # It draws every singular value toward 1.
_ADAM_SHARE, _ADAM_BETAS, _ADAM_DECAY = 0.15, (0.9, 0.98), 0.01  # The share is of Muon's rate.


def orthogonalized(matrix: Tensor) -> Tensor:
    """The matrix with each singular value near 1, by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalized(matrix.T).T
    result, (a, b, c) = matrix / (matrix.norm() + 1e-12), _POLYNOMIAL
    for _ in range(_ITERATIONS):
        gram = result @ result.T
        result = torch.addmm(result, torch.addmm(gram, gram, gram, beta=b, alpha=c), result, beta=a)
    return result


class MuonLearner(Learner):
    """Muon for the matrices, and AdamW for the other weights."""

    def __init__(
        self, trained: Mapping[str, Tensor], num_pdfs: int, state: Mapping[str, Array]
    ) -> None:
        self.parameters = dict(trained)
        # The output layer's rows see very unequal amounts of data, which suits Adam better.
        self._matrices = {n: p for n, p in trained.items() if p.ndim > 1 and len(p) != num_pdfs}
        self._others = {name: p for name, p in trained.items() if name not in self._matrices}

        def stored(kind: str, name: str, like: Tensor) -> Tensor:
            key = f"{kind}/{name}"
            return torch.tensor(state[key]).to(like) if key in state else torch.zeros_like(like)

        self._momenta = {name: stored("momentum", name, p) for name, p in self._matrices.items()}
        self._adam = torch.optim.AdamW(
            [{"params": list(self._others.values())}], betas=_ADAM_BETAS, weight_decay=_ADAM_DECAY
        )
        for name, parameter in self._others.items():
            own = {kind: stored(kind, name, parameter) for kind in ("exp_avg", "exp_avg_sq")}
            self._adam.state[parameter] = own | {"step": stored("step", name, torch.zeros(()))}

    def state(self) -> dict[str, Array]:
        tensors = {f"momentum/{name}": momentum for name, momentum in self._momenta.items()}
        for name, parameter in self._others.items():
            tensors |= {f"{kind}/{name}": t for kind, t in self._adam.state[parameter].items()}
        return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}

    def step(self, rate: float, weight_decay: float, share_out: Map) -> None:
        self._adam.param_groups[0]["lr"] = _ADAM_SHARE * rate
        self._adam.step()
        share_out(partial(self._move, rate, weight_decay), self._matrices)

    @torch.no_grad()
    def _move(self, rate: float, weight_decay: float, name: str) -> None:
        matrix = self._matrices[name]
        assert matrix.grad is not None
        momentum = self._momenta[name].lerp_(matrix.grad, 1 - _MOMENTUM)
        direction = orthogonalized(matrix.grad.lerp(momentum, _MOMENTUM).flatten(1))
        size = rate * max(direction.shape[0] / direction.shape[1], 1) ** 0.5
        matrix.mul_(1 - rate * weight_decay).sub_(direction.reshape_as(matrix), alpha=size)


class NetworkLearner(MuonLearner):
    is_reentrant = False  # A plugin's layers may have buffers, and draw torch's random numbers.

    def __init__(self, network: Any, state: Mapping[str, Array], device: torch.device) -> None:
        self._network, self._device = network, device
        self._module = ScoringModule.of(network.config, network.weights).to(device).train()
        self.log_priors = network.weights["log_priors"]
        trained = {name: p for name, p in self._module.named_parameters() if p.requires_grad}
        super().__init__(trained, network.num_pdfs, state)

    def weights(self) -> dict[str, Array]:
        return self._module.weights()

    def forward(
        self, utterances: Sequence[Array], strength: float, random: np.random.Generator
    ) -> tuple[Tensor, list[Array]]:
        # One tempo for the shard keeps its utterances about as long as each other.
        tempo = random.uniform(-1, 1)
        changed = [self._augmented(own, strength, tempo, random) for own in utterances]
        inputs = [torch.from_numpy(inputs) for inputs, _ in changed]
        padded = torch.nn.utils.rnn.pad_sequence(inputs, batch_first=True)
        lengths = torch.tensor([len(own) for own in inputs])
        torch.manual_seed(int(random.integers(2**63)))
        outputs = self._module(padded.to(self._device), lengths.to(self._device))
        return outputs, [rows for _, rows in changed]

    def _augmented(
        self, features: Array, strength: float, tempo: float, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """An utterance's inputs for this epoch, and the row of output for each of its frames."""
        config, weights = self._network.config, self._network.weights
        stride = self._module.stride
        scaling = weights["mean"], weights["deviation"]
        distortion = None if config.encoder else Distortion()
        inputs, nearest = augment(
            config.inputs(features), *scaling, strength, tempo, stride, random, distortion
        )
        own = np.minimum(np.arange(len(features)) // config.frames_per_input, len(nearest) - 1)
        return inputs, nearest[own] // stride
