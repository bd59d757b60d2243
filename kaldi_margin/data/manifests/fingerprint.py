"""What cuts would have lhotse read: checked for safety, and summed up to tell when it changes."""

import hashlib
from collections.abc import Iterator, Mapping

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import stamp
from kaldi_margin._util.pipes import check_pipes_allowed
from kaldi_margin.data.manifests.loading import Entry
from kaldi_margin.data.manifests.signals import kaldi_archive
from kaldi_margin.data.manifests.utterances import Span

# These do not bear on the features, and lhotse draws the ids of many cuts at random.
_IGNORED = ("id", "custom")


def vetted_fingerprint(spans: Mapping[str, Span], name: str) -> list[str]:
    """Refuses what lhotse would unpickle or, under --no-pipes, run."""
    digest, files, digests = hashlib.sha256(), set[str](), dict[Entry, str]()
    for key, span in spans.items():
        if (entry := span.entry) not in digests:
            own = hashlib.sha256()
            for field, value in _fields("", entry.cut.drop_supervisions().to_dict()):
                _vet(field, value, f"{name}: {key}")
                if field in ("source", "storage_path") and isinstance(value, str) and value:
                    files.add(value)
                own.update(value if isinstance(value, bytes) else repr((field, value)).encode())
            digests[entry] = own.hexdigest()
            files.update(str(member.archive) for member in entry.members.values())
        if place := kaldi_archive(span):
            files.add(str(place[0]))
        offsets = [member.offset for member in entry.members.values()]
        where = (span.offset, span.start, span.end, span.channel, offsets)
        digest.update(repr((key, digests[entry], where)).encode())
    return [digest.hexdigest(), *stamp(sorted(files))]


def _fields(name: str, value: object) -> Iterator[tuple[str, object]]:
    """The leaves of a manifest, each with the name of its field."""
    if isinstance(value, dict):
        if value.get("type") == "command":
            yield "command", value.get("source")
            return
        for field, part in value.items():
            if field not in _IGNORED:
                yield from _fields(field, part)
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _fields(name, part)
    else:
        yield name, value


def _vet(field: str, value: object, what: str) -> None:
    if field == "storage_type" and value == "memory_raw":
        raise InputError(f"{what}: its features are pickled (memory_raw), so they are refused")
    is_place = field in ("source", "storage_path", "storage_key") and isinstance(value, str)
    if field == "command" or (is_place and ("|" in str(value) or str(value).startswith("pipe:"))):
        check_pipes_allowed(str(value))
