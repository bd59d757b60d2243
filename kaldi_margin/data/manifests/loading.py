"""Finding manifests, and reading them as cuts."""

import contextlib
import gzip
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeGuard

from kaldi_margin._util.errors import Error, InputError
from kaldi_margin._util.text import check_unpacked_size
from kaldi_margin.data.manifests.shar import SHARD, Member, members_beside

_SUFFIXES = {".jsonl", ".json", ".yaml", ".yml"}
_KINDS = ("recordings", "supervisions")


@dataclass(frozen=True, eq=False)
class Entry:
    """A cut, and where Shar keeps its recording and features, if it does."""

    cut: Any
    members: Mapping[str, Member] = field(default_factory=dict)


def is_manifest(source: object) -> bool:
    if _is_pair(source):
        return all(map(is_manifest, source))
    if isinstance(source, list | tuple):
        return bool(source) and all(map(_is_lhotses, source))
    if not isinstance(source, str | Path):
        return _is_lhotses(source)
    return bool(_SUFFIXES & set(Path(source).suffixes[-2:]) or _manifests_in(Path(source)))


def _is_pair(source: object) -> TypeGuard[tuple[Any, Any]]:
    """Whether it is two manifests, and not two cuts."""
    return isinstance(source, tuple) and len(source) == 2 and not hasattr(source[0], "id")


def name_of(source: object) -> str:
    """What messages call it."""
    if isinstance(source, tuple) and all(isinstance(part, str | Path) for part in source):
        return " and ".join(map(str, source))
    return str(source) if isinstance(source, str | Path) else "the lhotse manifests"


def import_lhotse() -> Any:
    try:
        import lhotse
    except ImportError as error:
        raise Error(
            f'lhotse manifests need the extra: pip install ".[lhotse]" in the source ({error})'
        ) from error
    return lhotse


def cause_of(error: Exception) -> str:
    """One line. lhotse appends the arguments of each call, which can hold whole recordings."""
    text = " ".join(str(error).partition("[extra info]")[0].split())
    return f"{type(error).__name__}: {text[:300]}"


@contextlib.contextmanager
def reading(what: object) -> Iterator[None]:
    try:
        yield
    except Error:
        raise
    except Exception as error:  # lhotse raises whatever its back ends do.
        raise InputError(f"{what}: lhotse cannot read it: {cause_of(error)}") from error


def load_cuts(source: object) -> tuple[list[Entry], list[Any]]:
    """The cuts, and the supervisions whose recording is not there."""
    lhotse = import_lhotse()
    entries, recordings, supervisions = [], [], []
    for part in _parts(source):
        members = members_beside(part) if isinstance(part, Path) else {}
        for item in _read(part) if isinstance(part, Path) else _iterate(part):
            if isinstance(item, lhotse.Recording):
                recordings.append(item)
            elif isinstance(item, lhotse.SupervisionSegment):
                supervisions.append(item)
            elif isinstance(item, lhotse.cut.Cut):
                own = members.get(item.id, {})
                fields = {name: member.placeholder for name, member in own.items()}
                entries.append(Entry(replace(item, **fields) if own else item, own))
            else:
                raise _unexpected(source)
    if not recordings and not supervisions:
        return entries, []
    if entries or not recordings:
        raise _unexpected(source)
    return _join(recordings, supervisions)


def _unexpected(source: object) -> InputError:
    return InputError(f"{name_of(source)}: expected cuts, or recordings together with supervisions")


def _join(recordings: list[Any], supervisions: list[Any]) -> tuple[list[Entry], list[Any]]:
    """The cuts of `CutSet.from_manifests`, which would drop in silence what does not fit."""
    said: dict[str, list[Any]] = {recording.id: [] for recording in recordings}
    orphans: list[Any] = []
    for supervision in supervisions:
        said.get(supervision.recording_id, orphans).append(supervision)
    cuts = (
        replace(recording.to_cut(), id=f"{recording.id}-{n}", supervisions=said[recording.id])
        for n, recording in enumerate(recordings)
    )
    return [Entry(cut) for cut in cuts], orphans


def _manifests_in(directory: Path) -> list[Path]:
    found = [path for path in sorted(directory.glob("*")) if _SUFFIXES & set(path.suffixes[-2:])]
    cuts = [path for path in found if "cuts" in path.name]
    return cuts or [path for path in found if _KINDS[0] in path.name]


def _parts(source: object) -> list[Any]:
    """The files, or lhotse's objects, that together hold the data."""
    if _is_pair(source):
        return [Path(part) if isinstance(part, str) else part for part in source]
    if not isinstance(source, str | Path):
        return [source]
    path = Path(source)
    if path.is_dir() and (found := _manifests_in(path)):
        if all((shard := SHARD.fullmatch(file.name)) and shard[1] for file in found):
            return found
        if len(found) > 1:
            raise InputError(f"{path} has several manifests; name one, such as {found[0]}")
        path = found[0]
    return [path, *_partner(path)]


def _partner(path: Path) -> list[Path]:
    """The supervisions that go with a file of recordings, or the reverse."""
    if not any(kind in path.name for kind in _KINDS):
        return []
    lhotse, first = import_lhotse(), next(_read(path), None)
    ours, theirs = _KINDS if isinstance(first, lhotse.Recording) else _KINDS[::-1]
    if isinstance(first, lhotse.cut.Cut) or ours not in path.name:
        return []
    return [path.with_name(path.name.replace(ours, theirs))]


def _read(path: Path) -> Iterator[Any]:
    from lhotse.cut.set import deserialize_cut
    from lhotse.serialization import deserialize_item, load_manifest, open_best

    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with reading(path):
        if path.suffix == ".gz":
            with gzip.open(path) as unpacked:
                check_unpacked_size(unpacked, path.stat().st_size, path)
        # Only a relative name could be taken for a URL or a command.
        if ".jsonl" not in path.suffixes:
            yield from load_manifest(path.absolute()) or ()
            return
        with open_best(path.absolute(), "r") as file:
            lines = ((n, line) for n, line in enumerate(file, 1) if line.strip())
            for number, line in lines:
                try:
                    fields = json.loads(line)
                    # `deserialize_item` does not know a PaddingCut.
                    is_cut = fields.get("type", "").endswith("Cut")
                    yield deserialize_cut(fields) if is_cut else deserialize_item(fields)
                except Exception as error:
                    raise InputError(
                        f"{path}: lhotse cannot read it: line {number}: {cause_of(error)}"
                    ) from error


def _is_lhotses(value: object) -> bool:
    return type(value).__module__.startswith("lhotse.")


def _iterate(manifest: Any) -> Iterator[Any]:
    if not isinstance(manifest, Iterable):
        raise _unexpected(manifest)
    _vet_iterators(manifest)
    return iter(manifest)


def _vet_iterators(node: object) -> None:
    """Refuse a lazy set that would be unpickled or never end, however deeply it is wrapped."""
    kind = type(node).__name__
    if kind == "LazyWebdatasetIterator":
        raise InputError(
            "the cuts of a WebDataset are pickled, so they are refused; export them with to_shar"
        )
    if kind == "LazyInfiniteApproximateMultiplexer" or (
        kind == "LazyRepeater" and vars(node)["times"] is None
    ):
        raise InputError("the lhotse manifests never end; give them without repeat or infinite_mux")
    for value in getattr(node, "__dict__", {}).values():
        for child in value if isinstance(value, list | tuple) else [value]:
            if _is_lhotses(child) and isinstance(child, Iterable):
                _vet_iterators(child)
