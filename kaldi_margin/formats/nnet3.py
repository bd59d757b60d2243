"""Kaldi's nnet3 models, binary or text.

The file's bytes are kept, with the place of every value in them. Writing replaces only the arrays
that have changed, so all that we do not use stays as it was.
"""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import open_input
from kaldi_margin._util.types import Array
from kaldi_margin.formats.model import parse_transitions, put_transitions
from kaldi_margin.formats.stream import BINARY_MARK, Stream, Writer
from kaldi_margin.search.transitions import TransitionModel

TAIL = ""  # in place of a component's name, for the fields that follow the network
_BEGINNING = re.compile(rb"</TransitionModel>\s*(<Nnet3>)?")
_MOST_TRANSITIONS = 32 << 20  # bytes
_SETTING = re.compile(r"([\w-]+)=(.*?)\s*(?=\s[\w-]+=|$)")
# A binary list of integers begins as a single one does, so only its name tells. The value is the
# number of integers in an item.
_LISTS = {"TimeOffsets": 1, "RequiredTimeOffsets": 1, "ColumnMap": 1, "Offsets": 2}
_RATE, _RANKS = ("<LearningRate>", 0.001), ("<AlphaInOut>", 4.0, 4.0, "<RankInOut>", 20, 80)
_Places = Mapping[str, tuple[int, int]]


