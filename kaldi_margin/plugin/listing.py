"""Describing the installed plugins."""

import inspect
from typing import Any

from kaldi_margin._util.options import options_of
from kaldi_margin.plugin.registry import registry


def plugins() -> dict[str, Any]:
    """List the installed criteria, optimizers and network architectures.

    A plugin that is broken raises nothing. It is left out, and named among the problems.

    Returns
    -------
    dict
        "criteria", "optimizers" and "architectures" map each name to its "summary", the "package"
        that provides it, and its "options" with their defaults. "problems" is a list of messages.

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
        "architectures": {name: describe(kind) for name, kind in installed.architectures.items()},
        "problems": list(installed.problems),
    }
