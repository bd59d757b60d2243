"""From what the user asked for to a criterion, an optimizer and settings.

This is the one place where defaults are merged. Each option comes out with its value and its
source, and later sources win:

1. the option's own default;
2. the optimizer's `defaults`, and then the criterion's;
3. the defaults of the kind of model;
4. the optimizer's `defaults_for` the facts, and then the criterion's;
5. the defaults with which the run began, if it is going on;
6. the fields of an instance, and then the options that were given.
"""

import dataclasses
import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.options import flag, options_of, spell, spell_flags
from kaldi_margin.formats.records import DERIVED, GIVEN, RunRecord
from kaldi_margin.models.network_options import Muon
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.registry import blaming, registry
from kaldi_margin.plugin.settings import FREE_TO_CHANGE, NO_START, Facts, Settings
from kaldi_margin.training.model_kinds import GMM_HMM, ModelKind, kind_of

log = logging.getLogger(__name__)

DEFAULT_CRITERION = "large-margin"
DEFAULT_OPTIMIZER = "adam"
DEFAULT = "default"  # The source of a value that nothing has changed.
FOR_THE_TASK, _GOING_ON = ", for this task", "the run that goes on"
# Not the numbers of iterations: a run could not be extended if that changed its seed.
_OF_THE_TASK = ("seed", "acwt", "competitors", "beam", "stretch", "max_skipped")


class Choice(NamedTuple):
    value: Any
    source: str


def list_options(choices: Mapping[str, tuple[Any, str]]) -> str:
    """A line for each option, as it would be typed, with its source."""
    typed = [f"{flag(name)} {spell(value)}" for name, (value, _) in choices.items()]
    width = min(max(map(len, typed), default=0), 40)
    sources = (source for _, source in choices.values())
    return "\n".join(f"  {t:<{width}}  {s}" for t, s in zip(typed, sources, strict=True))


class Method(NamedTuple):
    criterion: Criterion
    optimizer: Optimizer
    settings: Settings
    sources: Mapping[str, str] = {}  # by option; one that is missing counts as given

    @property
    def is_for_network(self) -> bool:
        return isinstance(self.optimizer, Muon)

    def describe(self) -> dict[str, Any]:
        """Every option's value, as the run record has them."""
        names = {"criterion": self.criterion.name, "optimizer": self.optimizer.name}
        plugins = dataclasses.asdict(self.criterion) | dataclasses.asdict(self.optimizer)
        settings = dataclasses.asdict(self.settings)
        return names | plugins | {k: v for k, v in settings.items() if k not in plugins}

    def choices(self) -> dict[str, Choice]:
        return {n: Choice(v, self.sources.get(n, GIVEN)) for n, v in self.describe().items()}

    def with_setting(self, name: str, value: Any, source: str) -> "Method":
        """With a setting that the host has worked out from the inputs."""
        settings = dataclasses.replace(self.settings, **{name: value})
        sources = {**self.sources, name: f"{DERIVED} {source}"}
        return self._replace(settings=settings, sources=sources)


def log_defaults(choices: Mapping[str, Choice]) -> None:
    """Name the defaults that the user could not have known from `--help`."""
    for ending, title in (
        (FOR_THE_TASK, "Defaults for this task"),
        (_GOING_ON, "The run keeps the defaults that it began with"),
    ):
        if values := {name: c.value for name, c in choices.items() if c.source.endswith(ending)}:
            log.info("%s: %s", title, spell_flags(values))


