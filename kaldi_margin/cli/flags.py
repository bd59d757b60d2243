"""The flags of the settings and the plugins' options, with the defaults that runs really use."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from kaldi_margin._util.errors import Error
from kaldi_margin._util.options import Option, flag, options_of, spell
from kaldi_margin.models.network_options import Muon
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.registry import registry
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.training.method import DEFAULT_CRITERION, choose_method
from kaldi_margin.training.model_kinds import GMM_HMM, NETWORK, ModelKind
from kaldi_margin.training.schedule import Schedule

_METAVARS = {bool: "true|false", int: "N", float: "X", str: "TEXT"}
_CASES = {
    "single_gaussians": "single Gaussians",
    "isolated_words": "isolated words",
    "network": "a network",
}


class Flag(NamedTuple):
    section: str
    name: str
    metavar: str
    help: str
    is_hidden: bool  # It is parsed only to be refused with the reason.


def training_flags(kind: ModelKind) -> Iterator[Flag]:
    defaults = _Defaults(kind)
    for name, option in options_of(Settings).items():
        help = f"{option.help}  [default: {defaults.describe(option, None, None)}]"
        section = f"Settings, with their defaults for {DEFAULT_CRITERION}"
        yield Flag(section, flag(name), _metavar(option), help, name in kind.lacks)
    for name, owners in registry().options().items():
        meanings: dict[str, list[str]] = {}
        for method, option in owners.items():
            is_criterion = issubclass(method, Criterion)
            pair = (method.name, None) if is_criterion else (None, method.name)
            use = f"{method.name}: {defaults.describe(option, *pair)}"
            meanings.setdefault(option.help, []).append(use)
        if kind is GMM_HMM and (own := options_of(Muon).get(name)):
            meanings[own.help] = [f"muon, for a network: {spell(own.default)}"]
        help = " ".join(f"{text}  [{'; '.join(uses)}]" for text, uses in meanings.items())
        section = "Options of criteria, each with its own optimizer"
        if not is_criterion:
            section = f"Options of optimizers, each with {DEFAULT_CRITERION}"
        yield Flag(section, flag(name), _metavar(option), help, False)
    if kind is GMM_HMM:  # The same commands train networks.
        for name, option in options_of(Muon).items():
            help = f"{option.help}  [default: {_Defaults(NETWORK).describe(option, None, None)}]"
            yield Flag("Options for a network", flag(name), _metavar(option), help, False)


def network_flags() -> Iterator[Flag]:
    """Those of `train-nnet`. The defaults are those for five hours of speech."""
    for name, option in options_of(Schedule).items():
        help = f"{option.help}  [default: {spell(option.default)}]"
        yield Flag("Schedule, for five hours of speech", flag(name), _metavar(option), help, False)
    for name, owners in registry().options(of_architectures=True).items():
        help = " ".join(
            f"{o.help}  [{kind.name}: {spell(o.default)}]" for kind, o in owners.items()
        )
        section = "Options of architectures, for five hours of speech"
        yield Flag(section, flag(name), _metavar(next(iter(owners.values()))), help, False)


class _Defaults:
    """The values that a method gets when the user gives no option."""

    def __init__(self, kind: ModelKind) -> None:
        self._kind, self._known = kind, dict[object, dict[str, object]]()

    def describe(self, option: Option, criterion: str | None, optimizer: str | None) -> str:
        """The usual value, and any other that a fact about the task leads to."""
        usual = self._values(criterion, optimizer, None).get(option.name, option.default)
        parts = [spell(usual)]
        for fact, case in _CASES.items() if self._kind is GMM_HMM else ():
            value = self._values(criterion, optimizer, fact).get(option.name, usual)
            if value != usual and not (fact == "network" and option.name in NETWORK.lacks):
                parts.append(f"{spell(value)} for {case}")
        return ", ".join(parts)

    def _values(
        self, criterion: str | None, optimizer: str | None, fact: str | None
    ) -> dict[str, object]:
        """Empty for a pair that is refused, or a plugin that is broken."""
        if (key := (criterion, optimizer, fact)) not in self._known:
            facts = dataclasses.replace(self._kind.facts, **{fact: True} if fact else {})  # type: ignore[arg-type]
            facts, self._known[key] = NETWORK.facts if facts.network else facts, {}
            with contextlib.suppress(Error):
                method = choose_method(criterion, optimizer, {}, None, facts)
                self._known[key] = method.describe()
        return self._known[key]


def _metavar(option: Option) -> str:
    return "|".join(option.choices) or _METAVARS[option.kind]
