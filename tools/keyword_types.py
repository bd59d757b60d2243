"""Write the stub that shows type checkers what `**options` may hold."""

import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from kaldi_margin import Architecture
from kaldi_margin._util.options import Option, options_of
from kaldi_margin.models.network_options import FallingMuon, Muon, RelativeAdam, Schedule
from kaldi_margin.papers.phones.model import PhoneModel
from kaldi_margin.plugin.registry import registry
from kaldi_margin.plugin.settings import Settings

_HEAD = """\
# Made from the settings and built-in plugins by `python tools/keyword_types.py`. Do not edit.

from typing import Literal, TypedDict
"""
STUB = Path(__file__).resolve().parents[1] / "kaldi_margin" / "keywords.pyi"
_OF_CHAINS = RelativeAdam, FallingMuon
Owners = Mapping[str, Option]


def built_in() -> list[Any]:
    """Whatever else is installed must not reach the stub."""
    return [method for method, package in registry().providers.items() if package == "kaldi-margin"]


def keyword_types() -> str:
    owners: dict[str, dict[str, Option]] = {}
    for_phones = set()
    architectures = [plugin for plugin in built_in() if issubclass(plugin, Architecture)]
    for method in (
        Settings,
        *(plugin for plugin in built_in() if plugin not in architectures),
        Muon,
        *_OF_CHAINS,
    ):
        for name, option in options_of(method).items():
            owners.setdefault(name, {})[getattr(method, "name", "")] = option
            if not getattr(method, "needs_gmms", False) and method not in (Muon, *_OF_CHAINS):
                for_phones.add(name)
    for_phones -= set(PhoneModel.lacks)
    lines = [_HEAD, "class PhoneOptions(TypedDict, total=False):"]
    lines += (line for name in owners if name in for_phones for line in _key(name, owners[name]))
    lines += ["", "class TrainOptions(PhoneOptions, total=False):"]
    lines += (
        line for name in owners if name not in for_phones for line in _key(name, owners[name])
    )
    lines += ["", "class ChainOptions(TrainOptions, total=False): ..."]
    lines += ["class StreamingOptions(TrainOptions, total=False): ..."]
    lines += ["", "class NetworkOptions(TypedDict, total=False):"]
    for owner in (Schedule, *architectures):
        for name, option in options_of(owner).items():
            lines += _key(name, {getattr(owner, "name", ""): option})
    return "\n".join(lines) + "\n"


def _key(name: str, owners: Owners) -> Iterator[str]:
    """Its type, and the help that editors show."""
    options = list(owners.values())
    kind = options[0].kind.__name__  # The registry lets only options of one kind share a name.
    if all(option.choices for option in options):
        choices = dict.fromkeys(f'"{choice}"' for option in options for choice in option.choices)
        kind = f"Literal[{', '.join(choices)}]"
    yield f"    {name}: {kind}"
    meanings: dict[str, list[str]] = {}
    for owner, option in owners.items():
        meanings.setdefault(option.help, []).append(owner)
    help = " ".join(
        f"{text} For {', '.join(users)}." if any(users) else text
        for text, users in meanings.items()
    )
    yield textwrap.fill(f'"""{help}"""', 100, initial_indent="    ", subsequent_indent="    ")


if __name__ == "__main__":
    STUB.write_text(keyword_types())
