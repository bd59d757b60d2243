"""Describing the installed plugins."""

import inspect
from collections.abc import Iterator
from typing import Any

from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.options import Option, flag, options_of, spell
from kaldi_margin.plugin.registry import registry
from kaldi_margin.plugin.settings import Settings

_METAVARS = {bool: "true|false", int: "N", float: "X", str: "TEXT"}


def plugins() -> dict[str, Any]:
    """List the installed criteria and optimizers.

    A plugin that is broken raises nothing. It is left out, and named among the problems.

    Returns
    -------
    dict
        "criteria" and "optimizers" map each name to its "summary", the "package" that provides it,
        and its "options" with their defaults. "problems" is a list of messages.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> mmi = km.plugins()["criteria"]["mmi"]
    >>> mmi["package"], mmi["options"]["boost"]
    ('kaldi-margin', 0.0)
    """
    installed = registry()

    def describe(method: type) -> dict[str, Any]:
        return {
            "summary": (inspect.getdoc(method) or "").partition("\n")[0],
            "package": installed.providers[method],
            "options": {name: option.default for name, option in options_of(method).items()},
        }

    return {
        "criteria": {name: describe(method) for name, method in installed.criteria.items()},
        "optimizers": {name: describe(method) for name, method in installed.optimizers.items()},
        "problems": list(installed.problems),
    }


def training_flags() -> Iterator[tuple[str, str, str, str]]:
    """(section, flag, metavar, help) for each setting and each plugin's option."""
    for name, option in options_of(Settings).items():
        help = f"{option.help}  [default: {spell(option.default)}]"
        section = "Settings, to which a method may give other defaults"
        yield section, flag(name), _metavar(option), help
    for name, owners in registry().options().items():
        meanings: dict[str, list[str]] = {}
        for method, option in owners.items():
            meanings.setdefault(option.help, []).append(f"{method.name}: {spell(option.default)}")
        help = " ".join(f"{text}  [{'; '.join(uses)}]" for text, uses in meanings.items())
        method, option = next(iter(owners.items()))
        section = f"Options of {'criteria' if issubclass(method, Criterion) else 'optimizers'}"
        yield section, flag(name), _metavar(option), help


def _metavar(option: Option) -> str:
    return "|".join(option.choices) or _METAVARS[option.kind]