class Node(NamedTuple):
    """A line of the network's description."""

    kind: str  # such as "component-node"
    settings: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class Component:
    file: "Nnet3File"
    name: str
    kind: str  # such as "TdnnComponent"
    places: _Places  # by field, where its value lies in the file

    def __contains__(self, field: str) -> bool:
        return field in self.places

    def __getitem__(self, field: str) -> Stream:
        """A stream at the value of a field."""
        if field not in self.places:
            raise InputError(f"{self.file.name}: component {self.name} has no <{field}>")
        stream = self.file.stream(*self.places[field])
        stream.key = f"{self.name} <{field}>"
        return stream

    def array(self, field: str) -> Array:
        """In single precision. A text's matrix begins a new line after its bracket."""
        stream = self[field]
        head = stream.peek(16).lstrip()
        is_vector = head[1:2] == b"V" if stream.binary else not re.match(rb"\[ *\r?\n", head)
        with np.errstate(over="ignore"):
            array = stream.array(1 if is_vector else 2).astype(np.float32)
        if not np.isfinite(array).all():
            raise stream.error("it holds NaN or infinite values")
        return array

    def pairs(self, field: str) -> Array:
        """[pairs, 2] integers."""
        if (stream := self[field]).binary:
            return np.frombuffer(stream.take(8 * stream.count()), "<i4").reshape(-1, 2)
        numbers = stream.numbers(re.sub(rb"[\[,]", b" ", stream.until(b"]")), np.int32)
        return numbers[: len(numbers) // 2 * 2].reshape(-1, 2)


class _Parsed(NamedTuple):
    transitions: TransitionModel
    nodes: Mapping[str, Node]
    components: Mapping[str, Component]


def is_nnet3(path: Path) -> bool:
    """Whether a file is a model with a network after its transitions."""
    if not path.is_file():
        return False
    with open_input(path) as file:
        head, size = b"", 1 << 16
        while len(head) < _MOST_TRANSITIONS and (block := file.read(size)):
            head, size = head + block, 4 * size
            if (found := _BEGINNING.search(head)) and found.end() + 8 <= len(head):
                break
    return bool((found := _BEGINNING.search(head)) and found[1])


@dataclass(frozen=True, eq=False)
class Nnet3File:
    name: str
    content: bytes

    @staticmethod
    def read(path: Path) -> "Nnet3File":
        with open_input(path) as file:
            return Nnet3File(str(path), file.read())

    def stream(self, start: int = 0, end: int | None = None) -> Stream:
        stream = Stream(io.BytesIO(self.content[start:end]), self.name)
        stream.binary = self.content.startswith(BINARY_MARK)
        return stream

    @property
    def transitions(self) -> TransitionModel:
        return self._parsed.transitions

    @property
    def nodes(self) -> Mapping[str, Node]:
        return self._parsed.nodes

    @property
    def components(self) -> Mapping[str, Component]:
        return self._parsed.components

    @cached_property
    def _parsed(self) -> _Parsed:
        (stream := self.stream()).begin_object()
        stream.expect("<TransitionModel>")
        transitions, components = parse_transitions(stream), {}
        stream.expect("<Nnet3>")
        nodes = dict(_nodes(stream))
        stream.expect("<NumComponents>")
        for _ in range(stream.count()):
            stream.expect("<ComponentName>")
            name, kind = stream.token(), stream.token().strip("<>")
            stream.key = f"{name}, a {kind[:60]}"
            components[name] = Component(self, name, kind, _places(stream, f"</{kind}>"))
        stream.key = None
        stream.expect("</Nnet3>")
        components[TAIL] = Component(self, "after the network", "", _places(stream, None))
        components[TAIL].array("Priors")
        return _Parsed(transitions, nodes, components)

    def with_arrays(self, arrays: Mapping[tuple[str, str], Array]) -> bytes:
        """The file with these arrays, each named by its component and its field."""
        changes = {
            self.components[name].places[field]: array
            for (name, field), array in arrays.items()
            if not np.array_equal(array, self.components[name].array(field))
        }
        parts, done = [], 0
        for (start, end), array in sorted(changes.items(), key=lambda change: change[0]):
            (out := Writer(self.content.startswith(BINARY_MARK))).array(array)
            parts += [self.content[done:start], out.result().removeprefix(BINARY_MARK)]
            done = end
        return b"".join([*parts, self.content[done:]])


class NewNnet3:
    """A network as it is put together. A method adds a node after `source`, and returns its name.

    A component has the fields that Kaldi insists on, with usual values for those of training.
    """

    def __init__(self, dim: int) -> None:
        self._lines, self._dims = [f"input-node name=input dim={dim}"], {"input": dim}
        self._components = Writer(binary=True)

    def _add(self, name: str, source: str, kind: str, dim: int, *fields: object) -> str:
        self._lines.append(f"component-node name={name} component={name} input={source}")
        self._dims[name], out = dim, self._components
        for item in ("<ComponentName>", name, f"<{kind}>", *fields, f"</{kind}>"):
            if isinstance(item, np.ndarray):
                out.array(item)
            elif isinstance(item, list):
                out.integers(item)
            elif isinstance(item, bytes):
                out.raw(item)
            else:
                out.put(item)  # type: ignore[arg-type]
        return name

    def scale(self, name: str, source: str, scales: Array) -> str:
        return self._add(name, source, "FixedScaleComponent", len(scales), "<Scales>", scales)

    def affine(self, name: str, source: str, matrix: Array, times: Sequence[int] = ()) -> str:
        """`matrix` takes the source at each of these offsets, side by side. The bias is zero."""
        weights = "<LinearParams>", matrix, "<BiasParams>", np.zeros(len(matrix))
        if not times:
            return self._add(name, source, "AffineComponent", len(matrix), *_RATE, *weights)
        fields = *_RATE, "<TimeOffsets>", list(times), *weights, "<OrthonormalConstraint>", 0.0
        gradient = "<UseNaturalGradient>", b"T", "<NumSamplesHistory>", 2000.0, *_RANKS
        return self._add(name, source, "TdnnComponent", len(matrix), *fields, *gradient)

    def convolution(
        self, name: str, source: str, matrix: Array, times: Sequence[int], height: int, step: int
    ) -> str:
        """Over those offsets and three heights, at each `step` in height. A row is a filter."""
        pairs = np.array([(time, up) for time in times for up in (-1, 0, 1)], "<i4")
        model: list[object] = ["<ConvolutionModel>", "<NumFiltersIn>", self._dims[source] // height]
        model += "<NumFiltersOut>", len(matrix), "<HeightIn>", height, "<HeightOut>", height // step
        model += "<HeightSubsampleOut>", step, "<Offsets>", len(pairs), pairs.tobytes()
        model += "<RequiredTimeOffsets>", list(times), "</ConvolutionModel>"
        weights = "<LinearParams>", matrix, "<BiasParams>", np.zeros(len(matrix))
        gradient = "<UseNaturalGradient>", b"T", "<NumMinibatchesHistory>", 4.0, *_RANKS
        fields = *_RATE, "<Model>", *model, *weights, "<MaxMemoryMb>", 200.0, *gradient
        dim = len(matrix) * (height // step)
        return self._add(name, source, "TimeHeightConvolutionComponent", dim, *fields)

    def relu(self, name: str, source: str) -> str:
        dim, none = self._dims[source], np.zeros(0)
        fields = "<Dim>", dim, "<ValueAvg>", none, "<DerivAvg>", none, "<Count>", 0.0
        return self._add(name, source, "RectifiedLinearComponent", dim, *fields)

    def normalize(self, name: str, source: str) -> str:
        fields = "<InputDim>", self._dims[source], "<TargetRms>", 1.0, "<AddLogStddev>", b"F"
        return self._add(name, source, "NormalizeComponent", self._dims[source], *fields)

    def sum(self, name: str, source: str, other: str) -> str:
        fields = "<Dim>", (dim := self._dims[source]), "<BackpropScale>", 1.0
        return self._add(name, f"Sum({source}, {other})", "NoOpComponent", dim, *fields)

    def mean(self, name: str, sources: Sequence[str]) -> str:
        shares = np.full(dim := self._dims[sources[0]], 1 / len(sources))
        total = f"Sum({', '.join(sources)})"
        return self._add(name, total, "PerElementScaleComponent", dim, *_RATE, "<Params>", shares)

    def file(self, output: str, transitions: TransitionModel, priors: Array) -> Nnet3File:
        put_transitions(out := Writer(binary=True), transitions)
        lines = ["", *self._lines, f"output-node name=output input={output} objective=linear"]
        out.put("<Nnet3>")
        out.raw("\n".join([*lines, "\n"]).encode())
        out.put("<NumComponents>", len(self._lines) - 1)
        out.raw(self._components.result().removeprefix(BINARY_MARK))
        out.put(
            "</Nnet3>", "<LeftContext>", 0, "<RightContext>", 0, "<Priors>"
        )  # Kaldi finds both.
        out.array(priors)
        return Nnet3File("a new network", out.result())


def _nodes(stream: Stream) -> Iterator[tuple[str, Node]]:
    while not stream.at_end() and stream.peek(1) != b"<":
        kind, _, rest = stream.until(b"\n").decode(errors="replace").strip().partition(" ")
        if "name" not in (settings := dict(_SETTING.findall(rest))):
            raise stream.error(f"a node has no name, in {f'{kind} {rest}'[:60]!r}")
        yield settings["name"], Node(kind, settings)


def _places(stream: Stream, last: str | None) -> _Places:
    """Pass over fields, up to the token `last` or else the end."""
    places = {}
    while (last or not stream.at_end()) and (token := stream.token()) != last:
        if not re.fullmatch(r"</?\w+>", token):
            raise stream.error(f"expected a field, found {token[:40]!r}; the file is damaged")
        name, start = token[1:-1], stream.position
        (_pass_binary if stream.binary else _pass_text)(stream, name)
        places[name] = start, stream.position
    return places


def _pass_binary(stream: Stream, name: str) -> None:
    while (head := stream.peek(3)) and not head.startswith(b"<"):
        if re.match(rb"[FD][VM] ", head):
            stream.array(1 if head[1:2] == b"V" else 2)
        elif head[:1] in b"TF":
            stream.take(1)
        elif name in _LISTS:
            stream.take(4 * _LISTS[name] * stream.count())
        else:
            stream.real()  # An integer has the same length.


def _pass_text(stream: Stream, name: str) -> None:
    while not stream.at_end() and (head := stream.peek(1)) != b"<":
        stream.until(b"]") if head == b"[" else stream.token()
