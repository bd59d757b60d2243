"""Prints the public surface as JSON, which each release keeps in tests/stored."""

import dataclasses
import inspect
import json

import click

import kaldi_margin as km
import kaldi_margin.testing
import kaldi_margin.torch
from kaldi_margin.cli.main import COMMANDS, program
from kaldi_margin.plugin import hooks


def arguments(function):
    """Positional ones with their place, since callers rely on it."""
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if not p.name.startswith("_"):
            positional = p.kind is p.POSITIONAL_OR_KEYWORD
            yield f"{p.name}{f'@{place}' * positional}{'?' * (p.default is not p.empty)}"


def members(name, thing):
    if inspect.isfunction(thing):
        yield name, list(arguments(thing))
    elif inspect.isclass(thing) and thing.__module__.startswith("kaldi_margin"):
        own = [base for base in thing.__mro__ if base.__module__.startswith("kaldi_margin")]
        names = {n for base in own for n in (*vars(base), *inspect.get_annotations(base))}
        yield name, list(arguments(thing)) if dataclasses.is_dataclass(thing) else []
        for member in sorted(n for n in names if not n.startswith("_")):
            yield from members(f"{name}.{member}", getattr(thing, member, None))
    else:
        yield name, []


def surface():
    """By name, its arguments. One that may be left out ends in a question mark."""
    found = {}
    names = [name for name in vars(hooks) if name.startswith("kaldi_margin_")]
    modules = (km, None), (kaldi_margin.testing, None), (kaldi_margin.torch, None), (hooks, names)
    for module, public in modules:
        for name in public or module.__all__:
            found.update(members(name, getattr(module, name)))
    for name in COMMANDS:
        command = program.get_command(None, name)
        found[f"kaldi-margin {name}"] = [
            (p.opts[0] if isinstance(p, click.Option) else f"{p.name}@{place}")
            + "?" * (not p.required)
            for place, p in enumerate(command.get_params(click.Context(command)))
            if p.name != "help" and "--help" not in p.opts
        ]
    for kind in ("criteria", "optimizers", "architectures"):
        for name, entry in km.plugins()[kind].items():
            found[f"{kind} {name}"] = [f"{option}?" for option in entry["options"]]
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
