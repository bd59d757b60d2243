"""A command for each public call. Its arguments, flags and help all follow from that function."""

import ast
import builtins
import collections.abc
import contextlib
import functools
import inspect
import logging
import os
import re
import typing
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from pathlib import Path
from typing import Any, cast

import click
import docstring_parser

import kaldi_margin as km
from kaldi_margin._util import errors, options, types
from kaldi_margin._util.errors import Error, InputError
from kaldi_margin._util.options import SWITCH, Option, flag, options_of, read_options, spell
from kaldi_margin._util.pipes import NO_PIPES
from kaldi_margin.models.network_options import FallingMuon, Muon, RelativeAdam, Schedule
from kaldi_margin.plugin.registry import registry
from kaldi_margin.plugin.settings import Settings

Printer = Callable[..., int | None]  # See `cli.printers`.

_PACKAGE = Path(km.__file__).parent
_USUAL, _RARE = "Options", "Further options"
_USUAL_SETTINGS = ("num_iters", "num_epochs")
_OPTIMIZERS = {"TrainOptions": Muon, "ChainOptions": RelativeAdam, "StreamingOptions": FallingMuon}
_TYPES = {bool: click.BOOL, int: click.INT, float: click.FLOAT}


class _Names(dict[str, object]):
    """What a signature may refer to. Any other class stands for itself only by its name."""

    def __missing__(self, name: str) -> object:
        modules = builtins, collections.abc, typing, errors, options, types
        return next((vars(m)[name] for m in modules if name in vars(m)), type(name, (), {}))


@functools.cache
def _homes() -> dict[str, Path]:
    """The file of each public name."""
    lines = re.findall(r"from \.(\S+) import (\w+)", (_PACKAGE / "__init__.pyi").read_text())
    return {name: _PACKAGE / f"{module.replace('.', '/')}.py" for module, name in lines}


@functools.cache
def declared(name: str) -> Callable[..., object]:
    """A public call's signature and docstring, without the imports that would make help slow."""
    nodes = ast.parse(_homes()[name].read_bytes()).body
    (node,) = (n for n in nodes if isinstance(n, ast.FunctionDef) and n.name == name)
    node.body, node.decorator_list, node.returns, names = node.body[:1], [], None, _Names()
    exec(compile(ast.Module([node], []), name, "exec"), {}, names)
    return cast(Callable[..., object], names[name])


def _documentation(thing: object) -> docstring_parser.Docstring:
    return docstring_parser.parse(inspect.getdoc(thing) or "", docstring_parser.Style.NUMPYDOC)


def _entry(function: object, name: str) -> tuple[str, str]:
    """A parameter's section, and its text. One that shares an entry has the text it refers to."""
    (item,) = (
        p
        for p in _documentation(function).params
        if name in p.arg_name.replace("*", "").split(", ")
    )
    text = " ".join((item.description or "").split())
    refers = re.search(r"(?:^See|\. See|as for) `(\w+)`", text)
    if refers and (", " in item.arg_name or text.startswith("See")):
        text = _entry(km if refers[1] == km.__name__ else declared(refers[1]), name)[1]
    text = re.sub(r" See (`data` in )?`kaldi_margin`\.", "", text)
    return _RARE if item.args[0] == "other_param" else _USUAL, text


def _as_typed(text: str, function: Callable[..., object]) -> str:
    """A docstring's text, with the names that the command line has."""
    parameters = inspect.signature(function).parameters

    def typed(match: re.Match[str]) -> str:
        name, rest = match.groups()
        if name in parameters and parameters[name].kind is not inspect.Parameter.KEYWORD_ONLY:
            return name.upper() + rest
        if name in parameters and name not in _homes() and not rest:
            return flag(name)
        return f"`{name.replace('_', '-')}`" if name in _homes() and not rest else match[0]

    return re.sub(r"`(\w+)((?:/[^`]*)?)`", typed, text)


class Flag(click.Option):
    """Its value is None unless it is given, so that the function's own default holds."""

    def __init__(self, *names: str, section: str = _RARE, **details: Any) -> None:
        super().__init__(names, **details)
        self.section = section

    @staticmethod
    def of(option: Option, section: str) -> "Flag":
        name, is_switch = flag(option.name), option.label == SWITCH
        details: dict[str, Any] = {"type": _TYPES.get(option.kind), "metavar": option.metavar}
        if option.choices:
            details["type"] = click.Choice(option.choices)
        if is_switch:
            details = {"is_flag": True, "default": None}
        elif option.is_list and option.kind is float:
            details = {"type": _Numbers()}
        elif option.is_list:  # The flag is repeated, and its name is singular.
            name = name.removesuffix("s")
            details |= {"multiple": True, "nargs": len(option.metavar.split())}
        is_required, help = option.default is inspect.Parameter.empty, option.help
        if not (is_required or is_switch or option.default in (None, "", ())):
            values = option.default if option.is_list else [option.default]
            help += f"  [default: {','.join(map(spell, values))}]"
        return Flag(name, option.name, section=section, help=help, required=is_required, **details)


class _Numbers(click.ParamType):  # type: ignore[type-arg]
    name = "X,Y,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[float, ...]:
        try:
            return tuple(map(float, value.split(",") if isinstance(value, str) else value))
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers with commas between them", param, ctx)


def _parameters(function: Callable[..., object]) -> Iterator[tuple[click.Parameter, str]]:
    """Each with its help. A positional one is an argument, and a keyword is a flag."""
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.POSITIONAL_ONLY):
            continue
        section, text = _entry(function, name)
        option = Option.of(parameter)._replace(help=_as_typed(text, function))
        if name == "executor":
            text = "Run jobs on this Dask cluster."
            yield Flag("--scheduler", metavar="ADDRESS", help=text), text
        elif parameter.kind is parameter.KEYWORD_ONLY:
            yield Flag.of(option, section), option.help
        else:
            count = -1 if parameter.kind is parameter.VAR_POSITIONAL else 1
            details: dict[str, Any] = {"required": parameter.default is parameter.empty}
            details |= {"nargs": count, "type": _TYPES.get(option.kind)}
            yield click.Argument([name], **details), option.help


