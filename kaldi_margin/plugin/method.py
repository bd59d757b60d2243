"""From what the user asked for to a criterion, an optimizer and settings."""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

from kaldi_margin.base.errors import InputError
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.options import Facts, flag, options_of, spell_flags
from kaldi_margin.plugin.registry import blaming, registry
from kaldi_margin.plugin.settings import NO_START, Settings

log = logging.getLogger(__name__)

DEFAULT_CRITERION = "large-margin"
DEFAULT_OPTIMIZER = "adam"
# Not the numbers of iterations: a run could not be extended if that changed its seed.
_OF_THE_TASK = ("seed", "acwt", "competitors", "beam", "max_skipped")


class Method(NamedTuple):
    criterion: Criterion
    optimizer: Optimizer
    settings: Settings

    def describe(self) -> dict[str, Any]:
        """Every option's value, as the run record has them."""
        names = {"criterion": self.criterion.name, "optimizer": self.optimizer.name}
        plugins = dataclasses.asdict(self.criterion) | dataclasses.asdict(self.optimizer)
        settings = dataclasses.asdict(self.settings)
        return names | plugins | {k: v for k, v in settings.items() if k not in plugins}


def choose_method(
    criterion: str | Criterion | None,
    optimizer: str | Optimizer | None,
    options: Mapping[str, object],
    defaults: Mapping[str, object] | None = None,
    facts: Facts | None = None,
) -> Method:
    """Later sources win: the optimizer's defaults, the criterion's, the caller's, those for
    the facts, the user's."""
    criterion = criterion or DEFAULT_CRITERION
    criterion_type = (
        registry().criterion(criterion) if isinstance(criterion, str) else type(criterion)
    )
    optimizer = optimizer or _implied_optimizer(criterion_type, options)
    optimizer_type = (
        registry().optimizer(optimizer) if isinstance(optimizer, str) else type(optimizer)
    )
    pair = f"criterion {criterion_type.name} with optimizer {optimizer_type.name}"
    if reason := criterion_type.refuses.get(optimizer_type.name):
        raise InputError(f"{pair} is refused: {reason}")

    owners = (criterion_type, optimizer_type, Settings)
    for name in options:
        if not any(name in options_of(owner) for owner in owners):
            others = ", ".join(method.name for method in registry().options().get(name, ()))
            hint = f"; it belongs to {others}" if others else ""
            raise InputError(f"{flag(name)} is not an option of {pair}{hint}")
    if "num_iters" in options:
        options = {"max_iters": options["num_iters"], **options}
    suggested = {
        **optimizer_type.defaults,
        **criterion_type.defaults.get("*", {}),
        **criterion_type.defaults.get(optimizer_type.name, {}),
        **(defaults or {}),
    }
    if facts is not None:
        with blaming(pair):
            adapted = {**optimizer_type.defaults_for(facts), **criterion_type.defaults_for(facts)}
        suggested |= adapted
        if changes := {name: value for name, value in adapted.items() if name not in options}:
            log.info("Defaults for this task: %s", spell_flags(changes))

    def build(owner: type, given: object) -> Any:
        fixed = dataclasses.asdict(given) if isinstance(given, Criterion | Optimizer) else {}
        values = {**suggested, **fixed, **options}
        if owner is Settings:  # A plugin's own option hides a setting of the same name.
            hidden = options_of(criterion_type) | options_of(optimizer_type)
            values = {name: value for name, value in values.items() if name not in hidden}
        with blaming(pair):
            return owner(**{name: values[name] for name in options_of(owner) if name in values})

    method = Method(*map(build, owners, (criterion, optimizer, None)))
    if method.settings.unnormalized and optimizer_type.needs_gmms:
        raise InputError(
            f"--unnormalized is refused with optimizer {optimizer_type.name}: its update "
            "assumes normalized Gaussians; choose one that follows the gradient"
        )
    if method.settings.start_from != NO_START:
        registry().criterion(method.settings.start_from)
    return method


def start_options(options: Mapping[str, object]) -> dict[str, object]:
    """Of the user's options, those for the criterion that trains first."""
    return {name: options[name] for name in _OF_THE_TASK if name in options} | {
        "start_from": NO_START
    }


def _implied_optimizer(criterion: type[Criterion], options: Mapping[str, object]) -> str:
    """The criterion's choice, unless the options fit just one other, as Kaldi's --tau does."""
    preferred = criterion.optimizer or DEFAULT_OPTIMIZER
    declared = {name: options_of(o).keys() for name, o in registry().optimizers.items()}
    wanted = {name for name in options if any(name in names for names in declared.values())}
    fitting = [name for name, names in declared.items() if wanted <= names]
    return fitting[0] if wanted and len(fitting) == 1 else preferred
