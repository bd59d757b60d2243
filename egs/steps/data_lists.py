"""What the recipes' preparation scripts share."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


class Recording(NamedTuple):
    key: str
    speaker: str
    audio: object  # a path, or a command that ends in |
    text: str


def write_data(directory: Path, recordings: Iterable[Recording]) -> None:
    """Write a Kaldi data directory. An unchanged file keeps its date, so no stage runs again."""
    rows = sorted(recordings)
    if not rows:
        sys.exit(f"Error: found no recordings for {directory}; is that the corpus's top folder?")
    for name, column in (("utt2spk", 1), ("wav.scp", 2), ("text", 3)):
        write_file(directory / name, "".join(f"{row.key} {row[column]}\n" for row in rows))


def write_file(path: Path, content: str | bytes) -> None:
    data = content.encode() if isinstance(content, str) else content
    if not path.exists() or path.read_bytes() != data:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".tmp").write_bytes(data)
        path.with_suffix(".tmp").replace(path)


def arguments() -> tuple[Path, Path]:
    if len(sys.argv) != 3 or not Path(sys.argv[1]).is_dir():
        sys.exit(f"Usage: {sys.argv[0]} CORPUS OUT, where CORPUS is a directory")
    return Path(sys.argv[1]).resolve(), Path(sys.argv[2])
