"""The methods of a comparison: what each is, what all share, and what each may tune."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from kaldi_margin._util.errors import InputError, PluginError
from kaldi_margin._util.options import flag, options_of, spell
from kaldi_margin.models.model import Model
from kaldi_margin.plugin.registry import blaming, registry
from kaldi_margin.plugin.settings import Facts
from kaldi_margin.training.method import (
    DEFAULT_CRITERION,
    DEFAULT_OPTIMIZER,
    Method,
    choose_method,
    shared_options,
)

PARTS = ("criterion", "optimizer")


class MethodSpec(NamedTuple):
    name: str
    criterion: str
    optimizer: str | None
    options: Mapping[str, Any]

    def method(self, kind: type[Model], facts: Facts) -> Method:
        return choose_method(self.criterion, self.optimizer, self.options, kind, facts)

    def changed(self, values: Mapping[str, Any]) -> "MethodSpec":
        """With these options too, and named as if the user had written them."""
        pairs = (f"{flag(n)[2:]}={spell(v, exact=True)}" for n, v in values.items())
        name = ",".join([self.name, *pairs])
        return self._replace(name=name, options={**self.options, **values})


class LineUp(NamedTuple):
    contenders: list[MethodSpec]
    held: dict[str, Any]  # what all share, by the names in run.json
    refusals: dict[str, str]  # by contender


def line_up(
    specs: Sequence[str],
    vary: str | None,
    optimizer: str | None,
    common: Mapping[str, Any],
    kind: type[Model],
    facts: Facts,
) -> LineUp:
    """Check every method now, so that a slip in the last does not wait for the first to train."""
    if kind.optimizer and vary == "optimizer":
        raise InputError(f"--vary optimizer cannot be used with a {kind.name}, which has only one")
    plugins = registry().optimizers if vary == "optimizer" else registry().criteria
    every = (
        name for name, plugin in plugins.items() if kind.has_gaussians or not plugin.needs_gmms
    )
    specs = specs or [f"{DEFAULT_CRITERION}:" * (vary == "optimizer") + name for name in every]
    written = [_parse(spec, optimizer) for spec in dict.fromkeys(specs)]
    held = _held(written, vary, common, kind, facts) if vary else {}
    shared = {name: value for name, value in held.items() if name not in PARTS}
    contenders, refusals = [], {}
    for own in written:
        if clashes := sorted(own.options.keys() & shared.keys()):
            raise InputError(
                f"--method {own.name}: --vary {vary} keeps {flag(clashes[0])} the same for every "
                "method, so give it as a flag"
            )
        contender = own._replace(
            optimizer=held.get("optimizer", own.optimizer),
            options={**common, **shared, **own.options},
        )
        contenders.append(contender)
        refuses = registry().criterion(contender.criterion).refuses
        if vary and (reason := refuses.get(contender.optimizer or "")):
            refusals[own.name] = f"{own.criterion} refuses {contender.optimizer}: {reason}"
        else:
            contender.method(kind, facts)
    return LineUp(contenders, held, refusals)


def _parse(spec: str, optimizer: str | None) -> MethodSpec:
    names, *pairs = spec.split(",")
    criterion, _, own_optimizer = names.partition(":")
    if not criterion or not all("=" in pair for pair in pairs):
        raise InputError(f"--method {spec!r}: expected CRITERION[:OPTIMIZER][,OPTION=VALUE...]")
    own = {name.replace("-", "_"): value for name, _, value in (p.partition("=") for p in pairs)}
    return MethodSpec(spec, criterion, own_optimizer or optimizer, own)


def _held(
    contenders: Sequence[MethodSpec],
    vary: str,
    common: Mapping[str, Any],
    kind: type[Model],
    facts: Facts,
) -> dict[str, Any]:
    """Every option of the host and of the part that is not varied. The varied has no say."""
    part = "optimizer" if vary == "criterion" else "criterion"
    if own := kind.optimizer:
        return {part: own.name} | shared_options(own, common, kind, facts)
    names = sorted({getattr(c, part) for c in contenders} - {None}) or [DEFAULT_OPTIMIZER]
    if len(names) > 1:
        raise InputError(f"--vary {vary} needs one {part} for all, not {' and '.join(names)}")
    plugin = getattr(registry(), part)(names[0])
    return {part: names[0]} | shared_options(plugin, common, kind, facts)


def candidates(contender: MethodSpec, vary: str | None, method: Method) -> list[tuple[str, Any]]:
    """The values that the varied plugins find worth trying, but for options that are given."""
    found = []
    for part in [vary] if vary else PARTS:
        plugin = getattr(method, part)
        declared, culprit = options_of(type(plugin)), f"worth_trying of {part} {plugin.name}"
        with blaming(culprit):
            offers = [(name, v) for name, values in plugin.worth_trying.items() for v in values]
        for name, value in offers:
            if name not in declared:
                raise PluginError(f"{culprit} names {name!r}, which is not one of its options")
            try:
                found.append((name, declared[name].parse(value)))
            except InputError as error:  # The fault is not the user's.
                raise PluginError(f"{culprit}: {error}") from error
    return [(name, value) for name, value in found if name not in contender.options]


@dataclass(frozen=True, kw_only=True)
class Trial:
    values: Mapping[str, Any]
    """Of every option that was open to tuning."""
    dev_errors: int | None = None
    failure: str | None = None


def tune(
    defaults: Mapping[str, Any],
    candidates: Sequence[tuple[str, Any]],
    budget: int,
    dev_errors: Callable[[Mapping[str, Any]], int],
) -> tuple[dict[str, Any], list[Trial]]:
    """Try the defaults, and then each candidate on top of the best so far, which wins a tie.

    `dev_errors` is given the values that differ from the defaults. The best of those come back.
    """
    trials: list[Trial] = []
    best: dict[str, Any] = {}
    fewest = None
    for step in [{}, *({name: value} for name, value in candidates)]:
        values = {name: defaults[name] for name, _ in candidates} | best | step
        if len(trials) == budget or any(values == trial.values for trial in trials):
            continue
        changes = {name: value for name, value in values.items() if value != defaults[name]}
        try:
            errors = dev_errors(changes)
        except PluginError as error:  # A value may be so bold that training breaks down.
            trials.append(Trial(values=values, failure=str(error)))
            continue
        trials.append(Trial(values=values, dev_errors=errors))
        if fewest is None or errors < fewest:
            best, fewest = changes, errors
    if fewest is None:
        raise PluginError(trials[0].failure)
    return best, trials
