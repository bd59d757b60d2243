"""Options: their declaration, their checks, their spelling as flags, and Kaldi's files of them."""

import dataclasses
import math
import numbers
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.text import Line, read_lines
from kaldi_margin._util.types import PathLike

Value = TypeVar("Value", bool, int, float, str)
_BOOLEANS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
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

    def parse(self, value: object) -> Any:
        """Check a value, or the text of one, and give it this option's type."""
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
