"""From what the user asked for to the plugins and the values with which a model is trained.

This is the one place where defaults are merged. Each option comes out with its value and its
source, and later sources win:

1. the option's own default;
2. the optimizer's `defaults`, and then the criterion's;
3. the defaults of the kind of model;
4. each plugin's `defaults_for` the facts: the optimizer's, and then the criterion's;
5. the defaults with which the run began, if it is going on;
6. the fields of an instance, and then the options that were given.
"""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.options import Choice, Options, Origin, flag, options_of, spell_flags
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.models.model import AcousticModel, Model
from kaldi_margin.models.network_options import Muon, Schedule
from kaldi_margin.objectives.spaces import choose_pruning
from kaldi_margin.plugin.architecture import Architecture
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.registry import blaming, registry
from kaldi_margin.plugin.settings import FREE_TO_CHANGE, NO_START, Facts, Plugin, Settings

log = logging.getLogger(__name__)

DEFAULT_CRITERION, DEFAULT_OPTIMIZER, DEFAULT_ARCHITECTURE = "large-margin", "adam", "tdnn"
_LEAST_SLACK = 12.0
# Not the numbers of iterations: a run could not be extended if that changed its seed.
_OF_THE_TASK = ("seed", "acwt", "competitors", "beam", "stretch", "max_skipped")


class _Layer(NamedTuple):
    """Defaults from one source."""

    values: Mapping[str, object]
    source: str
    origin: Origin = Origin.DEFAULT


def _resolve(
    host: type[Options],
    plugins: Sequence[type[Plugin] | Plugin],
    layers: Iterable[_Layer],
    options: Mapping[str, object],
    earlier: RunRecord | None = None,
) -> tuple[list[Any], dict[str, Choice]]:
    """An instance of each plugin and of the host's options, which checks its values; and those.

    A plugin's own option hides one of the host's that has the same name.
    """
    kinds = [plugin if isinstance(plugin, type) else type(plugin) for plugin in plugins]
    choices = {n: Choice(o.default) for kind in (host, *kinds) for n, o in options_of(kind).items()}
    for values, *source in layers:
        choices |= {name: Choice(value, *source) for name, value in values.items()}  # type: ignore[arg-type]
    if earlier:
        choices |= kept_defaults(earlier, choices)
    for instance in (plugin for plugin in plugins if not isinstance(plugin, type)):
        choices |= {name: Choice.given(value) for name, value in asdict(instance).items()}
    if "num_iters" in options:
        choices["max_iters"] = Choice(options["num_iters"], "given as --num-iters", Origin.GIVEN)
    choices |= {name: Choice.given(value) for name, value in options.items()}
    made, parsed = list[Any](), dict[str, Choice]()
    for kind in (*kinds, host):
        names = [name for name in options_of(kind) if kind is not host or name not in parsed]
        made.append(kind(**{name: choices[name].value for name in names}))
        parsed |= {name: choices[name]._replace(value=getattr(made[-1], name)) for name in names}
    return made, parsed


def kept_defaults(earlier: RunRecord, choices: Mapping[str, Choice]) -> dict[str, Choice]:
    """The defaults of an earlier run that are no longer the defaults, as after an upgrade."""
    return {
        name: Choice(earlier.options[name], "the run that goes on", Origin.KEPT)
        for name in earlier.defaults
        if name in choices
        and name not in FREE_TO_CHANGE
        and earlier.options[name] != choices[name].value
    }


def log_defaults(choices: Mapping[str, Choice]) -> None:
    """Name the defaults that the user could not have known from `--help-all`."""
    for origin, title in (
        (Origin.TASK, "Defaults for this task"),
        (Origin.KEPT, "The run keeps the defaults that it began with"),
    ):
        if values := {name: c.value for name, c in choices.items() if c.origin is origin}:
            log.info("%s: %s", title, spell_flags(values))


def choose_schedule(
    architecture: str | Architecture | None,
    options: Mapping[str, object],
    facts: Facts,
    earlier: RunRecord | None = None,
) -> tuple[Architecture, Schedule, dict[str, Choice]]:
    """Resolve every option of `train-nnet`. `earlier` is the record of a run that is to go on."""
    given = architecture or DEFAULT_ARCHITECTURE
    plugin = registry().architecture(given) if isinstance(given, str) else given
    culprit, kind = (
        f"architecture {plugin.name}",
        plugin if isinstance(plugin, type) else type(plugin),
    )
    for name in options.keys() - options_of(kind).keys() - options_of(Schedule).keys():
        raise InputError(f"{flag(name)} is not an option of train-nnet with {culprit}")
    is_same = earlier and earlier.options.get("architecture") == plugin.name
    with blaming(culprit):
        layers = [
            _Layer(Schedule.defaults_for(facts), "default, for this task", Origin.TASK),
            _Layer(plugin.defaults_for(facts), f"{culprit}, for this task", Origin.TASK),
        ]
        made, choices = _resolve(Schedule, [plugin], layers, options, earlier if is_same else None)
    named = (Choice.given if architecture else Choice)(plugin.name)
    return made[0], made[1], {"architecture": named, **choices}