def choose_method(
    criterion: str | Criterion | None,
    optimizer: str | Optimizer | None,
    options: Mapping[str, object],
    kind: ModelKind | None = None,
    facts: Facts | None = None,
    earlier: RunRecord | None = None,
) -> Method:
    """Resolve every option. `earlier` is the record of a run that is to go on."""
    kind = kind or kind_of(facts or Facts())
    criterion_type = _criterion_type(criterion or DEFAULT_CRITERION)
    if criterion_type.needs_gmms and kind is not GMM_HMM:
        raise InputError(
            f"criterion {criterion_type.name} is refused for a {kind.name}: it needs a GMM-HMM, "
            "because it is defined on that model's Gaussians"
        )
    optimizer_type, source = _choose_optimizer(optimizer, criterion_type, options, kind)
    pair = f"criterion {criterion_type.name} with optimizer {optimizer_type.name}"
    if reason := criterion_type.refuses.get(optimizer_type.name):
        raise InputError(f"{pair} is refused: {reason}")
    plugin_options = options_of(criterion_type) | options_of(optimizer_type)
    for name in options.keys() - plugin_options.keys():
        if name in kind.lacks:
            raise InputError(f"{flag(name)} is not an option of a {kind.name}")
        if name not in options_of(Settings):
            owners = [*registry().options().get(name, ()), *[Muon] * (name in options_of(Muon))]
            others = ", ".join(owner.name for owner in owners)
            hint = f"; it belongs to {others}" if others else ""
            raise InputError(f"{flag(name)} is not an option of {pair}{hint}")

    with blaming(pair):
        choices = merged(_defaults(criterion_type, optimizer_type, kind, facts or kind.facts))
        names = {"criterion": criterion_type.name, "optimizer": optimizer_type.name}
        if earlier and names.items() <= earlier.options.items():
            choices |= _kept(earlier, choices)
        for given in (criterion, optimizer):
            if isinstance(given, Criterion | Optimizer):
                choices |= merged([(GIVEN, dataclasses.asdict(given))])
        choices |= _given(options)
        # A plugin's own option hides a setting of the same name.
        settings = {name: c for name, c in choices.items() if name not in plugin_options}
        sources = {name: choice.source for name, choice in choices.items()}
        sources |= {"criterion": GIVEN if criterion else DEFAULT, "optimizer": source}
        plugins = build(criterion_type, choices), build(optimizer_type, choices)
        method = Method(*plugins, build(Settings, settings), sources)
    if method.settings.unnormalized and optimizer_type.needs_gmms:
        raise InputError(
            f"--unnormalized is refused with optimizer {optimizer_type.name}: its update "
            "assumes normalized Gaussians; choose one that follows the gradient"
        )
    if method.settings.start_from != NO_START:
        registry().criterion(method.settings.start_from)
    return method


def shared_options(
    plugin: type[Criterion] | type[Optimizer], options: Mapping[str, object], facts: Facts
) -> dict[str, Any]:
    """The settings and one plugin's options, as they are when its partner has no say."""
    criterion = plugin if issubclass(plugin, Criterion) else None
    optimizer = plugin if issubclass(plugin, Optimizer) else None
    with blaming(f"{'criterion' if criterion else 'optimizer'} {plugin.name}"):
        choices = merged(_defaults(criterion, optimizer, kind_of(facts), facts)) | _given(options)
        own, settings = (dataclasses.asdict(build(o, choices)) for o in (plugin, Settings))
    return own | {name: v for name, v in settings.items() if name not in kind_of(facts).lacks}


def start_options(options: Mapping[str, object]) -> dict[str, object]:
    """Of the user's options, those for the criterion that trains first."""
    own = {name: options[name] for name in _OF_THE_TASK if name in options}
    return own | {"start_from": NO_START}


Layer = tuple[str, Mapping[str, object]]  # a source, and the values that it gives


