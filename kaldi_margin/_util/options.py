"""Options, declared once as the fields of a frozen dataclass."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

from kaldi_margin._util.errors import InputError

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Facts:
    """What the host knows of a run before it begins. A plugin's `defaults_for` gets it.

    Parameters
    ----------
    isolated_words : bool, default=False
        Every training transcript is one word.
    single_gaussians : bool, default=False
        No state of the GMM-HMM has a mixture.
    phone_model : bool, default=False
        The model is one of `train_phones`, not a GMM-HMM. The first two are then false.
    network : bool, default=False
        The model is a neural network.
    encoder : bool, default=False
        That network is a head on a pretrained encoder.
    hours : float, default=0.0
        For a network, the hours of training speech.
    optimizer : str or None, default=None
        The optimizer's name. It is None where `compare` wants the defaults for any optimizer.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> facts = km.Facts(isolated_words=True)
    >>> facts.isolated_words, facts.single_gaussians
    (True, False)
    """

    isolated_words: bool = False
    single_gaussians: bool = False
    phone_model: bool = False
    network: bool = False
    encoder: bool = False
    hours: float = 0.0
    optimizer: str | None = None


class Plugin(Options):
    """What criteria, optimizers and architectures have in common."""

    name: ClassVar[str]

    worth_trying: ClassVar[Mapping[str, Sequence[object]]] = {}
    """Values of its own options for `compare` to try on dev, the most promising first."""

    @classmethod
    def defaults_for(cls, facts: Facts) -> Mapping[str, object]:
        """Override to give any options other defaults where the facts call for them.

        Parameters
        ----------
        facts : Facts
            What is known of the run.

        Returns
        -------
        mapping
            Values by option. They override `defaults`, and the user's override them.

        Examples
        --------
        >>> import kaldi_margin as km
        >>> class Careful(km.Criterion):
        ...     @classmethod
        ...     def defaults_for(cls, facts):
        ...         return {"update": "m"} if facts.single_gaussians else {}
        >>> Careful.defaults_for(km.Facts(single_gaussians=True))
        {'update': 'm'}
        """
        return {}