class Method(NamedTuple):
    criterion: Criterion
    optimizer: Optimizer
    settings: Settings
    choices: Mapping[str, Choice] = {}  # every option, as the run's record has them

    def describe(self) -> dict[str, Any]:
        return {name: choice.value for name, choice in self.choices.items()}

    def with_setting(self, name: str, value: Any, cause: str) -> "Method":
        """With a setting that the host has worked out from the inputs."""
        choices = {**self.choices, name: Choice.derived(value, cause)}
        return self._replace(settings=replace(self.settings, **{name: value}), choices=choices)


def choose_method(
    criterion: str | Criterion | None,
    optimizer: str | Optimizer | None,
    options: Mapping[str, object],
    kind: type[Model] = GmmHmm,
    facts: Facts | None = None,
    earlier: RunRecord | None = None,
) -> Method:
    """Resolve every option. `earlier` is the record of a run that is to go on."""
    criterion_type = _criterion_type(criterion or DEFAULT_CRITERION)
    if criterion_type.needs_gmms and not kind.has_gaussians:
        raise InputError(
            f"criterion {criterion_type.name} is refused for a {kind.name}: it needs a GMM-HMM, "
            "because it is defined on that model's Gaussians"
        )
    optimizer_type, chosen = _choose_optimizer(optimizer, criterion_type, options, kind)
    pair = f"criterion {criterion_type.name} with optimizer {optimizer_type.name}"
    if reason := criterion_type.refuses.get(optimizer_type.name):
        raise InputError(f"{pair} is refused: {reason}")
    for name in options.keys() - (options_of(criterion_type) | options_of(optimizer_type)).keys():
        if name in kind.lacks:
            raise InputError(f"{flag(name)} is not an option of a {kind.name}")
        if name not in options_of(Settings):
            owners = [*registry().options().get(name, ()), *[Muon] * (name in options_of(Muon))]
            others = ", ".join(owner.name for owner in owners)
            hint = f"; it belongs to {others}" if others else ""
            raise InputError(f"{flag(name)} is not an option of {pair}{hint}")

    names = {"criterion": (Choice.given if criterion else Choice)(criterion_type.name)}
    names["optimizer"] = chosen
    if earlier and any(earlier.options.get(n) != choice.value for n, choice in names.items()):
        earlier = None
    plugins = (
        criterion if isinstance(criterion, Criterion) else criterion_type,
        optimizer if isinstance(optimizer, Optimizer) else optimizer_type,
    )
    with blaming(pair):
        layers = _defaults(criterion_type, optimizer_type, kind, facts or kind.usual_facts)
        made, choices = _resolve(Settings, plugins, layers, options, earlier)
    method = Method(made[0], made[1], made[2], names | choices)
    if method.settings.unnormalized and optimizer_type.needs_gmms:
        raise InputError(
            f"--unnormalized is refused with optimizer {optimizer_type.name}: its update "
            "assumes normalized Gaussians; choose one that follows the gradient"
        )
    if method.settings.start_from != NO_START:
        registry().criterion(method.settings.start_from)
    return method


def choose_first_stage(
    method: Method,
    options: Mapping[str, object],
    kind: type[Model],
    facts: Facts,
    earlier: RunRecord | None = None,
) -> Method | None:
    """That of the setting `start_from`. Of the user's `options`, it gets those of the task."""
    if (name := method.settings.start_from) == NO_START:
        return None
    own = {name: options[name] for name in _OF_THE_TASK if name in options}
    return choose_method(name, None, own | {"start_from": NO_START}, kind, facts, earlier)


def fitted_to_graph(
    method: Method, kind: type[AcousticModel], arcs: float | None, graph_file: Path
) -> Method:
    """With the competitors and the beam for a graph of so many arcs. None is no graph."""
    wanted = method.settings.competitors
    if arcs is None and wanted in ("graph", "kept"):
        raise InputError(f"{graph_file}: no such file, and --competitors {wanted} needs it")
    if wanted == "auto" and arcs is None:
        log.warning("There is no %s, so competitors come from the lattices", graph_file)
        method = method.with_setting("competitors", "lattice", "the lack of a graph")
    elif wanted == "auto":
        method = method.with_setting("competitors", "kept", "there being a graph")
    settings, culprit = method.settings, f"criterion {method.criterion.name}"
    if settings.stretch and settings.competitors == "lattice":
        raise InputError(
            f"--stretch needs --competitors kept or graph, and {graph_file}, because the stored "
            "lattices are of whole utterances"
        )
    with blaming(culprit):
        margin = float(method.criterion.widest_margin())
    wish = f"Criterion {method.criterion.name} counts competitors up to {margin:g} behind"
    beam = choose_pruning(settings, arcs or math.inf, kind).beams.beam
    # A path that ends within a margin of the best may have been further behind on its way.
    needed = margin + max(margin, _LEAST_SLACK) if margin else 0.0
    if margin and settings.competitors == "lattice":
        log.warning("%s, but the lattices lack some of those", wish)
    elif beam < needed and settings.beam:
        log.warning("%s, but --beam %g loses some; it needs %g", wish, beam, needed)
    elif beam < needed:
        return method.with_setting("beam", needed, f"the widest margin of {culprit}")
    return method