class Command(click.Command):
    def __init__(self, name: str, printer: Printer | None) -> None:
        self._function, self._printer = declared(name.replace("-", "_")), printer
        doc = _documentation(self._function)
        help = f"{doc.short_description}\n\n{doc.long_description or ''}"
        self._helps = dict(_parameters(self._function))
        self._of_printer = [flag for flag, _ in _parameters(printer)] if printer else []
        own = [*self._helps, *self._of_printer]
        rest = inspect.signature(self._function).parameters.get("options")
        # The name of the type of `**options`, which says whose options the command also takes.
        self.family = typing.get_args(rest.annotation)[0].__name__ if rest else ""
        general = _general_flags()
        self.further = _further_flags(self.family, {n for p in own + general for n in p.opts})
        parameters = [*own, *self.further, *general]
        super().__init__(name, None, self._call, parameters, _as_typed(help, self._function))

    def _call(self, **values: Any) -> int | None:
        given = {name: value for name, value in values.items() if value not in (None, ())}
        arguments: list[object] = []
        for parameter in self.params:
            if (
                isinstance(parameter, click.Argument)
                and (value := given.pop(parameter.name or "", ())) != ()
            ):
                arguments += value if parameter.nargs < 0 else [value]
        looks = {p.name: given.pop(p.name) for p in self._of_printer if p.name in given}
        with _dask_executor(given.pop("scheduler", None)) as executor:
            given |= {"executor": executor} if executor else {}
            call = partial(getattr(km, self._function.__name__), *arguments, **given)
            if self._printer:
                return self._printer(call, **looks)
            call()
        return None

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], _USUAL: []}
        shows_all = ctx.meta.get("help_all", False)
        if shows_all:
            from kaldi_margin.cli.defaults import describe_further_flags

            describe_further_flags(self)
        for parameter in self.get_params(ctx):
            section = getattr(parameter, "section", _USUAL)
            if isinstance(parameter, click.Argument):
                sections["Arguments"].append(
                    (parameter.human_readable_name, self._helps[parameter])
                )
            elif (shows_all or section == _USUAL) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(section, []).append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


def _further_flags(family: str, taken: set[str]) -> list[Flag]:
    """Those of `**options`: the host's, and the plugins'. A run checks their values."""
    if not family:
        return []
    is_nnet = family == "NetworkOptions"
    hosts = [Schedule] if is_nnet else [Settings]
    found = [option for host in hosts for option in options_of(host).values()]
    found += [
        o for own in registry().options(of_architectures=is_nnet).values() for o in own.values()
    ]
    if own_optimizer := _OPTIMIZERS.get(family):
        found += options_of(own_optimizer).values()
    flags: dict[str, Flag] = {}
    for option in (option for option in found if flag(option.name) not in taken):
        section = _USUAL if option.name in _USUAL_SETTINGS else _RARE
        own = Flag(flag(option.name), section=section, metavar=option.metavar, help=option.help)
        flags.setdefault(option.name, own)
    return list(flags.values())


def _general_flags() -> list[Flag]:
    def switch(
        name: str, action: Callable[[click.Context], object], help: str, **more: Any
    ) -> Flag:
        def callback(context: click.Context, _: click.Parameter, is_given: bool) -> None:
            if is_given:
                action(context)

        return Flag(name, is_flag=True, expose_value=False, callback=callback, help=help, **more)

    config = Flag(
        "--config",
        metavar="FILE",
        multiple=True,
        is_eager=True,
        expose_value=False,
        callback=_read_config,
        help="Read options from a file of name=value lines. Later files win, and then flags.",
    )
    log = logging.getLogger(km.__name__)
    return [
        config,
        # The environment carries it to the jobs that we start.
        switch(
            "--no-pipes",
            lambda _: os.environ.update({NO_PIPES: "1"}),
            "Refuse the commands in .scp files.",
        ),
        switch("--quiet", lambda _: log.setLevel(logging.WARNING), "Log only warnings."),
        switch("--help-all", _help_all, "Show every flag and exit.", is_eager=True, section=_USUAL),
    ]


def _help_all(context: click.Context) -> None:
    context.meta["help_all"] = True
    click.echo(context.get_help())
    context.exit()


def _read_config(context: click.Context, _: click.Parameter, paths: tuple[str, ...]) -> None:
    if not paths:
        return
    known = {p.name: p for p in context.command.get_params(context) if isinstance(p, click.Option)}
    context.default_map = {}
    for name, line in (item for path in paths for item in read_options(path).items()):
        if name not in known or name == "config":
            # As in Kaldi, one file may serve several steps.
            unused = (
                f"{context.info_name} has no option --{name.replace('_', '-')}, so it is ignored"
            )
            logging.getLogger(__name__).warning("%s", line.error(unused))
            continue
        try:
            context.default_map[name] = known[name].type.convert(line.text, known[name], context)
        except click.BadParameter as error:
            raise line.error(error.format_message()) from None


@contextlib.contextmanager
def _dask_executor(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise Error('--scheduler needs the extra: pip install ".[dask]" in the source') from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from error
    # Dask logs tracebacks of what our own message says.
    for name in ("distributed", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        yield client.get_executor(pure=False)
    finally:
        with contextlib.suppress(Exception, CancelledError):  # The scheduler may be gone.
            client.close(timeout=2)
