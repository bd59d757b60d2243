"""Kaldi's option files: `cmvn_opts` and its kin, `mfcc.conf`, and the scripts' `--config`."""

import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.text import Line, read_lines
from kaldi_margin.base.types import PathLike
from kaldi_margin.plugin.options import Option, flag


def read_options(path: PathLike) -> dict[str, Line]:
    """Options written `--name=value`, `--name value`, `--name` or `name=value`. Nothing is run.

    Names come back with underscores. As in Kaldi, the last of two settings wins.
    """
    options = {}
    for line in read_lines(path):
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


def read_known_options(path: Path, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """`defaults`, updated from the file if there is one. Any other option is an error."""
    values = dict(defaults)
    for name, line in read_options(path).items() if path.exists() else ():
        if name not in defaults:
            known = ", ".join(map(flag, defaults))
            raise line.error(f"{flag(name)} is not implemented; these are: {known}")
        try:
            values[name] = Option(name, type(defaults[name])).parse(line.text)
        except InputError as error:
            raise line.error(str(error)) from None
    return values
