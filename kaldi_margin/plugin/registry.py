"""Finding plugins, and keeping a broken one from harming the others."""

import contextlib
import functools
import importlib.metadata
import inspect
import logging
import types
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any

import pluggy

from kaldi_margin._util.errors import Error, InputError, PluginError, Skip
from kaldi_margin._util.options import Option, flag, options_of
from kaldi_margin.plugin import hooks
from kaldi_margin.plugin.architecture import Architecture
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Optimizer

log = logging.getLogger(__name__)


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn an exception in a plugin's code into an error that names the plugin."""
    try:
        yield
    except (Error, Skip, MemoryError):
        raise
    except Exception as error:
        cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__:  # Ctrl-C within a kernel
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise PluginError(f"{culprit} failed: {type(error).__name__}: {error}") from error


def _guarded(function: Callable[..., Any], package: str, spec: Mapping[str, Any]) -> Any:
    """A hook's implementation whose failure names its package. pluggy's would name nobody."""
    hook = spec.get("specname") or function.__name__
    culprit = f"plugin {package}: {hook}"

    def wrapper(*arguments: object) -> Generator[None, Any, Any]:
        with blaming(culprit):
            return (yield from function(*arguments))

    def call(*arguments: object) -> Any:
        observes = hook == hooks.kaldi_margin_iteration_done.__name__
        with _warning() if observes else contextlib.nullcontext(), blaming(culprit):
            return function(*arguments)

    wraps = spec.get("wrapper") or spec.get("hookwrapper")
    return functools.wraps(function)(wrapper if wraps else call)


@contextlib.contextmanager
def _warning() -> Iterator[None]:
    try:
        yield
    except Error as error:  # A broken observer is no reason to lose a run.
        log.warning("%s", error)


class Registry:
    def __init__(self) -> None:
        self._manager = pluggy.PluginManager(hooks.PROJECT)
        self._manager.add_hookspecs(hooks)
        self.criteria: dict[str, type[Criterion]] = {}
        self.optimizers: dict[str, type[Optimizer]] = {}
        self.architectures: dict[str, type[Architecture]] = {}
        self.providers: dict[type, str] = {}
        self.problems: list[str] = []
        self._admitted: dict[str, type[Architecture]] = {}
        self._offers: list[tuple[type, Any, str]] = []  # base class, method, package

        # pluggy's own loader stops at the first plugin that fails to import.
        points = [
            (point.dist.name if point.dist else point.name, point)
            for point in importlib.metadata.entry_points(group=hooks.PROJECT)
        ]
        # Ours come first, so that no other package can take their names.
        for package, point in sorted(points, key=lambda p: (p[0] != "kaldi-margin", p[0])):
            try:
                self._register(point.load(), package)
            except (Exception, SystemExit) as error:
                self._reject(package, f"cannot be imported: {type(error).__name__}: {error}")
        tables: dict[type, dict[str, Any]] = {Criterion: self.criteria, Optimizer: self.optimizers}
        for base, method, package in self._offers:
            table = tables.get(base, self.architectures)
            try:
                self._check(method, base, table)
            except (TypeError, Error) as error:
                self._reject(package, f"{getattr(method, '__name__', method)} is left out: {error}")
            else:
                table[method.name], self.providers[method] = method, package

    def _register(self, plugin: object, package: str) -> None:
        """Keep a plugin if the hooks that list methods still work with it."""
        guarded, hook = types.ModuleType(f"{package}#{id(plugin)}"), self._manager.hook
        for name in dir(plugin):
            if (spec := self._manager.parse_hookimpl_opts(plugin, name)) is not None:
                setattr(guarded, name, _guarded(getattr(plugin, name), package, spec))
        try:
            self._manager.register(guarded)
            self._manager.check_pending()
            offered = [
                *((Criterion, m) for part in hook.kaldi_margin_criteria() for m in part),
                *((Optimizer, m) for part in hook.kaldi_margin_optimizers() for m in part),
                *((Architecture, m) for part in hook.kaldi_margin_architectures() for m in part),
            ]
        except Exception as error:
            self._manager.unregister(name=guarded.__name__)
            self._reject(package, f"cannot be registered: {type(error).__name__}: {error}")
            return
        kept = [offer for offer in self._offers if offer[:2] in offered]
        known = [offer[:2] for offer in kept]
        self._offers = kept + [(*offer, package) for offer in offered if offer not in known]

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
            if option.name in ("criterion", "optimizer", "architecture"):  # A record names them so.
                raise TypeError(f"its option {flag(option.name)} is one of the host's")
            if base is Architecture:  # It has a command to itself.
                continue
            # Two criteria can share a flag, since a run has only one; so can two optimizers.
            for other, theirs in self.options().get(option.name, {}).items():
                if not issubclass(other, base) or theirs.kind is not option.kind:
                    raise TypeError(f"its option {flag(option.name)} clashes with {other.name}'s")

    def options(self, *, of_architectures: bool = False) -> dict[str, dict[Any, Option]]:
        """The options of criteria and optimizers by name, with the plugins that declare each."""
        options: dict[str, dict[Any, Option]] = {}
        for method in self.providers:
            if issubclass(method, Architecture) == of_architectures:
                for name, option in options_of(method).items():
                    options.setdefault(name, {})[method] = option
        return options

    def architecture(self, name: str) -> type[Architecture]:
        return self._find("architecture", name, self.architectures | self._admitted)

    def admit(self, architecture: type[Architecture]) -> None:
        """Let this process load the networks of an architecture that is not installed."""
        if self.architectures.get(architecture.name, architecture) is not architecture:
            raise InputError(f"another architecture is installed as {architecture.name!r}")
        self._admitted[architecture.name] = architecture

    def criterion(self, name: str) -> type[Criterion]:
        return self._find("criterion", name, self.criteria)

    def optimizer(self, name: str) -> type[Optimizer]:
        return self._find("optimizer", name, self.optimizers)

    def _find(self, kind: str, name: str, table: dict[str, Any]) -> Any:
        if name not in table:
            known = f"unknown {kind} {name!r}; choose from {', '.join(sorted(table))}"
            raise InputError("; ".join([known, *self.problems]))
        return table[name]

    def open_data(self, source: object) -> object:
        """What the first plugin that knows this source makes of it."""
        return self._manager.hook.kaldi_margin_open_data(source=source)

    def iteration_done(self, **arguments: object) -> None:
        with _warning():
            self._manager.hook.kaldi_margin_iteration_done(**arguments)


@functools.cache
def registry() -> Registry:
    """The installed plugins."""
    return Registry()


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
