"""The torch module of the TDNN. A convolution is written as one matrix product, which is faster."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class _ResidualLayer(nn.Module):
    """Sees its own row, and the rows that are `dilation` before and after it."""

    def __init__(self, width: int, dilation: int, unit_noise: float) -> None:
        super().__init__()
        self.norm, self.linear = nn.LayerNorm(width), nn.Linear(3 * width, width)
        self._dilation, self._unit_noise = dilation, unit_noise

    def forward(self, rows: Tensor, is_speech: Tensor) -> Tensor:
        # rows [utterances, rows, width]; is_speech [utterances, rows, 1], 0 in the padding
        (count, length, width), reach = rows.shape, self._dilation
        own = self.norm(rows) * is_speech
        padded = functional.pad(own, (0, 0, reach, reach))
        change = self.linear(torch.cat([padded[:, :length], own, padded[:, 2 * reach :]], -1))
        if not (self.training and self._unit_noise):
            return rows + change.relu_()
        # As in Kaldi's continuous dropout, the noise is the same for a whole utterance.
        noise = rows.new_empty(count, 1, width).uniform_(1 - self._unit_noise, 1 + self._unit_noise)
        return torch.addcmul(rows, change.relu_(), noise)


class TdnnLayers(nn.Module):
    def __init__(
        self, dim: int, num_pdfs: int, width: int, layers: int, subsampling: int, unit_noise: float
    ) -> None:
        super().__init__()
        self._subsampling, self._overlap = subsampling, int(subsampling > 1)
        self.input = nn.Linear(dim * (subsampling + 2 * self._overlap), width)
        dilations = (1 + 3 * layer // max(layers, 3) for layer in range(layers))
        self.layers = nn.ModuleList(_ResidualLayer(width, d, unit_noise) for d in dilations)
        self.norm, self.output = nn.LayerNorm(width), nn.Linear(width, num_pdfs)
        nn.init.zeros_(self.output.weight)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        # features [utterances, frames, dim]; lengths [utterances]; result [utterances, rows, pdfs]
        step, overlap = self._subsampling, self._overlap
        if step > 1:  # A row takes its own frames, and one more on each side.
            padded = functional.pad(features, (0, 0, overlap, overlap + -features.shape[1] % step))
            features = padded.unfold(1, step + 2 * overlap, step).flatten(2)
        rows = self.input(features).relu_()
        firsts = step * torch.arange(rows.shape[1], device=rows.device)
        is_speech = (firsts < lengths[:, None]).to(rows.dtype)[:, :, None]
        for layer in self.layers:
            rows = layer(rows, is_speech)
        return self.output(self.norm(rows))
