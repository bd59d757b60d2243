"""The list of flags, from the commands, the settings and the built-in plugins."""

import dataclasses
import inspect
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import click

from built_in import built_in
from kaldi_margin import Architecture, Criterion, Facts, Optimizer
from kaldi_margin._util.options import Option, flag, options_of
from kaldi_margin.cli.common import MethodCommand
from kaldi_margin.cli.main import program
from kaldi_margin.models.network_options import Muon
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.training.method import DEFAULT_OPTIMIZER
from kaldi_margin.training.schedule import Schedule
from markdown_text import page, table

_INTRO = """Every command with its flags, then the [settings](#settings) of training and the flags
of the built-in [criteria](#criteria) and [optimizers](#optimizers). Each command also takes
`--help`. [Commands and Python API](commands.md) says what they write and have in common."""
_SETTINGS = """These are the settings' own defaults. A method may change them, as its section below
shows, and so may [`train-phones`](../guides/phones.md#options). `--help` shows the values of the
default method, and `--dry-run` those of any run."""


_NETWORKS = """These are the flags of `train-nnet`, with their defaults for five hours of speech.
[Neural networks](../guides/networks.md#size-and-schedule) says how they follow from the hours."""


def flags_page() -> str:
    blocks = [_INTRO, "## Commands"]
    for name, command in sorted(program.commands.items()):
        blocks += _command(name, command)
    blocks += ["## Settings", _SETTINGS, _options(Settings), "## Criteria"]
    criteria = [method for method in built_in() if issubclass(method, Criterion)]
    blocks += (block for method in criteria for block in _method(method))
    blocks.append("## Optimizers")
    optimizers = [method for method in built_in() if issubclass(method, Optimizer)]
    blocks += (block for method in (*optimizers, Muon) for block in _method(method))
    blocks += ["## Networks", _NETWORKS, _options(Schedule)]
    for plugin in (plugin for plugin in built_in() if issubclass(plugin, Architecture)):
        blocks += [f"### {plugin.name}", inspect.getdoc(plugin) or "", _options(plugin)]
    return page("Flags", blocks)


def _command(name: str, command: click.Command) -> Iterator[str]:
    context = click.Context(command, show_default=True)
    yield f"### {name}"
    yield f"```text\nkaldi-margin {name} {' '.join(command.collect_usage_pieces(context))}\n```"
    yield inspect.cleandoc(command.help or "")
    rows = []
    for parameter in command.params:
        if isinstance(parameter, click.Option) and (record := parameter.get_help_record(context)):
            # The help text ends in its default, whether click or the author put it there.
            meaning, *default = re.split(r"\[(?:default: |(?=required))(.*)\]$", record[1])
            rows.append([f"`{record[0]}`", "".join(default), meaning])
    yield table(["Flag", "Default", "Meaning"], rows)
    if name == "train-nnet":
        yield "It also takes the flags of its [schedule and architecture](#networks)."
    elif isinstance(command, MethodCommand):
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
    cases |= {} if method is Muon else _by_facts(method)
    rows = ([case, _flags(values)] for case, values in cases.items() if values)
    yield table(["When", "It changes these defaults"], rows)


def _by_facts(method: Any) -> dict[str, Mapping[str, object]]:
    """For each set of facts, what it adds to those of fewer facts."""
    of_gmms, optimizer = ["isolated_words", "single_gaussians"], DEFAULT_OPTIMIZER
    cases, known = {}, dict[str, object]()
    for true in ([], *([name] for name in of_gmms), of_gmms, ["phone_model"]):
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
    return table(["Flag", "Values", "Default", "Meaning"], rows)


def _values(option: Option) -> str:
    kinds = {bool: "true, false", int: "whole number", float: "number", str: "text"}
    text = ", ".join(option.choices) or kinds[option.kind]
    text += f" from {option.low:g}" if math.isfinite(option.low) else ""
    return text + (f" up to {option.high:g}" if math.isfinite(option.high) else "")


def _flags(values: Mapping[str, object]) -> str:
    return " ".join(f"`{flag(name)} {str(value).lower()}`" for name, value in values.items())
