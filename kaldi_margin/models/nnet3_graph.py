"""What an nnet3 network computes: the nodes that lead to its output, and the times that each needs.

All is checked here, without torch, so that a network which we cannot run is refused at once.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array
from kaldi_margin.formats.nnet3 import Component, Nnet3File, Node

INPUT, IVECTOR, OUTPUT = "input", "ivector", "output"
_FARTHEST = 10_000  # frames of context

Field = tuple[str, str]  # a component's name, and that of one of its arrays


class Descriptor(NamedTuple):
    """How a node's input is put together."""

    operation: str  # "node", "const", "append", "sum" or "scale"
    parts: tuple["Descriptor", ...] = ()
    node: str = ""
    offset: int = 0  # of the node's time
    value: float = 1.0  # a constant, or a factor
    dim: int = 0  # of a constant

    def shifted(self, offset: int) -> "Descriptor":
        parts = tuple(part.shifted(offset) for part in self.parts)
        return self._replace(parts=parts, offset=self.offset + offset)

    def sources(self) -> Iterator[tuple[str, int]]:
        """The nodes that it reads, each with an offset in time."""
        if self.operation == "node":
            yield self.node, self.offset
        for part in self.parts:
            yield from part.sources()


class Convolution(NamedTuple):
    """A frame holds, for each height, all filters."""

    offsets: Array  # [offsets, 2] in time and in height
    height_in: int
    height_out: int
    stride: int  # in height


class Layer(NamedTuple):
    """What a component does at test time. A block is a stretch of a frame's dimensions."""

    operation: str  # "affine", "convolution", "scale", "select", "normalize", or a torch function
    dim_in: int
    dim_out: int
    weight: Field | Array | None = None  # A field is trained. With "select", the columns.
    bias: Field | Array | None = None
    times: tuple[int, ...] = (0,)  # the offsets at which it reads its input
    block: int = 0  # for "normalize"
    convolution: Convolution | None = None


class Times(NamedTuple):
    """Those at which a node is computed, for outputs from time 0 to some last one."""

    first: int
    beyond: int  # how far they reach past that last one
    step: int


class Step(NamedTuple):
    node: str
    input: Descriptor
    layer: Layer


def _parameter(component: Component, field: str) -> tuple[Field | Array, Array]:
    """As a layer names it, and its value."""
    array, factor = component.array(field), "LearningRateFactor"
    is_trained = "LearningRate" in component and (
        factor not in component or component[factor].real()
    )
    return (component.name, field) if is_trained else array, array


def _affine(component: Component) -> Layer:
    weight, matrix = _parameter(component, "Params" if "Params" in component else "LinearParams")
    bias, vector = _parameter(component, "BiasParams") if "BiasParams" in component else (None, ())
    times = component["TimeOffsets"].integers().tolist() if "TimeOffsets" in component else [0]
    if matrix.ndim != 2 or matrix.shape[1] % len(times) or len(vector) not in (0, len(matrix)):
        raise ValueError
    dims = matrix.shape[1] // len(times), len(matrix)
    return Layer("affine", *dims, weight, bias if len(vector) else None, tuple(times))


def _convolution(component: Component) -> Layer:
    names = "NumFiltersIn", "NumFiltersOut", "HeightIn", "HeightOut", "HeightSubsampleOut"
    filters_in, filters_out, *heights = (component[name].count() for name in names)
    shape, plain = Convolution(component.pairs("Offsets"), *heights), _affine(component)
    if (plain.dim_in, plain.dim_out) != (filters_in * len(shape.offsets), filters_out):
        raise ValueError
    dims = filters_in * shape.height_in, filters_out * shape.height_out
    times = tuple(sorted(set(shape.offsets[:, 0].tolist())))
    return Layer("convolution", *dims, plain.weight, plain.bias, times, convolution=shape)


def _batch_norm(component: Component) -> Layer:
    """With its stored statistics, whichever mode the file is in, as Vosk has it."""
    if not component["Count"].real() > 0:
        raise InputError(
            f"{component.file.name}: {component.name} has no statistics, so it was never trained"
        )
    variances = np.maximum(component.array("StatsVar"), 0) + component["Epsilon"].real()
    scales, dim = component["TargetRms"].real() / np.sqrt(variances), component["Dim"].count()
    if dim % len(scales):
        raise ValueError
    return Layer("scale", dim, dim, scales, -scales * component.array("StatsMean"))


