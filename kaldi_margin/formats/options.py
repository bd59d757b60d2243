"""Kaldi's option files: `cmvn_opts` and its kin, `mfcc.conf`, and the scripts' `--config`."""

import re
import shlex
from collections.abc import Iterable, Sequence
from typing import Any

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.options import Option, flag
from kaldi_margin._util.text import Line, read_lines
from kaldi_margin._util.types import PathLike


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
