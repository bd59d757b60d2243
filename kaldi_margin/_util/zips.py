"""Other people's models, which come as zip archives."""

import contextlib
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from kaldi_margin._util.errors import InputError

_MAX_BYTES, _MAX_MEMBERS = 16 << 30, 1000  # unpacked


def members(path: Path) -> list[PurePosixPath]:
    """Those of an archive. Any other file has none."""
    with contextlib.suppress(zipfile.BadZipFile, OSError, ValueError), zipfile.ZipFile(path) as own:
        return [*map(PurePosixPath, own.namelist())]
    return []


def check_size(path: Path, archive: zipfile.ZipFile) -> None:
    files = archive.infolist()
    if len(files) > _MAX_MEMBERS or sum(file.file_size for file in files) > _MAX_BYTES:
        raise InputError(f"{path} has over {_MAX_MEMBERS} files or {_MAX_BYTES >> 30} GiB")


def unpack(path: Path, home: Path, name: str) -> Path:
    """Unpack an archive, and find in it the one file of this name."""
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, archive)
            archive.extractall(home)  # It lets no name lead out, and makes no links.
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"{path}: the archive is damaged: {error}") from error
    if len(found := sorted(home.rglob(name))) != 1:
        raise InputError(f"{path} has {len(found)} files named {name}, not one")
    return found[0]
