"""Opening whatever was given as DATA."""

import hashlib
from pathlib import Path

from kaldi_margin.base.errors import InputError, PluginError, Skip
from kaldi_margin.base.types import PathLike
from kaldi_margin.data.directory import is_data_directory, open_directory
from kaldi_margin.data.manifests import is_manifest, open_manifests
from kaldi_margin.plugin.dataset import DataSet
from kaldi_margin.plugin.registry import registry


def open_data(
    source: object, mfcc_config: PathLike | None = None, *, prefer_audio: bool = False
) -> DataSet:
    """A Kaldi data directory, lhotse manifests, a `DataSet`, or anything a plugin opens.

    `mfcc_config` says how audio becomes features.
    """
    data = source if isinstance(source, DataSet) else _open(source, mfcc_config, prefer_audio)
    if not data.speakers:
        raise InputError(f"{data.name}: there are no utterances")
    return data


def _open(source: object, mfcc_config: PathLike | None, prefer_audio: bool) -> DataSet:
    if (opened := registry().open_data(source)) is not None:
        if not isinstance(opened, DataSet):
            raise PluginError(f"a plugin opened {source} as {type(opened).__name__}, not a DataSet")
        return opened
    if isinstance(source, str | Path):
        if is_data_directory(Path(source)):
            return open_directory(Path(source), mfcc_config, prefer_audio)
        if not Path(source).exists():
            raise InputError(f"{source}: no such file or directory")
    if is_manifest(source):
        return open_manifests(source, mfcc_config, prefer_audio)
    raise InputError(
        f"{source}: neither a Kaldi data directory (it has no feats.scp or wav.scp) nor a "
        "lhotse manifest"
    )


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
