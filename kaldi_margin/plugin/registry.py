"""Finding plugins, and keeping a broken one from harming the others."""

import contextlib
import functools
import importlib.metadata
import inspect
import logging
from collections.abc import Callable, Iterator
from typing import Any

import pluggy

from kaldi_margin.base.errors import Error, InputError, PluginError, Skip
from kaldi_margin.plugin import hooks
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.options import Option, flag, options_of
from kaldi_margin.plugin.settings import RESERVED_NAMES, Settings

log = logging.getLogger(__name__)


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn an exception in a plugin's code into an error that names the plugin."""
    try:
        yield
    except (Error, Skip, MemoryError):
        raise
    except Exception as error:
        raise PluginError(f"{culprit} failed: {type(error).__name__}: {error}") from error


class Registry:
    def __init__(self) -> None:
        self._manager = pluggy.PluginManager(hooks.PROJECT)
        self._manager.add_hookspecs(hooks)
        self.criteria: dict[str, type[Criterion]] = {}
        self.optimizers: dict[str, type[Optimizer]] = {}
        self.providers: dict[type, str] = {}
        self.problems: list[str] = []

    def load_entry_points(self) -> None:
        # pluggy's own loader stops at the first plugin that fails to import.
        points = [
            (point.dist.name if point.dist else point.name, point)
            for point in importlib.metadata.entry_points(group=hooks.PROJECT)
        ]
        # Ours come first, so that no other package can take their names.
        for package, point in sorted(points, key=lambda p: (p[0] != "kaldi-margin", p[0])):
            try:
                plugin = point.load()
            except (Exception, SystemExit) as error:
                self._reject(package, f"cannot be imported: {type(error).__name__}: {error}")
            else:
                self.add(plugin, package)

    def add(self, plugin: object, package: str) -> None:
        name = f"{package}#{len(self._manager.get_plugins())}"
        try:
            self._manager.register(plugin, name)
            self._manager.check_pending()
            offers = [
                (base, table, method)
                for base, table, hook in (
                    (Criterion, self.criteria, "kaldi_margin_criteria"),
                    (Optimizer, self.optimizers, "kaldi_margin_optimizers"),
                )
                for implementation in getattr(self._manager.hook, hook).get_hookimpls()
                if implementation.plugin is plugin
                for method in implementation.function()
            ]
        except Exception as error:
            self._manager.unregister(name=name)
            self._reject(package, f"cannot be registered: {type(error).__name__}: {error}")
            return
        for base, table, method in offers:
            try:
                self._check(method, base, table)
            except (TypeError, Error) as error:
                self._reject(package, f"{getattr(method, '__name__', method)} is left out: {error}")
            else:
                table[method.name], self.providers[method] = method, package

    def _reject(self, package: str, problem: str) -> None:
        self.problems.append(f"plugin {package}: {problem}")
        log.warning("%s", self.problems[-1])

    def _check(self, method: Any, base: type, table: dict[str, Any]) -> None:
        if not (isinstance(method, type) and issubclass(method, base)) or inspect.isabstract(
            method
        ):
            raise TypeError(f"it is not a complete subclass of {base.__name__}")
        name = getattr(method, "name", None)
        if not isinstance(name, str) or not name:
            raise TypeError("it has no name")
        if name in table:
            raise TypeError(f"the name {name!r} is taken by {self.providers[table[name]]}")
        declared = options_of(method)
        for field, annotation in inspect.get_annotations(method).items():
            if field not in declared and "ClassVar" not in str(annotation):
                raise TypeError("it must be decorated with @dataclass(frozen=True)")
        for option in declared.values():
            option.parse(option.default)
            if option.name in RESERVED_NAMES or option.name in options_of(Settings):
                raise TypeError(f"its option {flag(option.name)} is one of the host's")
            # Two criteria can share a flag, since a run has only one; so can two optimizers.
            for other, theirs in self.options().get(option.name, {}).items():
                if not issubclass(other, base) or theirs.kind is not option.kind:
                    raise TypeError(f"its option {flag(option.name)} clashes with {other.name}'s")

    def options(self) -> dict[str, dict[Any, Option]]:
        """Every plugin option by name, with the methods that declare it."""
        options: dict[str, dict[Any, Option]] = {}
        for method in self.providers:
            for name, option in options_of(method).items():
                options.setdefault(name, {})[method] = option
        return options

    def criterion(self, name: str) -> type[Criterion]:
        return self._find("criterion", name, self.criteria)

    def optimizer(self, name: str) -> type[Optimizer]:
        return self._find("optimizer", name, self.optimizers)

    def _find(self, kind: str, name: str, table: dict[str, Any]) -> Any:
        if name not in table:
            known = f"unknown {kind} {name!r}; choose from {', '.join(sorted(table))}"
            raise InputError("; ".join([known, *self.problems]))
        return table[name]

    def _calls(self, hook: str, **arguments: object) -> Iterator[Callable[[], Any]]:
        """A hook's implementations one at a time, so that a failure can be given a name."""

        def call(implementation: pluggy.HookImpl) -> Any:
            with blaming(f"plugin {implementation.plugin_name.rpartition('#')[0]}: {hook}"):
                return implementation.function(*(arguments[a] for a in implementation.argnames))

        for implementation in reversed(getattr(self._manager.hook, hook).get_hookimpls()):
            yield functools.partial(call, implementation)

    def open_data(self, source: object) -> object:
        """What the first plugin that knows this source makes of it."""
        results = (call() for call in self._calls("kaldi_margin_open_data", source=source))
        return next((result for result in results if result is not None), None)

    def iteration_done(self, **arguments: object) -> None:
        for call in self._calls("kaldi_margin_iteration_done", **arguments):
            try:
                call()
            except Error as error:  # A broken observer is no reason to lose a run.
                log.warning("%s", error)


@functools.cache
def registry() -> Registry:
    """The installed plugins."""
    installed = Registry()
    installed.load_entry_points()
    return installed
