"""What the commands share: common flags, the plugins' flags, and printing."""

import contextlib
import dataclasses
import json
import logging
import os
import textwrap
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from functools import cached_property
from typing import Any, TypeVar

import click

from kaldi_margin._util.errors import MAX_SKIPPED, Error, InputError

Result = TypeVar("Result")
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def stack(*decorators: Decorator) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def arguments(*names: str) -> Decorator:
    return stack(*map(click.argument, names))


def path_option(name: str, metavar: str, help: str) -> Decorator:
    return click.option(name, metavar=metavar, help=help)


class _Boolean(click.Option):
    def get_help_extra(self, ctx: click.Context) -> Any:
        extra = super().get_help_extra(ctx)
        return {**extra, "default": extra["default"].lower()} if "default" in extra else extra


def boolean(name: str, default: bool, help: str) -> Decorator:
    """A flag that takes true or false, as Kaldi's do."""
    return click.option(
        name, cls=_Boolean, type=bool, default=default, metavar="true|false", help=help
    )


def _read_config(context: click.Context, _: click.Parameter, paths: tuple[str, ...]) -> None:
    if not paths:
        return
    from kaldi_margin._util.options import read_options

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


def _refuse_pipes(_: click.Context, __: click.Parameter, refuse: bool) -> None:
    if refuse:  # The environment carries it to the jobs that we start.
        os.environ["KALDI_MARGIN_NO_PIPES"] = "1"


def _be_quiet(_: click.Context, __: click.Parameter, quiet: bool) -> None:
    if quiet:
        logging.getLogger("kaldi_margin").setLevel(logging.WARNING)


def _switch(name: str, callback: Callable[..., None], help: str) -> Decorator:
    return click.option(name, is_flag=True, expose_value=False, callback=callback, help=help)


config = click.option(
    "--config",
    metavar="FILE",
    multiple=True,
    is_eager=True,
    expose_value=False,
    callback=_read_config,
    help="Read options from a file of name=value lines. Later files win, and then flags.",
)
no_pipes = _switch("--no-pipes", _refuse_pipes, "Refuse the commands in .scp files.")
quiet = _switch("--quiet", _be_quiet, "Log only warnings.")
nj = click.option(
    "--nj",
    type=int,
    metavar="N",
    help="Number of threads, or of jobs on a cluster.  [default: all cores]",
)
as_json = click.option("--json", is_flag=True, help="Print the result as JSON.")
max_skipped = click.option(
    "--max-skipped", default=MAX_SKIPPED, help="Stop if a larger share of utterances is unusable."
)
transform_dir = path_option(
    "--transform-dir", "DIR", "The directory with the speakers' fMLLR transforms."
)
loglikes = path_option(
    "--loglikes", "RSPECIFIER", "Take the scores from this archive or pipe, not from the model."
)
general = stack(config, no_pipes, quiet)
method = stack(
    click.option(
        "--criterion",
        metavar="NAME",
        help="What to maximize. `plugins` lists them.  [default: large-margin]",
    ),
    click.option(
        "--optimizer",
        metavar="NAME",
        help="How to take steps. `plugins` lists them.  [default: the criterion's choice]",
    ),
)
device = click.option("--device", default="cpu", help="Where torch trains a network, such as cuda.")
encoder = path_option("--encoder", "NAME", "A pretrained speech encoder, by hub name or folder.")
dry_run = click.option(
    "--dry-run", is_flag=True, help="Print each option as it would be used, with its source."
)
stage = click.option(
    "--stage", type=int, metavar="N", help="Go on from iteration N. 0 starts from the beginning."
)
cluster = stack(
    nj,
    click.option("--cmd", metavar="CMD", help="Run jobs through run.pl, queue.pl or slurm.pl."),
    click.option("--scheduler", metavar="ADDRESS", help="Run jobs on this Dask cluster."),
)


def call_on_cluster(function: Callable[..., Result], options: dict[str, Any]) -> Result:
    """Call with the options that were given, and with an executor for any --scheduler."""
    with _dask_executor(options.pop("scheduler")) as executor:
        return function(executor=executor, **given(options))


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


class MethodCommand(click.Command):
    """A command that also takes the training settings, and every plugin's options."""

    @cached_property
    def _flags(self) -> dict[click.Option, str]:
        """Each with the title of its section in the help."""
        from kaldi_margin.cli.flags import network_flags, training_flags
        from kaldi_margin.training.model_kinds import GMM_HMM, PHONE_MODEL

        kind = PHONE_MODEL if self.name == "train-phones" else GMM_HMM
        # A plugin's option may have the name of a setting, or of one of this command's own.
        flags, taken = {}, {name for parameter in self.params for name in parameter.opts}
        for flag in network_flags() if self.name == "train-nnet" else training_flags(kind):
            if flag.name not in taken:
                looks = {"metavar": flag.metavar, "help": flag.help, "hidden": flag.is_hidden}
                flags[click.Option([flag.name], **looks)] = flag.section  # type: ignore[arg-type]
                taken.add(flag.name)
        return flags

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*super().get_params(ctx), *self._flags]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        from kaldi_margin.plugin.registry import registry

        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(self._flags.get(parameter, "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)
        plugins: dict[str, Any] = {
            "Criteria": registry().criteria,
            "Optimizers": registry().optimizers,
        }
        if self.name == "train-nnet":
            plugins = {"Architectures": registry().architectures}
        for title, names in plugins.items():
            with formatter.section(title):
                lines = textwrap.wrap(", ".join(names), formatter.width - 2, break_on_hyphens=False)
                formatter.write("".join(f"  {line}\n" for line in lines))


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _plain(value: Any) -> Any:
    """A result as JSON can hold it."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        names += [name for name, item in vars(type(value)).items() if isinstance(item, property)]
        return {name: _plain(getattr(value, name)) for name in names if not name.startswith("_")}
    if isinstance(value, Mapping):
        return {
            "_".join(f"{part:g}" for part in key) if isinstance(key, tuple) else key: _plain(item)
            for key, item in value.items()
        }
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return _plain(value._asdict())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def show(result: object, as_json: bool, text: str | None = None) -> None:
    if os.environ.get("TORCHELASTIC_RUN_ID") and os.environ.get("RANK") != "0":
        return  # All of torchrun's processes have the same result.
    click.echo(json.dumps(_plain(result)) if as_json else str(result) if text is None else text)


class Numbers(click.ParamType):  # type: ignore[type-arg]
    name = "X,Y,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[float, ...]:
        try:
            return tuple(map(float, value.split(",") if isinstance(value, str) else value))
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers with commas between them", param, ctx)
