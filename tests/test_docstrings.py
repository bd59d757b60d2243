"""The public docstrings agree with the code, and what is generated from them is up to date."""

import inspect
import re

import pytest

import kaldi_margin as km
from helpers import ROOT
from keyword_types import STUB, keyword_types
from public import PACKAGE, entries, source_of

ENTRIES = entries()
MEMBERS = [member for entry in ENTRIES for member in entry.members()]
CLASSES = [entry for entry in ENTRIES if inspect.isclass(entry.thing)]
FUNCTIONS = [entry for entry in ENTRIES + MEMBERS if inspect.isroutine(entry.thing)]
FUNCTIONS = [entry for entry in FUNCTIONS if not entry.is_property]
# A class that only the library makes has attributes, and no parameters.
CALLABLES = FUNCTIONS + [entry for entry in CLASSES if entry.described("param")]


def each(cases):
    return pytest.mark.parametrize("entry", cases, ids=lambda entry: entry.name)


def names(items):
    return sorted(name for item in items for name in item.arg_name.split(", "))


@each(ENTRIES + MEMBERS)
def test_everything_is_described(entry):
    doc = entry.doc
    assert (doc.short_description or "").endswith(".")
    assert all(item.description for item in doc.meta)


@each(CALLABLES)
def test_the_parameters_and_their_defaults_are_those_of_the_signature(entry):
    parameters, items = (
        entry.parameters(),
        entry.described("param") + entry.described("other_param"),
    )
    assert names(items) == sorted(parameters)
    # An item without a type leaves that, and its default, to the signature.
    for item in (item for item in items if item.type_name):
        for name in names([item]):
            default = parameters[name].default
            assert item.is_optional == (default is not inspect.Parameter.empty), name
            if item.is_optional and repr(default) != "<factory>":
                assert item.default == source_of(default), name


@each(FUNCTIONS)
def test_a_result_is_described_if_there_is_one(entry):
    result = inspect.signature(entry.thing).return_annotation
    assert bool(entry.doc.many_returns) == (result is not None)
    if result in [entry.thing for entry in CLASSES]:
        assert entry.doc.returns.type_name == result.__name__


@each(CLASSES)
def test_the_attributes_are_those_of_the_class(entry):
    attributes = set(names(entry.described("attribute")))
    assert entry.fields() <= attributes | set(names(entry.described("param")))
    assert attributes <= entry.fields()


@each(ENTRIES)
def test_there_is_an_example_that_uses_every_method(entry):
    assert ">>>" in entry.text("examples")
    members = entry.members()
    examples = "".join(part.text("examples") for part in (entry, *members))
    for member in members:
        if not (member.is_property or member.text("examples")):
            assert re.search(rf"\b{member.name.partition('.')[2]}\(", examples), member.name


def test_the_package_describes_the_other_names():
    for name in set(km.__all__) - {entry.name for entry in ENTRIES}:
        assert f"`{name}`" in PACKAGE.text("notes")


def test_the_stub_of_the_options_is_up_to_date():
    assert STUB.read_text() == keyword_types(), "run `python tools/keyword_types.py`"


def test_the_reference_has_every_name():
    pages = "".join(path.read_text() for path in (ROOT / "docs/reference").glob("api*.md"))
    assert sorted(re.findall(r"^::: kaldi_margin\.(\S+)", pages, re.M)) == sorted(
        e.name for e in ENTRIES
    )
