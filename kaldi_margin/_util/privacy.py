"""Keeping the names of a user's folders out of the pages and archives that get passed on."""

import re
from collections.abc import Iterable
from typing import Any

_ROOT = r"(?<![\w.~/\\)\]<-])(?:~[\w.-]*/|/+|[A-Za-z]:[/\\]+)"
# A folder's name may hold spaces. It does not reach into the next clause, column or path.
_FOLDER = r"(?:(?![,:;] |  )[^/\\\n])*[^/\\\s=,:'\"(][/\\]+"
_FOLDERS = re.compile(rf"{_ROOT}(?:{_FOLDER})*(?=[^/\\\s])")


def without_paths(value: Any) -> Any:
    """A text, or anything that JSON can hold, with each absolute path cut to its last part."""
    if isinstance(value, dict):
        return {without_paths(key): without_paths(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_paths(item) for item in value]
    return _FOLDERS.sub("", value) if isinstance(value, str) else value


def public_names(names: Iterable[str]) -> dict[str, str]:
    """For each name, one to show. Absolute paths keep only as many parts as tell them apart."""
    shown = {name: name for name in names}
    parts = {n: re.findall(r"[^/\\]+", n) for n in shown if _FOLDERS.match(n)}
    for depth in range(1, max(map(len, parts.values()), default=0) + 1):
        shown |= {name: "/".join(own[-depth:]) for name, own in parts.items()}
        if len(set(shown.values())) == len(shown):
            return shown
    # Only the root tells some apart, as in /a and a.
    return shown | {name: f"{own[-1]}#{n}" for n, (name, own) in enumerate(parts.items(), 1)}
