"""Options: their declaration, their checks, their spelling as flags, and Kaldi's files of them.

An option is declared once. A command's own is a parameter of its function: the annotation has its
type and range, and the docstring its help. A plugin's, or a setting, is a field of a dataclass.
"""

import dataclasses
import functools
import inspect
import math
import numbers
import os
import re
import shlex
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum, auto
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, cast

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.text import Line, read_lines
from kaldi_margin._util.types import PathLike

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value", bool, int, float, str)
_BOOLEANS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
_METAVARS = {bool: "true|false", int: "N", float: "X", str: "TEXT"}
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


_OTHER_BOOST_SILENCE = (
    ". In train and run, it says whether wrong silence frames count toward --boost. Kaldi's option "
    "of that name is a factor on the likelihood of silence in aligning: give that to align, "
    "train-ml, train-deltas, train-lda-mllt or train-sat"
)


def option(
    default: Value,
    help: str,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    choices: Sequence[str] = (),
) -> Value:
    """Declare an option of a `Criterion` or `Optimizer`, as a field of its dataclass.

    Annotate the field as `bool`, `int`, `float` or `str`. It becomes a keyword of `train` and, if
    the plugin is installed, a flag. Making an instance with a bad value raises `InputError`.

    Parameters
    ----------
    default : bool, int, float or str
        Its value unless one is given.
    help : str
        What `--help` says of it.
    low : float, default=-inf
        The least number allowed.
    high : float, default=inf
        The greatest number allowed.
    choices : sequence of str, default=()
        The texts allowed. If it is empty, any is.

    Returns
    -------
    dataclasses.Field
        The field. Type checkers see it as having the type of `default`.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import kaldi_margin as km
    >>> @dataclass(frozen=True)
    ... class Capped(km.Criterion):
    ...     name = "capped"
    ...     cap: float = km.option(5.0, "The widest margin that counts.", low=0)
    ...     def objective(self, space):
    ...         return space.margin().clip(high=self.cap)
    >>> Capped()
    Capped(cap=5.0)
    >>> Capped(cap=-1)
    Traceback (most recent call last):
    kaldi_margin._util.errors.InputError: --cap must be at least 0, not -1
    """
    limits = {"help": help, "low": low, "high": high, "choices": tuple(choices)}
    return dataclasses.field(default=default, metadata=limits)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def spell(value: object, *, exact: bool = False) -> str:
    """A value as a user would type it. Unless `exact`, a float has at most six digits."""
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) and not exact else str(value)


def spell_apart(first: object, second: object) -> tuple[str, str]:
    """Two values that differ, with the digits that it takes to see that."""
    exact = spell(first) == spell(second)
    return spell(first, exact=exact), spell(second, exact=exact)


def spell_flags(values: Mapping[str, object]) -> str:
    return " ".join(f"{flag(name)} {spell(value)}" for name, value in values.items())


class Option(NamedTuple):
    name: str
    kind: type
    default: Any = None
    help: str = ""
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    label: str = ""  # what stands for its value in the help, if its kind does not say
    is_list: bool = False  # of values of that kind

    @staticmethod
    def of(parameter: inspect.Parameter) -> "Option":
        """As a function's annotation declares it. The kind is `object` if that is not plain."""
        option, kinds = Option(parameter.name, object, parameter.default), [parameter.annotation]
        while len(kinds) == 1 and (origin := typing.get_origin(kinds[0])):
            kinds = [kind for kind in typing.get_args(kinds[0]) if kind is not type(None)]
            if origin is Literal:
                return option._replace(kind=str, choices=tuple(kinds))
            if origin is Annotated:
                note = kinds.pop()
                option = option._replace(**{"label": note} if isinstance(note, str) else vars(note))
            if origin is Sequence and option.is_list:  # of lists, whose items are not checked
                return option
            option = option._replace(is_list=option.is_list or origin is Sequence)
        if len(kinds) == 1 and kinds[0] in _KIND_NAMES:
            return option._replace(kind=kinds[0])
        is_path = any(kind == os.PathLike[str] for kind in kinds)
        return option._replace(label=option.label or ("PATH" if is_path else "NAME"))

    @property
    def metavar(self) -> str:
        return self.label or "|".join(self.choices) or _METAVARS[self.kind]

    def parse(self, value: object) -> Any:
        """Check a value, or the text of one, and give it this option's type."""
        if self.is_list:
            return [*map(self._replace(is_list=False).parse, cast(Iterable[object], value))]
        try:
            parsed = self._convert(value)
        except (KeyError, ValueError):
            fault = f"{flag(self.name)} must be {_KIND_NAMES[self.kind]}, not {value!r}"
            if (self.name, self.kind) == ("boost_silence", bool):
                fault += _OTHER_BOOST_SILENCE
            raise InputError(fault) from None
        if self.choices and parsed not in self.choices:
            expected = ", ".join(self.choices)
            raise InputError(f"{flag(self.name)} must be one of {expected}, not {value!r}")
        if self.kind in (int, float) and not self.low <= parsed <= self.high:
            expected = f"between {self.low:g} and {self.high:g}"
            if math.isinf(self.high):
                expected = f"at least {self.low:g}"
            raise InputError(f"{flag(self.name)} must be {expected}, not {value}")
        return parsed

    def _convert(self, value: object) -> Any:
        if self.kind is bool:
            return _BOOLEANS[str(value).lower()]
        accepted = {int: numbers.Integral, float: numbers.Real, str: str}[self.kind]
        if not isinstance(value, str | accepted):
            raise ValueError(value)
        if self.kind is float and math.isnan(float(value)):
            raise ValueError(value)
        return self.kind(value)


