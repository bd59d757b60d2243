"""The built-in plugins. Whatever else is installed must not reach a generated file."""

from typing import Any

from kaldi_margin.plugin.registry import registry


def built_in() -> list[Any]:
    """The criteria, then the optimizers, then the architectures."""
    return [method for method, package in registry().providers.items() if package == "kaldi-margin"]
