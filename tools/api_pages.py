"""The Python reference, from the docstrings."""

import inspect
import re
import textwrap
from collections.abc import Iterator

from markdown_text import page, table
from public import PACKAGE, Entry, entries, source_of

_INDEX = "api.md"
# Each page's title, and the packages whose public names it has.
_PAGES = {
    "api-training.md": (
        "Training and whole jobs",
        "recipes words phones network_training training torch",
    ),
    "api-steps.md": (
        "Preparing, decoding and scoring",
        "data language graphs ml alignment evaluation describe",
    ),
    "api-plugins.md": ("Writing plugins", "plugin models testing"),
    _INDEX: ("Errors", "base"),
}


def api_pages() -> dict[str, str]:
    """By file name."""
    pages, index = {}, [*_description(PACKAGE), _items(PACKAGE, "param", "Argument")]
    index.append(PACKAGE.text("notes"))
    for file, (title, _) in _PAGES.items():
        own = [entry for entry in entries() if _page_of(entry) == file]
        own.sort(key=lambda entry: inspect.isclass(entry.thing))
        rows = ([_link(entry), entry.doc.short_description or ""] for entry in own)
        index += [f"## {title}", table(["Name", "Summary"], rows)]
        if file == _INDEX:
            index += (block for entry in own for block in _section(entry, "###"))
        else:
            intro = f"Part of the [Python reference]({_INDEX}). The examples run in `egs/tiny`."
            blocks = (block for entry in own for block in _section(entry, "##"))
            pages[file] = page(title, [intro, *blocks])
    return pages | {_INDEX: page("Python reference", index)}


def _page_of(entry: Entry) -> str:
    package = entry.thing.__module__.split(".")[1]
    for file, (_, packages) in _PAGES.items():
        if package in packages.split():
            return file
    raise LookupError(f"{entry.name}: give the package {package} a page in {__file__}")


def _link(entry: Entry) -> str:
    anchor = entry.name.removeprefix("testing.").replace(".", "").lower()
    return f"[`{entry.name}`]({_page_of(entry)}#{anchor})"


def _linked(text: str | None, within: Entry) -> str:
    """With a link for each public name, unless an argument has that name too."""
    links = {entry.name: _link(entry) for entry in entries()}
    links[PACKAGE.name] = f"[common arguments]({_INDEX})"
    for name in (within.name, *(item.arg_name for item in within.doc.params)):
        links.pop(name, None)
    return re.sub("`([^`]*)`", lambda match: links.get(match[1], match[0]), text or "")


def _description(entry: Entry) -> list[str]:
    doc = entry.doc
    return [_linked(text, entry) for text in (doc.short_description, doc.long_description)]


def _section(entry: Entry, level: str) -> Iterator[str]:
    yield f"{level} {entry.name.removeprefix('testing.')}"
    if not inspect.isclass(entry.thing) or entry.described("param"):
        yield f"```text\n{_signature(entry)}\n```"
    yield from _description(entry)
    yield _items(entry, "param", "Parameter")
    yield _items(entry, "attribute", "Attribute")
    properties = [member for member in entry.members() if member.is_property]
    rows = ([f"`{p.name.partition('.')[2]}`", " ".join(_description(p))] for p in properties)
    yield table(["Property", "Meaning"], rows)
    for result in entry.doc.many_returns:
        name = f"`{result.return_name}`, " if result.return_name else ""
        yield f"**Returns** {name}{_type(result.type_name)}: {_linked(result.description, entry)}"
    for error in entry.doc.raises:
        yield f"**Raises** {_type(error.type_name)}: {_linked(error.description, entry)}"
    for block in filter(None, entry.text("examples").split("\n\n")):
        yield f"```pycon\n{block}\n```" if block.startswith(">>>") else block
    for member in entry.members():
        if not member.is_property:
            yield from _section(member, level + "#")


def _type(text: str | None) -> str:
    links = {entry.name: _link(entry) for entry in entries() if inspect.isclass(entry.thing)}
    return re.sub(r"[\w.]+", lambda match: links.get(match[0], match[0]), text or "")


def _items(entry: Entry, kind: str, heading: str) -> str:
    rows = (
        [
            ", ".join(f"`{name}`" for name in item.arg_name.split(", ")),
            _type(item.type_name),
            _linked(item.description, entry),
        ]
        for item in entry.described(kind)
    )
    return table([heading, "Type", "Meaning"], rows)


def _signature(entry: Entry) -> str:
    parts: list[str] = []
    for name, parameter in entry.parameters().items():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(p[0] == "*" for p in parts):
            parts.append("*")
        has_default = parameter.default is not parameter.empty
        parts.append(f"{name}={source_of(parameter.default)}" if has_default else name)
    # Lines may break only between parameters.
    text = f"{entry.name}({', '.join(part.replace(' ', '~') for part in parts)})"
    return textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False).replace(
        "~", " "
    )