@dataclasses.dataclass(frozen=True)
class Range:
    """In an annotation, the numbers that are allowed. A string there is the option's `label`."""

    low: float = -math.inf
    high: float = math.inf


Count = Annotated[int, Range(1)]
Fraction = Annotated[float, Range(0, 1)]
Factor = Annotated[float, Range(1e-6, 1e6)]
Beam = Annotated[float, Range(1e-3)]
Data = Annotated[object, "DATA"]  # a data source
TierNames = Annotated[str | None, "NAME,..."]
SWITCH = "switch"
Switch = Annotated[bool, SWITCH]  # Its flag takes no value. The others take true or false.


def checked(function: Function) -> Function:
    """Check each argument that is given against its annotation, before the function begins."""
    signature = inspect.signature(function)
    options = {
        o.name: o for o in map(Option.of, signature.parameters.values()) if o.kind is not object
    }

    @functools.wraps(function)
    def call(*arguments: object, **keywords: object) -> object:
        given = signature.bind(*arguments, **keywords)
        for name, value in given.arguments.items():
            if name in options and not (value is None and options[name].default is None):
                given.arguments[name] = options[name].parse(value)
        return function(*given.args, **given.kwargs)

    return cast(Function, call)


class Origin(Enum):
    DEFAULT = auto()
    TASK = auto()  # a default that depends on the facts
    KEPT = auto()  # a default with which the run began
    GIVEN = auto()
    DERIVED = auto()  # from the inputs


class Choice(NamedTuple):
    """An option's value, and where that came from: in words for people, and for the code."""

    value: Any
    source: str = "default"
    origin: Origin = Origin.DEFAULT

    @staticmethod
    def given(value: object) -> "Choice":
        return Choice(value, "given", Origin.GIVEN)

    @staticmethod
    def derived(value: object, cause: str) -> "Choice":
        return Choice(value, f"follows from {cause}", Origin.DERIVED)

    @staticmethod
    def of_argument(value: object, default: object = None) -> "Choice":
        return Choice(value) if value == default else Choice.given(value)


class Explained(NamedTuple):
    """A `Choice` as a result shows it."""

    value: Any
    source: str


def explained(choices: Mapping[str, Choice]) -> dict[str, Explained]:
    return {name: Explained(choice.value, choice.source) for name, choice in choices.items()}


def choices_of(function: Callable[..., object], values: Mapping[str, object]) -> dict[str, Choice]:
    """The function's own arguments among these values. One that has its default is not given."""
    known = inspect.signature(function).parameters
    return {n: Choice.of_argument(v, known[n].default) for n, v in values.items() if n in known}


def list_options(choices: Mapping[str, tuple[Any, str]]) -> str:
    """A line for each option, as it would be typed, with its source."""
    typed = [f"{flag(name)} {spell(value)}" for name, (value, _) in choices.items()]
    width = min(max(map(len, typed), default=0), 40)
    sources = (source for _, source in choices.values())
    return "\n".join(f"  {t:<{width}}  {s}" for t, s in zip(typed, sources, strict=True))


def options_of(owner: type) -> dict[str, Option]:
    """The options that a dataclass declares. Raises TypeError for a field that cannot be one."""
    kinds = {kind.__name__: kind for kind in _KIND_NAMES}
    options = {}
    for field in dataclasses.fields(owner):
        kind = kinds.get(getattr(field.type, "__name__", str(field.type)))
        if kind is None or field.default is dataclasses.MISSING:
            raise TypeError(f"option {field.name!r} needs a default and a type: {', '.join(kinds)}")
        options[field.name] = Option(field.name, kind, field.default, **field.metadata)
    return options


@dataclasses.dataclass(frozen=True)
class Options:
    """A set of options that checks itself when it is made."""

    def __post_init__(self) -> None:
        for name, declared in options_of(type(self)).items():
            value = declared.parse(getattr(self, name))
            if value in (math.inf, -math.inf):  # The run record is JSON, which has no infinity.
                raise InputError(f"{flag(name)} must be finite")
            object.__setattr__(self, name, value)


def read_options(path: PathLike) -> dict[str, Line]:
    """Options written `--name=value`, `--name value`, `--name` or `name=value`. Nothing is run.

    Names come back with underscores. As in Kaldi, the last of two settings wins.
    """
    return _parse(read_lines(path))


def _parse(lines: Iterable[Line]) -> dict[str, Line]:
    options = {}
    for line in lines:
        try:
            text = re.sub(r"^(?:export\s+)?([\w-]+)\s*=\s*(?=[^#\s])", r"\1=", line.text)
            words = shlex.split(text, comments=True)
        except ValueError as error:
            raise line.error(str(error).lower()) from None
        while words:
            name, equals, value = words.pop(0).removesuffix(";").partition("=")
            if not equals and not name.startswith("--"):
                raise line.error(f"expected --name=value or name=value, found {name!r}")
            if not equals:
                value = words.pop(0) if words and not words[0].startswith("--") else "true"
            options[name.lstrip("-").replace("-", "_")] = line._replace(text=value)
    return options


def parse_known_options(lines: Iterable[Line], options: Sequence[Option]) -> dict[str, Any]:
    """Each option's value, or its default. Any other option is an error."""
    known, values = {o.name: o for o in options}, {o.name: o.default for o in options}
    for name, line in _parse(lines).items():
        if name not in known:
            names = ", ".join(map(flag, known))
            raise line.error(f"{flag(name)} is not implemented. The options are {names}")
        try:
            values[name] = known[name].parse(line.text)
        except InputError as error:
            raise line.error(str(error)) from None
    return values
