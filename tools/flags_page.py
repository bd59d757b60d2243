"""A hook of mkdocs: the page of flags, from the commands, settings and built-in plugins."""

import dataclasses
import inspect
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import click

from kaldi_margin import Architecture, Criterion, Facts, Optimizer
from kaldi_margin._util.options import Option, flag, options_of
from kaldi_margin.cli.commands import Command
from kaldi_margin.cli.main import COMMANDS
from kaldi_margin.models.network_options import FallingMuon, Muon, RelativeAdam, Schedule
from kaldi_margin.plugin.registry import registry
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.training.method import DEFAULT_OPTIMIZER

_OWN = Muon, RelativeAdam, FallingMuon  # the optimizers of kinds of model
_SETTINGS = """These are the settings' own defaults. A method may change them, as its section below
shows, and so may [`train-phones`](../guides/phones.md#options). `--help-all` shows the values of
the default method, and `--dry-run` those of any run."""


_NETWORKS = """These are the flags of `train-nnet`, with their defaults for five hours of speech.
[Neural networks](../guides/networks.md#size-and-schedule) says how they follow from the hours."""


def on_page_markdown(markdown: str, page: Any, **_: object) -> str:
    if page.file.src_uri != "reference/flags.md":
        return markdown
    blocks = [markdown, "## Commands"]
    for name, printer in sorted(COMMANDS.items()):
        blocks += _command(name, Command(name, printer))
    blocks += ["## Settings", _SETTINGS, _options(Settings), "## Criteria"]
    criteria = [method for method in registry().providers if issubclass(method, Criterion)]
    blocks += (block for method in criteria for block in _method(method))
    blocks.append("## Optimizers")
    optimizers = [method for method in registry().providers if issubclass(method, Optimizer)]
    blocks += (block for method in (*optimizers, *_OWN) for block in _method(method))
    blocks += ["## Networks", _NETWORKS, _options(Schedule)]
    for plugin in (plugin for plugin in registry().providers if issubclass(plugin, Architecture)):
        blocks += [f"### {plugin.name}", inspect.getdoc(plugin) or "", _options(plugin)]
    return "\n\n".join(filter(None, blocks))


def _command(name: str, command: Command) -> Iterator[str]:
    context = click.Context(command)
    yield f"### {name}"
    yield f"```text\nkaldi-margin {name} {' '.join(command.collect_usage_pieces(context))}\n```"
    yield command.help or ""
    rows = []
    for parameter in (own for own in command.params if own not in command.further):
        if isinstance(parameter, click.Option) and (record := parameter.get_help_record(context)):
            # The help text ends in its default, whether click or the author put it there.
            meaning, *default = re.split(r"\[(?:default: |(?=required))(.*)\]$", record[1])
            rows.append([f"`{record[0]}`", "".join(default), meaning])
    yield _table(["Flag", "Default", "Meaning"], rows)
    if name == "train-nnet":
        yield "It also takes the flags of its [schedule and architecture](#networks)."
    elif command.family:
        yield "It also takes the [settings](#settings), and its criterion's and optimizer's flags."


def _method(method: Any) -> Iterator[str]:
    yield f"### {method.name}"
    yield (inspect.getdoc(method) or "").partition("\n")[0]
    yield _options(method)
    cases = {"Always": method.defaults}
    if issubclass(method, Criterion):
        yield f"Its optimizer is `{method.optimizer or DEFAULT_OPTIMIZER}` unless another is named."
        cases = {
            "Always" if name == "*" else f"With `{name}`": values
            for name, values in method.defaults.items()
        }
    cases |= {} if method in _OWN else _by_facts(method)
    rows = ([case, _flags(values)] for case, values in cases.items() if values)
    yield _table(["When", "It changes these defaults"], rows)


def _by_facts(method: Any) -> dict[str, Mapping[str, object]]:
    """For each set of facts, what it adds to those of fewer facts."""
    of_gmms, optimizer = ["isolated_words", "single_gaussians"], DEFAULT_OPTIMIZER
    cases, known = {}, dict[str, object]()
    for true in ([], *([name] for name in of_gmms), of_gmms, ["phone_model"], ["lattice_free"]):
        facts = Facts(**dict.fromkeys(true, True), optimizer=optimizer)
        values = method.defaults_for(facts)
        label = " and ".join(true).replace("_", " ").capitalize().replace("gauss", "Gauss")
        label = label or "On any task"
        if true != of_gmms or values != known:
            always = method.defaults_for(dataclasses.replace(facts, optimizer=None))
            cases[label] = always
            cases[f"{label}, with `{optimizer}`"] = {
                n: values[n] for n in values if n not in always
            }
        known |= values
    return cases


def _options(owner: type) -> str:
    rows = (
        [f"`{flag(name)}`", _values(option), str(option.default).lower(), option.help]
        for name, option in options_of(owner).items()
    )
    return _table(["Flag", "Values", "Default", "Meaning"], rows)


def _values(option: Option) -> str:
    kinds = {bool: "true, false", int: "whole number", float: "number", str: "text"}
    text = ", ".join(option.choices) or kinds[option.kind]
    text += f" from {option.low:g}" if math.isfinite(option.low) else ""
    return text + (f" up to {option.high:g}" if math.isfinite(option.high) else "")


def _flags(values: Mapping[str, object]) -> str:
    return " ".join(f"`{flag(name)} {str(value).lower()}`" for name, value in values.items())


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Nothing, if there are no rows."""
    lines = [_row(row) for row in rows]
    return "\n".join([_row(header), "|---" * len(header) + "|", *lines]) if lines else ""


def _row(cells: Sequence[str]) -> str:
    return "| " + " | ".join(map(_cell, cells)) + " |"


def _cell(text: str) -> str:
    # Outside code, <UNK> would be taken for a tag.
    text = re.sub("`[^`]*`|<", lambda match: "&lt;" if match[0] == "<" else match[0], text)
    return " ".join(text.split()).replace("|", r"\|")
