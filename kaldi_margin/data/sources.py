"""Opening whatever was given as DATA."""

import hashlib
import logging
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_margin._util.errors import InputError, PluginError, Skip
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.collections.channels import with_channels
from kaldi_margin.data.collections.clips import Clip, open_clips
from kaldi_margin.data.collections.folder import read_folder
from kaldi_margin.data.collections.pairing import has_sounds
from kaldi_margin.data.collections.table import METADATA, is_table, read_table
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.directory import is_data_directory, open_directory
from kaldi_margin.data.manifests import is_manifest, open_manifests
from kaldi_margin.plugin.registry import registry

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TieredFolder:
    """A folder of recordings, with the names of the tiers that are speech."""

    path: Path
    tiers: tuple[str, ...]

    def __fspath__(self) -> str:
        return str(self.path)


def with_tiers(source: object, tiers: str | None) -> object:
    """The source, to be read with only these tiers if it is a folder of recordings."""
    if tiers is None:
        return source
    if not (names := tuple(filter(None, map(str.strip, tiers.split(","))))):
        raise InputError("--tiers must name at least one tier")
    is_folder = isinstance(source, str | Path) and Path(source).is_dir()
    return TieredFolder(Path(str(source)), names) if is_folder else source


@dataclass(frozen=True)
class DataAddress:
    """The arguments with which another process opens the same data."""

    source: str | Path | TieredFolder
    mfcc_config: Path | None
    prefer_audio: bool

    def open(self) -> DataSet:
        return open_data(self.source, self.mfcc_config, prefer_audio=self.prefer_audio)


# Not a field of DataSet: a copy with other features must not inherit the address.
_addresses = weakref.WeakKeyDictionary[DataSet, DataAddress]()


def address_of(data: DataSet) -> DataAddress | None:
    """None for data that exists only in this process."""
    return _addresses.get(data)


def open_data(
    source: object,
    mfcc_config: PathLike | None = None,
    *,
    prefer_audio: bool = False,
    tiers: str | None = None,
) -> DataSet:
    """Open a data source as every command does, to look at its utterances or take some of them.

    Parameters
    ----------
    source
        The utterances. See `data` in `kaldi_margin`.
    mfcc_config
        A file of MFCC options, which say how audio becomes features.
    prefer_audio
        Whether to compute features from the audio even if the source has stored ones.
    tiers
        See `kaldi_margin`.

    Returns
    -------
    DataSet
        The speakers and transcripts. Audio and features are read only when they are asked for.

    Raises
    ------
    InputError
        If the source is of no known kind, is damaged, or has no utterances.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> data = km.open_data("data/test")
    >>> data.speakers["m2-2"], data.features("m2-2").shape[1]
    ('m2', 13)
    """
    source = with_tiers(source, tiers)
    data = source if isinstance(source, DataSet) else _open(source, mfcc_config, prefer_audio)
    if not data.speakers:
        raise InputError(f"{data.name}: there are no utterances")
    if isinstance(source, str | Path | TieredFolder):
        config = Path(mfcc_config) if mfcc_config else None
        _addresses[data] = DataAddress(source, config, prefer_audio)
    return data


def _open(source: object, mfcc_config: PathLike | None, prefer_audio: bool) -> DataSet:
    tiers: tuple[str, ...] = ()
    if isinstance(source, TieredFolder):
        tiers, source = source.tiers, source.path
    if (opened := registry().open_data(source)) is not None:
        if not isinstance(opened, DataSet):
            raise PluginError(
                f"a plugin opened {source!s:.200} as {type(opened).__name__}, not a DataSet"
            )
        return opened
    if isinstance(source, str | Path):
        if is_data_directory(Path(source)):
            return open_directory(Path(source), mfcc_config, prefer_audio)
        if not Path(source).exists():
            raise InputError(f"{source}: no such file or directory")
        if clips := _find_clips(Path(source), tiers):
            return open_clips(str(source), clips, mfcc_config)
    if is_manifest(source):
        return open_manifests(source, mfcc_config, prefer_audio)
    name = source if isinstance(source, str | Path) else f"this {type(source).__name__}"
    raise InputError(
        f"{name}: neither a Kaldi data directory (it has no feats.scp or wav.scp), a lhotse "
        "manifest, a folder of sound files, nor a table of them in a .csv or .tsv file"
    )


def _find_clips(path: Path, tiers: Sequence[str] = ()) -> list[Clip] | None:
    """The utterances of a table or a folder. None if it is neither."""
    if not path.is_dir():
        if not is_table(path):
            return None
        if not (clips := read_table(path)):
            raise InputError(f"{path}: there are no utterances")
        by_file: dict[Path, list[Clip]] = {}
        for clip in clips:
            by_file.setdefault(clip.file, []).append(clip)
        return [clip for own in by_file.values() for clip in with_channels(own)]
    for name in METADATA:
        if (path / name).exists():
            return _find_clips(path / name)
    if is_manifest(path) or not has_sounds(path):
        return None
    clips, tables = read_folder(path, tiers), sorted(filter(is_table, path.iterdir()))
    if tables and all(clip.text is None for clip in clips):
        log.warning("%s has no transcripts beside its audio. Did you mean %s?", path, tables[0])
    return clips


def derived(data: DataSet, changed: DataSet) -> DataSet:
    """Let jobs load `changed`, whose utterances have the features that they have in `data`."""
    if address := address_of(data):
        _addresses[changed] = address
    return changed


def data_digest(data: DataSet) -> str:
    """Changes whenever the utterances, their speakers, transcripts or features do."""
    digest = hashlib.sha256(repr(data.fingerprint).encode())
    for key, speaker in data.speakers.items():
        digest.update(repr((key, speaker, list(data.transcripts.get(key, ())))).encode())
        if data.fingerprint is None:
            try:
                digest.update(data.features(key).tobytes())
            except Skip:
                continue
    return digest.hexdigest()
