"""Kaldi's nnet3 models, binary or text.

The file's bytes are kept, with the place of every value in them. Writing replaces only the arrays
that have changed, so all that we do not use stays as it was.
"""

import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import open_input
from kaldi_margin._util.types import Array
from kaldi_margin.formats.model import parse_transitions
from kaldi_margin.formats.stream import BINARY_MARK, Stream, Writer
from kaldi_margin.search.transitions import TransitionModel

TAIL = ""  # in place of a component's name, for the fields that follow the network
_BEGINNING = re.compile(rb"</TransitionModel>\s*(<Nnet3>)?")
_MOST_TRANSITIONS = 32 << 20  # bytes
_SETTING = re.compile(r"([\w-]+)=(.*?)\s*(?=\s[\w-]+=|$)")
# A binary list of integers begins as a single one does, so only its name tells. The value is the
# number of integers in an item.
_LISTS = {"TimeOffsets": 1, "RequiredTimeOffsets": 1, "ColumnMap": 1, "Offsets": 2}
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
