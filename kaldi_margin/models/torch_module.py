"""A network as a torch module: the host's scaling and priors around an architecture's layers."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from kaldi_margin._util.devices import torch_threads
from kaldi_margin._util.errors import InputError, PluginError
from kaldi_margin._util.types import Array
from kaldi_margin.plugin.registry import blaming


class ScoringModule(nn.Module):
    mean: Tensor
    deviation: Tensor
    log_priors: Tensor

    def __init__(self, config: Any, seed: int = 0) -> None:
        """With fresh weights. The caller's random numbers are left as they were."""
        super().__init__()
        architecture, size = config.plugin(), config.dim * config.frames_per_input
        self._culprit = f"architecture {config.architecture}"
        with blaming(self._culprit), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.layers = architecture.build(size, config.num_pdfs)
            self.stride = int(architecture.stride())
        if not isinstance(self.layers, nn.Module) or not list(self.layers.parameters()):
            raise PluginError(f"{self._culprit} did not build a torch module with weights")
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("deviation", torch.ones(size))
        self.register_buffer("log_priors", torch.zeros(config.num_pdfs))

    @classmethod
    def of(cls, config: Any, weights: Mapping[str, Array]) -> "ScoringModule":
        module = cls(config)
        try:
            module.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        except RuntimeError as error:
            cause = " ".join(str(error).split()[5:40])
            raise InputError(
                f"the network's weights do not fit {module._culprit}, as it is installed: {cause}"
            ) from error
        return module

    def weights(self) -> dict[str, Array]:
        """A copy of them all."""
        return {name: tensor.cpu().numpy().copy() for name, tensor in self.state_dict().items()}

    def forward(self, inputs: Tensor, lengths: Tensor) -> Tensor:
        """Log posteriors, [utterances, rows, pdfs], of padded inputs, [utterances, frames, dim]."""
        count, frames, _ = inputs.shape
        is_speech = torch.arange(frames, device=inputs.device) < lengths[:, None]
        scaled = (inputs - self.mean).div_(self.deviation).mul_(is_speech[:, :, None])
        with blaming(self._culprit):
            logits = self.layers(scaled, lengths)
        wanted = (count, math.ceil(frames / self.stride), len(self.log_priors))
        if (found := tuple(getattr(logits, "shape", ()))) != wanted:
            raise PluginError(
                f"{self._culprit} gave an output of shape {found} for {frames} frames, where its "
                f"stride of {self.stride} calls for {wanted}"
            )
        return logits.log_softmax(-1)

    def score(self, inputs: Array) -> Array:
        """Scores, [frames, pdfs], of one utterance's inputs, [frames, dim].

        The layers see the inputs at each shift within their stride, so that every frame is once in
        the middle of a row. Our own threads run many of these at once.
        """
        with torch.inference_mode(), torch_threads(1):
            frames, stride = torch.tensor(inputs), self.stride
            scores = torch.empty(len(frames), len(self.log_priors))
            for shift in range(stride):
                shifted = torch.cat([frames[:1].expand(shift, -1), frames])
                rows = self(shifted[None], torch.tensor([len(shifted)]))[0]
                first = (stride // 2 - shift) % stride
                middles = scores[first::stride]
                middles[:] = rows[(first + shift) // stride :][: len(middles)]
            return scores.sub_(self.log_priors).numpy()
