"""For `--help-all`: the defaults of the settings and the plugins' options, as runs use them."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from kaldi_margin._util.errors import Error
from kaldi_margin._util.options import Option, options_of, spell
from kaldi_margin.models.chain import ChainModel
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.models.model import Model
from kaldi_margin.models.network import Network
from kaldi_margin.models.network_options import Muon, Schedule
from kaldi_margin.models.streaming import StreamingNetwork
from kaldi_margin.papers.phones.model import PhoneModel
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.registry import registry
from kaldi_margin.plugin.settings import Facts, Settings
from kaldi_margin.training.method import DEFAULT_CRITERION, choose_method

if TYPE_CHECKING:
    from kaldi_margin.cli.commands import Command

_Case = tuple[type[Model], Facts]
_KINDS: dict[str, type[Model]] = {
    "PhoneOptions": PhoneModel,
    "ChainOptions": ChainModel,
    "StreamingOptions": StreamingNetwork,
}


def describe_further_flags(command: "Command") -> None:
    """Give the flags of `**options` their sections, and their help its defaults."""
    if command.family == "NetworkOptions":
        texts = dict(_of_networks())
    else:
        texts = dict(_of_methods(_KINDS.get(command.family, GmmHmm)))
    for own in command.further:
        own.hidden = own.name not in texts  # It is parsed only to be refused with the reason.
        own.section, own.help = texts.get(own.name or "", ("", ""))


def _of_networks() -> Iterator[tuple[str, tuple[str, str]]]:
    for name, option in options_of(Schedule).items():
        help = f"{option.help}  [default: {spell(option.default)}]"
        yield name, ("Schedule, for five hours of speech", help)
    for name, owners in registry().options(of_architectures=True).items():
        helps = (f"{o.help}  [{kind.name}: {spell(o.default)}]" for kind, o in owners.items())
        yield name, ("Options of architectures, for five hours of speech", " ".join(helps))


def _of_methods(kind: type[Model]) -> Iterator[tuple[str, tuple[str, str]]]:
    cases: dict[str, _Case] = {"": (kind, kind.usual_facts)}
    of_muon = options_of(Muon) if kind.has_gaussians else {}  # The same commands train networks.
    if of_muon:
        cases[" for single Gaussians"] = kind, Facts(single_gaussians=True)
        cases[" for isolated words"] = kind, Facts(isolated_words=True)
        cases[" for a network"] = Network, Network.usual_facts

    def defaults(option: Option, criterion: str | None, optimizer: str | None) -> str:
        """The usual value, and any other that the task leads to."""
        values = {
            words: _values(criterion, optimizer, *case).get(option.name)
            for words, case in cases.items()
            if option.name not in case[0].lacks
        }
        usual = option.default if (usual := values.pop("", None)) is None else usual
        others = (spell(v) + words for words, v in values.items() if v not in (None, usual))
        return ", ".join([spell(usual), *others])

    for name, option in of_muon.items():
        value = _values(None, None, Network, Network.usual_facts)[name]
        yield name, ("Options for a network", f"{option.help}  [default: {spell(value)}]")
    for name, owners in registry().options().items():
        meanings: dict[str, list[str]] = {}
        if kind.optimizer:  # No other trains this kind.
            owners = {
                plugin: own for plugin, own in owners.items() if issubclass(plugin, Criterion)
            }
            if not owners:
                continue
        for plugin, option in owners.items():
            is_criterion = issubclass(plugin, Criterion)
            pair = (plugin.name, None) if is_criterion else (None, plugin.name)
            meanings.setdefault(option.help, []).append(f"{plugin.name}: {defaults(option, *pair)}")
        if own := of_muon.get(name):
            meanings[own.help] = [f"muon, for a network: {spell(own.default)}"]
        section = "Options of criteria, each with its own optimizer"
        if not is_criterion:
            section = f"Options of optimizers, each with {DEFAULT_CRITERION}"
        yield name, (section, " ".join(f"{t}  [{'; '.join(uses)}]" for t, uses in meanings.items()))
    for name, option in options_of(kind.optimizer).items() if kind.optimizer else ():
        help = f"{option.help}  [default: {defaults(option, None, None)}]"
        yield name, ("Options of the optimizer", help)
    for name, option in options_of(Settings).items():
        if name not in kind.lacks:
            help = f"{option.help}  [default: {defaults(option, None, None)}]"
            yield name, (f"Settings, with their defaults for {DEFAULT_CRITERION}", help)


def _values(
    criterion: str | None, optimizer: str | None, kind: type[Model], facts: Facts
) -> Mapping[str, object]:
    """Those of a run that is given no option. Empty if the pair is refused, or a plugin broken."""
    with contextlib.suppress(Error):
        return choose_method(criterion, optimizer, {}, kind, facts).describe()
    return {}