def _scale(scales: str | None, offsets: str | None) -> Callable[[Component], Layer]:
    def read(component: Component) -> Layer:
        fields = [_parameter(component, name) if name else (None, ()) for name in (scales, offsets)]
        (block,) = {len(array) for _, array in fields} - {0}
        if (dim := component["Dim"].count() if "Dim" in component else block) % block:
            raise ValueError
        return Layer("scale", dim, dim, fields[0][0], fields[1][0])

    return read


def _plain(operation: str) -> Callable[[Component], Layer]:
    return lambda component: Layer(operation, dim := component["Dim"].count(), dim)


def _dropout(component: Component) -> Layer:
    kept = np.array([1 - component["DropoutProportion"].real()], np.float32)
    return _plain("scale")(component)._replace(weight=kept)


def _normalize(component: Component) -> Layer:
    dim = component["InputDim" if "InputDim" in component else "Dim"].count()
    block = component["BlockDim"].count() if "BlockDim" in component else dim
    target = component["TargetRms"].real() if "TargetRms" in component else 1.0
    adds = "AddLogStddev" in component and component["AddLogStddev"].peek(1) == b"T"
    if dim % block:
        raise ValueError
    size = np.array([target], np.float32)
    return Layer("normalize", dim, dim + adds * dim // block, size, block=block)


def _permute(component: Component) -> Layer:
    columns = component["ColumnMap"].integers().astype(np.int64)
    if sorted(columns.tolist()) != list(range(len(columns))):
        raise ValueError
    return Layer("select", len(columns), len(columns), columns)


_COMPONENTS: dict[str, Callable[[Component], Layer]] = {
    **dict.fromkeys(("Affine", "NaturalGradientAffine", "FixedAffine", "Linear", "Tdnn"), _affine),
    **dict.fromkeys(("NoOp", "GeneralDropout", "SpecAugmentTimeMask"), _plain("scale")),
    **dict.fromkeys(("PerElementScale", "NaturalGradientPerElementScale"), _scale("Params", None)),
    "TimeHeightConvolution": _convolution,
    "BatchNorm": _batch_norm,
    "Normalize": _normalize,
    "Dropout": _dropout,
    "Permute": _permute,
    "ScaleAndOffset": _scale("Scales", "Offsets"),
    "PerElementOffset": _scale(None, "Offsets"),
    "FixedScale": _scale("Scales", None),
    "FixedBias": _scale(None, "Bias"),
    "RectifiedLinear": _plain("relu"),
    "Tanh": _plain("tanh"),
    "Sigmoid": _plain("sigmoid"),
}


class _Unknown(Exception):
    """The name of something that we cannot compute."""


def _descriptor(tokens: list[str]) -> Descriptor:
    """Take one from the front. Raises IndexError or ValueError if it is malformed."""
    name, parts = tokens.pop(0), list[Descriptor]()
    if tokens[:1] != ["("]:
        return Descriptor("node", node=name)
    while tokens.pop(0) != ")":
        parts.append(_descriptor(tokens))
    if name == "Append" or (name == "Sum" and len(parts) > 1):
        return Descriptor(name.lower(), tuple(parts))
    if name == "Offset" and all(int(part.node) == 0 for part in parts[2:]):
        return parts[0].shifted(int(parts[1].node))
    if name == "Scale":
        return Descriptor("scale", (parts[1],), value=float(parts[0].node))
    if name == "Const":
        return Descriptor("const", value=float(parts[0].node), dim=int(parts[1].node))
    # Our features give each frame the i-vector that it is to have.
    if name in ("ReplaceIndex", "Round") and set(parts[0].sources()) == {(IVECTOR, 0)}:
        return parts[0]
    raise _Unknown(f"the descriptor {name}")


class Computation:
    """The steps to the node `output`, in order. `subsampling` input frames make one of output."""

    def __init__(self, file: Nnet3File, subsampling: int, output: str = OUTPUT) -> None:
        self.file, self.subsampling, self.steps = file, subsampling, list[Step]()
        self.output = output
        self.dims: dict[str, int] = {}  # by node
        self._check_components()
        try:
            self._add(output, ())
        except RecursionError:
            raise InputError(f"{file.name}: the network is too deep, or damaged") from None
        if set(self.dims) - {step.node for step in self.steps} - {IVECTOR} != {INPUT}:
            raise InputError(f"{file.name}: its inputs must be named {INPUT} and {IVECTOR}")
        self.times = self._times()
        if max(-self.times[INPUT].first, self.times[INPUT].beyond) > _FARTHEST:
            raise InputError(f"{file.name}: its context is over {_FARTHEST} frames")

    @property
    def trained(self) -> list[Field]:
        fields = (own for step in self.steps for own in (step.layer.weight, step.layer.bias))
        return list(dict.fromkeys(own for own in fields if isinstance(own, tuple)))

    def _check_components(self) -> None:
        """Name all that is unknown. A softmax may lie on a branch that only training uses."""
        kinds = {c.kind.removesuffix("Component") for c in self.file.components.values() if c.kind}
        if unknown := sorted(kinds - {*_COMPONENTS, "LogSoftmax"}):
            raise self._refusal(" and ".join(f"{kind}Component" for kind in unknown))

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"{self.file.name}: {what} is not implemented. The networks of Kaldi's TDNN, TDNN-F "
            "and CNN-TDNN chain recipes are"
        )

    def _add(self, name: str, waiting: tuple[str, ...]) -> None:
        if name in self.dims:
            return
        if name in waiting:
            raise self._refusal(f"a recurrent network, as at its node {name},")
        try:
            node = self.file.nodes[name]
            if node.kind == "input-node":
                self.dims[name] = int(node.settings["dim"])
                return
            text = node.settings["input-node" if node.kind == "dim-range-node" else "input"]
            descriptor = _descriptor(re.findall(r"[(),]|[^\s(),]+", text))
            for source, _ in descriptor.sources():
                self._add(source, (*waiting, name))
            layer = self._layer(node, dim := self._dim(descriptor))
            if layer.dim_in != dim:
                raise ValueError
        except _Unknown as unknown:
            raise self._refusal(f"{unknown}, at its node {name},") from None
        except (LookupError, ValueError, ZeroDivisionError):
            raise InputError(
                f"{self.file.name}: node {name} is missing, or does not fit its component or its "
                "inputs; the file is damaged"
            ) from None
        self.steps.append(Step(name, descriptor, layer))
        self.dims[name] = layer.dim_out

    def _dim(self, descriptor: Descriptor) -> int:
        dims = [*map(self._dim, descriptor.parts)]
        if descriptor.operation == "append":
            return sum(dims)
        (dim,) = set(dims) or [descriptor.dim or self.dims[descriptor.node]]
        return dim

    def _layer(self, node: Node, dim: int) -> Layer:
        if node.kind == "output-node":
            return Layer("scale", dim, dim)
        if node.kind == "dim-range-node":
            first, count = int(node.settings["dim-offset"]), int(node.settings["dim"])
            return Layer("select", dim, count, np.arange(dim)[np.arange(first, first + count)])
        component = self.file.components[node.settings["component"]]
        if component.kind == "LogSoftmaxComponent":
            raise InputError(
                f"{self.file.name}: this nnet3 model ends in a softmax, so it is no chain model. "
                "`decode` and `align` take its scores by --loglikes"
            )
        return _COMPONENTS[component.kind.removesuffix("Component")](component)

    def _times(self) -> Mapping[str, Times]:
        """The coarsest grid for each node that serves all its readers."""
        times = {self.output: Times(0, 0, self.subsampling)}
        for name, descriptor, layer in reversed(self.steps):
            first, beyond, step = times[name]
            for source, shift in descriptor.sources():
                for offset in (shift + own for own in layer.times):
                    old = times.get(source, new := Times(first + offset, beyond + offset, step))
                    common = math.gcd(old.step, step, old.first - new.first)
                    times[source] = Times(
                        min(old.first, new.first), max(old.beyond, new.beyond), common
                    )
        return times