def _defaults(
    criterion: type[Criterion] | None,
    optimizer: type[Optimizer] | None,
    kind: ModelKind,
    facts: Facts,
) -> Iterator[Layer]:
    """Every source of defaults, the weakest first."""
    owners: list[type] = [Settings, *(plugin for plugin in (criterion, optimizer) if plugin)]
    for owner in owners:
        yield DEFAULT, {name: option.default for name, option in options_of(owner).items()}
    if optimizer:
        yield f"optimizer {optimizer.name}", optimizer.defaults
        facts = dataclasses.replace(facts, optimizer=optimizer.name)
    if criterion:
        yield f"criterion {criterion.name}", criterion.defaults.get("*", {})
    if criterion and optimizer:
        with_it = criterion.defaults.get(optimizer.name, {})
        yield f"criterion {criterion.name} with {optimizer.name}", with_it
    yield f"{DEFAULT} for a {kind.name}", kind.defaults
    if kind.optimizer and criterion:  # Those are for this kind alone, so they come after its own.
        own = criterion.defaults.get(kind.optimizer.name, {})
        yield f"criterion {criterion.name} with {kind.optimizer.name}", own
    for role, plugin in (("optimizer", optimizer), ("criterion", criterion)):
        if plugin:
            yield f"{role} {plugin.name}{FOR_THE_TASK}", plugin.defaults_for(facts)


def merged(layers: Iterable[Layer]) -> dict[str, Choice]:
    return {name: Choice(v, source) for source, values in layers for name, v in values.items()}


def _given(options: Mapping[str, object]) -> dict[str, Choice]:
    most = {"max_iters": options["num_iters"]} if "num_iters" in options else {}
    return merged([(f"{GIVEN} as --num-iters", most), (GIVEN, options)])


def _kept(earlier: RunRecord, choices: Mapping[str, Choice]) -> dict[str, Choice]:
    """The defaults of an earlier run that are no longer the defaults, as after an upgrade."""
    return {
        name: Choice(value, _GOING_ON)
        for name, value in earlier.defaults.items()
        if name in choices and name not in FREE_TO_CHANGE and value != choices[name].value
    }


def build(owner: Any, choices: Mapping[str, Choice]) -> Any:
    """An instance of a criterion, an optimizer or `Settings`, which checks its values."""
    return owner(**{name: choices[name].value for name in options_of(owner) if name in choices})


def _criterion_type(criterion: str | Criterion) -> type[Criterion]:
    return registry().criterion(criterion) if isinstance(criterion, str) else type(criterion)


def _choose_optimizer(
    given: str | Optimizer | None,
    criterion: type[Criterion],
    options: Mapping[str, object],
    kind: ModelKind,
) -> tuple[type[Optimizer], str]:
    """The optimizer, and why it is that one."""
    if kind.optimizer:
        if (name := getattr(given, "name", given)) not in (None, kind.optimizer.name):
            raise InputError(
                f"optimizer {name} is refused for a {kind.name}, which only "
                f"{kind.optimizer.name} trains"
            )
        return kind.optimizer, f"{DEFAULT} for a {kind.name}"
    optimizer, source = (given, GIVEN) if given else _implied_optimizer(criterion, options, kind)
    found = registry().optimizer(optimizer) if isinstance(optimizer, str) else type(optimizer)
    if found.needs_gmms and kind is not GMM_HMM:
        raise InputError(
            f"optimizer {found.name} is refused for a {kind.name}: its update is for diagonal "
            "Gaussians; choose one that follows the gradient"
        )
    return found, source


def _implied_optimizer(
    criterion: type[Criterion], options: Mapping[str, object], kind: ModelKind
) -> tuple[str, str]:
    """The criterion's choice, unless the options fit just one other, as Kaldi's --tau does."""
    preferred = criterion.optimizer or DEFAULT_OPTIMIZER
    if kind is not GMM_HMM and registry().optimizer(preferred).needs_gmms:
        return DEFAULT_OPTIMIZER, f"{DEFAULT} for a {kind.name}"
    declared = {name: options_of(o).keys() for name, o in registry().optimizers.items()}
    wanted = {name for name in options if any(name in names for names in declared.values())}
    fitting = [name for name, names in declared.items() if wanted <= names]
    if wanted and len(fitting) == 1 and fitting != [preferred]:
        return fitting[0], f"the only one that takes {' '.join(map(flag, sorted(wanted)))}"
    return preferred, f"criterion {criterion.name}" if criterion.optimizer else DEFAULT
