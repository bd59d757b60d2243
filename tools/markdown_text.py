"""Pieces of Markdown."""

import re
from collections.abc import Iterable, Sequence

NOTICE = "<!-- Made from the code by `python tools/generate.py`. Do not edit. -->"


def page(title: str, blocks: Iterable[str]) -> str:
    return "\n\n".join([f"# {title}", NOTICE, *filter(None, blocks)]) + "\n"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Nothing, if there are no rows."""
    lines = [_row(row) for row in rows]
    return "\n".join([_row(header), "|---" * len(header) + "|", *lines]) if lines else ""


def _row(cells: Sequence[str]) -> str:
    return "| " + " | ".join(map(_cell, cells)) + " |"


def _cell(text: str) -> str:
    # Outside code, <UNK> would be taken for a tag.
    text = re.sub("`[^`]*`|<", lambda match: "&lt;" if match[0] == "<" else match[0], text)
    return " ".join(text.split()).replace("|", r"\|")
