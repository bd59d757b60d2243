"""The public API as a tree, with its docstrings parsed."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from docstring_parser import Docstring, DocstringParam
from docstring_parser.numpydoc import NumpydocParser, Section

import kaldi_margin as km
import kaldi_margin.testing
import kaldi_margin.torch as losses

_PARSER = NumpydocParser()
_PARSER.add_section(Section("Examples", "examples"))  # Kept whole, with the prose between them.


class Entry(NamedTuple):
    name: str
    thing: Any

    @property
    def doc(self) -> Docstring:
        return _PARSER.parse(inspect.cleandoc(self.thing.__doc__ or ""))

    @property
    def is_property(self) -> bool:
        return isinstance(self.thing, property | cached_property)

    def described(self, kind: str) -> list[DocstringParam]:
        """The items of the section for each "param" or each "attribute"."""
        return [item for item in self.doc.params if item.args[0] == kind]

    def text(self, section: str) -> str:
        return "".join(item.description or "" for item in self.doc.meta if item.args == [section])

    def parameters(self) -> dict[str, inspect.Parameter]:
        """By the name that numpydoc gives each, which has its stars."""
        stars = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}
        return {
            stars.get(parameter.kind.name, "") + name: parameter
            for name, parameter in inspect.signature(self.thing).parameters.items()
            if name != "self" and not name.startswith("_")
        }

    def fields(self) -> set[str]:
        names = set[str]()
        for base in self._bases():
            names.update(inspect.get_annotations(base), vars(base).get("__slots__", ()))
        return {name for name in names if not name.startswith("_")}

    def members(self) -> list["Entry"]:
        """The methods and properties."""
        names = dict.fromkeys(name for base in self._bases() for name in vars(base))
        return [
            Entry(f"{self.name}.{name}", getattr(self.thing, name))
            for name in names
            if not name.startswith("_") and name not in self.fields()
        ]

    def _bases(self) -> Iterator[type]:
        """A class and its private bases. A public base has an entry of its own."""
        public = [entry.thing for entry in entries() if entry.thing is not self.thing]
        for base in getattr(self.thing, "__mro__", ()):
            if base in public or not base.__module__.startswith("kaldi_margin"):
                return
            yield base


PACKAGE = Entry("kaldi_margin", km)


def entries() -> list[Entry]:
    """The public functions and classes."""
    found = [Entry(name, getattr(km, name)) for name in dir(km)]
    testing = kaldi_margin.testing
    found += [Entry(f"testing.{name}", getattr(testing, name)) for name in testing.__all__]
    found += [Entry(f"torch.{name}", getattr(losses, name)) for name in losses.__all__]
    return [entry for entry in found if entry.thing.__module__.startswith("kaldi_margin")]


def source_of(value: object) -> str:
    """A default as the docstrings write it."""
    return repr(value).replace("'", '"')