def shared_options(
    plugin: type[Criterion] | type[Optimizer],
    options: Mapping[str, object],
    kind: type[Model],
    facts: Facts,
) -> dict[str, Any]:
    """The settings and one plugin's options, as they are when its partner has no say."""
    criterion = plugin if issubclass(plugin, Criterion) else None
    optimizer = plugin if issubclass(plugin, Optimizer) else None
    with blaming(f"{'criterion' if criterion else 'optimizer'} {plugin.name}"):
        _, choices = _resolve(
            Settings, [plugin], _defaults(criterion, optimizer, kind, facts), options
        )
    lacking = set(kind.lacks) - options_of(plugin).keys()
    return {name: choice.value for name, choice in choices.items() if name not in lacking}


def _defaults(
    criterion: type[Criterion] | None,
    optimizer: type[Optimizer] | None,
    kind: type[Model],
    facts: Facts,
) -> Iterator[_Layer]:
    """The weakest first."""
    if optimizer:
        yield _Layer(optimizer.defaults, f"optimizer {optimizer.name}")
        facts = replace(facts, optimizer=optimizer.name)
    if criterion:
        yield _Layer(criterion.defaults.get("*", {}), f"criterion {criterion.name}")
    if criterion and optimizer:
        with_it = criterion.defaults.get(optimizer.name, {})
        yield _Layer(with_it, f"criterion {criterion.name} with {optimizer.name}")
    yield _Layer(kind.defaults, f"default for a {kind.name}")
    if kind.optimizer and criterion:  # Those are for this kind alone, so they come after its own.
        own = criterion.defaults.get(kind.optimizer.name, {})
        yield _Layer(own, f"criterion {criterion.name} with {kind.optimizer.name}")
    for role, plugin in (("optimizer", optimizer), ("criterion", criterion)):
        if plugin:
            source = f"{role} {plugin.name}, for this task"
            yield _Layer(plugin.defaults_for(facts), source, Origin.TASK)


def _criterion_type(criterion: str | Criterion) -> type[Criterion]:
    return registry().criterion(criterion) if isinstance(criterion, str) else type(criterion)


def _choose_optimizer(
    given: str | Optimizer | None,
    criterion: type[Criterion],
    options: Mapping[str, object],
    kind: type[Model],
) -> tuple[type[Optimizer], Choice]:
    if kind.optimizer:
        if (name := getattr(given, "name", given)) not in (None, kind.optimizer.name):
            raise InputError(
                f"optimizer {name} is refused for a {kind.name}, which only "
                f"{kind.optimizer.name} trains"
            )
        return kind.optimizer, Choice(kind.optimizer.name, f"default for a {kind.name}")
    name = getattr(given, "name", given)
    choice = Choice.given(name) if given else Choice(*_implied_optimizer(criterion, options, kind))
    found = type(given) if isinstance(given, Optimizer) else registry().optimizer(choice.value)
    if found.needs_gmms and not kind.has_gaussians:
        raise InputError(
            f"optimizer {found.name} is refused for a {kind.name}: its update is for diagonal "
            "Gaussians; choose one that follows the gradient"
        )
    return found, choice


def _implied_optimizer(
    criterion: type[Criterion], options: Mapping[str, object], kind: type[Model]
) -> tuple[str, str]:
    """The criterion's choice, unless the options fit just one other, as Kaldi's --tau does."""
    preferred = criterion.optimizer or DEFAULT_OPTIMIZER
    if not kind.has_gaussians and registry().optimizer(preferred).needs_gmms:
        return DEFAULT_OPTIMIZER, f"default for a {kind.name}"
    declared = {name: options_of(o).keys() for name, o in registry().optimizers.items()}
    wanted = {name for name in options if any(name in names for names in declared.values())}
    fitting = [name for name, names in declared.items() if wanted <= names]
    if wanted and len(fitting) == 1 and fitting != [preferred]:
        return fitting[0], f"the only one that takes {' '.join(map(flag, sorted(wanted)))}"
    return preferred, f"criterion {criterion.name}" if criterion.optimizer else "default"
