"""Lhotse Shar: shards of cuts, with their audio and features in tar files beside them.

lhotse reads these in order and into memory. We note where each member lies, and fetch it on demand.
"""

import contextlib
import copy
import json
import re
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SHARD = re.compile(r"cuts(\.\d+)?\.jsonl(\.gz)?")


@dataclass(frozen=True)
class Member:
    """The bytes of one cut's recording or features."""

    archive: Path
    name: str
    offset: int
    size: int
    placeholder: Any
    """The `Recording` or `Features` that describes them."""

    def load(self) -> Any:
        """The placeholder, with its data in memory."""
        from lhotse.shar.utils import fill_shar_placeholder

        manifest = copy.deepcopy(self.placeholder)
        with self.archive.open("rb") as file:
            file.seek(self.offset)
            fill_shar_placeholder(manifest, file.read(self.size), self.name)
        return manifest


def members_beside(cuts: Path) -> dict[str, dict[str, Member]]:
    """By cut id and field. There are none unless the file is a shard."""
    members: dict[str, dict[str, Member]] = {}
    if shard := SHARD.fullmatch(cuts.name):
        for field in ("recording", "features"):
            if (archive := cuts.with_name(f"{field}{shard[1] or ''}.tar")).exists():
                for member in _members(archive):
                    members.setdefault(member.name.rpartition(".")[0], {})[field] = member
    return members


def _members(archive: Path) -> Iterator[Member]:
    from lhotse.serialization import deserialize_item

    # Cuts beyond the point where an archive breaks off are left without data, and so are skipped.
    with contextlib.suppress(tarfile.ReadError), tarfile.open(archive, "r:") as tar:
        entries = iter(tar)
        for data, description in zip(entries, entries, strict=False):
            if description.name.endswith(".json") and (file := tar.extractfile(description)):
                placeholder = deserialize_item(json.load(file))
                yield Member(archive, data.name, data.offset_data, data.size, placeholder)
