"""An nnet3 network in torch, and how descent trains it."""

import os
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from kaldi_margin._util.devices import torch_threads
from kaldi_margin._util.types import Array
from kaldi_margin.models.descent import Distortion, Learner, Map, augment
from kaldi_margin.models.nnet3_graph import (
    INPUT,
    IVECTOR,
    Computation,
    Descriptor,
    Field,
    Layer,
    Times,
)

_BLOCK = 1000  # rows that are scored at once
_FLOOR = 2.0**-66  # Kaldi's, on a mean square
_LEAST_SIZE = 0.01  # An array with a smaller RMS still takes steps as if it had this.

# oneDNN and torch each keep a kernel for every shape, and each minibatch has new shapes. With their
# own limits, that takes a gigabyte. They read these when they first multiply.
for _name in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
    os.environ.setdefault(_name, "100")


class Nnet3Module:
    """Each node's values are [utterances, times, dim], at only the times that the output needs."""

    def __init__(
        self, computation: Computation, weights: Mapping[Field, Array], device: Any = "cpu"
    ) -> None:
        self.computation, self._device = computation, device
        self.weights = {field: self._tensor(weights[field]) for field in computation.trained}
        self._operands = [
            [
                self.weights[own] if isinstance(own, tuple) else self._tensor(own)
                for own in (step.layer.weight, step.layer.bias)
            ]
            for step in computation.steps
        ]

    def _tensor(self, array: Array | None) -> Any:
        return None if array is None else torch.tensor(array, device=self._device)

    def trained(self) -> dict[str, Tensor]:
        """The weights as a model names them, which from now on have gradients."""
        return {"/".join(field): own.requires_grad_() for field, own in self.weights.items()}

    def __call__(
        self,
        utterances: Sequence[Array],
        start: int,
        rows: int,
        noisy: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """[utterances, rows, pdfs], from the row `start` on, for inputs [frames, dim] each.

        As in Kaldi, an utterance's first and last frames stand in for those beyond them. `noisy`
        changes the output of each rectifier.
        """
        computation, values = self.computation, {}
        last, size = (rows - 1) * computation.subsampling, computation.dims[INPUT]
        for name, columns in ((INPUT, slice(size)), (IVECTOR, slice(size, None))):
            if name in computation.dims:
                first, beyond, step = computation.times[name]
                frames = start * computation.subsampling + np.arange(first, last + beyond + 1, step)
                inputs = [own[frames.clip(0, len(own) - 1), columns] for own in utterances]
                values[name] = torch.from_numpy(np.stack(inputs)).to(self._device)
        for (name, descriptor, layer), operands in zip(
            computation.steps, self._operands, strict=True
        ):
            first, beyond, step = own = computation.times[name]
            offsets = [time - min(layer.times) for time in layer.times]
            grid = Times(
                first + min(layer.times), beyond + max(layer.times), np.gcd.reduce([step, *offsets])
            )
            count = (last + beyond - first) // step + 1
            stride = own.step // grid.step
            windows = [
                slice(at := offset // grid.step, at + (count - 1) * stride + 1, stride)
                for offset in offsets
            ]
            values[name] = _apply(
                layer, self._gather(descriptor, values, grid, last), windows, *operands
            )
            if noisy and layer.operation == "relu":
                values[name] = noisy(values[name])
        return values[computation.output]

    def _gather(
        self, own: Descriptor, values: Mapping[str, Tensor], at: Times, last: int
    ) -> Tensor:
        count = (last + at.beyond - at.first) // at.step + 1
        if own.operation == "node":
            theirs, value = self.computation.times[own.node], values[own.node]
            first, stride = (at.first + own.offset - theirs.first) // theirs.step, at.step
            if value.shape[1] == count:
                return value
            stride //= theirs.step
            return value[:, first : first + (count - 1) * stride + 1 : stride]
        if own.operation == "const":
            return values[INPUT].new_full((len(values[INPUT]), count, own.dim), own.value)
        if own.operation == "sum" and (scaled := own.parts[0]).operation == "scale":
            bypass, *others = (
                self._gather(part, values, at, last) for part in (*scaled.parts, *own.parts[1:])
            )
            return sum(others[1:], torch.add(others[0], bypass, alpha=scaled.value))
        parts = [self._gather(part, values, at, last) for part in own.parts]
        if own.operation == "append":
            return torch.cat(parts, -1)
        return own.value * parts[0] if own.operation == "scale" else sum(parts[1:], parts[0])

    def score(self, frames: Array, rows: int) -> Array:
        """[rows, pdfs] for one utterance. Our own threads run many of these at once."""
        with torch.inference_mode(), torch_threads(1):
            blocks = [self([frames], at, min(_BLOCK, rows - at)) for at in range(0, rows, _BLOCK)]
            return torch.cat(blocks, 1)[0].numpy()


def _gap(windows: Sequence[slice]) -> int:
    """From one window's start to the next, if that is always the same. Else 0."""
    gaps = {after.start - before.start for before, after in pairwise(windows)}
    return max(int(gaps.pop()), 0) if len(gaps) == 1 else 0


def _apply(layer: Layer, x: Tensor, windows: Sequence[slice], weight: Any, bias: Any) -> Tensor:
    """`windows` has the times of `x` that the output needs, for each of the layer's offsets."""
    if layer.operation == "affine":
        if len(windows) == 1:
            return functional.linear(x, weight, bias)
        if layer.dim_out >= layer.dim_in or windows[0].step > 1:
            return functional.linear(torch.cat([x[:, at] for at in windows], -1), weight, bias)
        # Into a bottleneck, it is the narrow side that is cheap to shift.
        stacked = weight.unflatten(1, (len(windows), -1)).transpose(0, 1).flatten(0, 1)
        each = functional.linear(x, stacked).chunk(len(windows), -1)
        parts = [own[:, at] for own, at in zip(each, windows, strict=True)]
        return sum(parts[1:], parts[0] if bias is None else parts[0] + bias)
    if layer.convolution:
        offsets, height_in, height_out, stride = layer.convolution
        grid = [[time, up] for time in layer.times for up in (-1, 0, 1)]
        if offsets.tolist() == grid and height_in == stride * height_out and (gap := _gap(windows)):
            # The usual kernel is torch's too, and with the filters last it copies nothing.
            image = x.unflatten(-1, (height_in, -1)).permute(0, 3, 1, 2)
            kernel = weight.unflatten(1, (len(windows), 3, -1)).permute(0, 3, 1, 2)
            shape = (int(windows[0].step), stride), (0, 1), (gap, 1)
            return functional.conv2d(image, kernel, bias, *shape).permute(0, 2, 3, 1).flatten(-2)
        below, reach = max(-int(offsets[:, 1].min()), 0), (height_out - 1) * stride + 1
        above = max(int(offsets[:, 1].max()) + reach - height_in, 0)
        padded = functional.pad(x.unflatten(-1, (height_in, -1)), (0, 0, below, above))
        patches = [
            padded[:, windows[layer.times.index(time)], below + up : below + up + reach : stride]
            for time, up in offsets.tolist()
        ]
        return functional.linear(torch.cat(patches, -1), weight, bias).flatten(-2)
    if layer.operation == "select":
        return x[..., weight]
    if layer.operation == "normalize":
        blocks = x.unflatten(-1, (-1, layer.block))
        size = blocks.square().mean(-1, keepdim=True).clamp(min=_FLOOR).sqrt()
        logs = [size.log()] * (layer.dim_out > layer.dim_in)
        return torch.cat([blocks * (weight / size), *logs], -1).flatten(-2)
    if layer.operation != "scale":
        return getattr(torch, layer.operation)(x)
    weight, bias = (
        own if own is None else own.repeat(layer.dim_in // len(own)) for own in (weight, bias)
    )
    if weight is None:
        return x if bias is None else x + bias
    return x * weight if bias is None else torch.addcmul(bias, x, weight)


class Nnet3Learner(Learner):
    """Adam, with each array's steps in proportion to its size. Batchnorm stays as it is stored."""

    # This lets torch use oneDNN, which is faster than MKL on AMD's processors.
    precision = "medium"

    def __init__(self, model: Any, state: Mapping[str, Array], device: torch.device) -> None:
        self._module = Nnet3Module(model.computation, model.fields, device)
        self.log_priors = model.log_priors
        self.parameters = self._module.trained()
        groups = [
            {"params": [tensor], "size": _size(model.file.components[name].array(field))}
            for (name, field), tensor in self._module.weights.items()
        ]
        self._adam = torch.optim.Adam(groups, fused=True)
        for name, tensor in self.parameters.items() if state else ():
            kinds = ("step", "exp_avg", "exp_avg_sq")
            self._adam.state[tensor] = {
                kind: torch.tensor(state[f"{kind}/{name}"], device=device) for kind in kinds
            }

    def forward(
        self, utterances: Sequence[Array], strength: float, random: np.random.Generator
    ) -> tuple[Tensor, list[Array]]:
        """The rows are not those of the features, so a space must leave the timing free."""
        size, tempo = self._module.computation.subsampling, random.uniform(-1, 1)
        dim, changed = self._module.computation.dims[INPUT], []
        for rows in utterances:
            frames = rows.reshape(len(rows) * size, -1)
            own = frames[:, :dim]
            scale = own.mean(axis=0), own.std(axis=0) + 1e-3
            own, _ = augment(own, *scale, strength, tempo, 1, random, Distortion())
            ivectors = frames[np.linspace(0, len(frames) - 1, len(own)).round().astype(int), dim:]
            # Each epoch sees other frames, since the network computes only some.
            changed.append(np.hstack([own, ivectors])[min(random.integers(size), len(own) - 1) :])
        lengths = [-(-len(frames) // size) for frames in changed]
        return self._module(changed, 0, max(lengths)), [np.arange(length) for length in lengths]

    def step(self, rate: float, weight_decay: float, share_out: Map) -> None:
        for group in self._adam.param_groups:
            group["lr"] = rate * group["size"]
        self._adam.step()

    def state(self) -> dict[str, Array]:
        return {
            f"{kind}/{name}": value.cpu().numpy()
            for name, tensor in self.parameters.items()
            for kind, value in self._adam.state[tensor].items()
        }


def _size(array: Array) -> float:
    return max(float(np.sqrt(np.mean(array**2))), _LEAST_SIZE)
