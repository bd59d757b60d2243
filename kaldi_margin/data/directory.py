"""Kaldi data directories."""

from pathlib import Path

from kaldi_margin.base.errors import InputError, Skip
from kaldi_margin.base.files import stamp
from kaldi_margin.base.text import read_keyed
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.data.audio import Audio
from kaldi_margin.data.mfcc import Mfcc, read_mfcc_options
from kaldi_margin.kaldi.tables import Script, read_matrix
from kaldi_margin.plugin.dataset import DataSet


def is_data_directory(path: Path) -> bool:
    return (path / "feats.scp").exists() or (path / "wav.scp").exists()


def open_directory(path: Path, mfcc_config: PathLike | None, prefer_audio: bool) -> DataSet:
    """Use the stored features, or else compute them from the audio as they are asked for."""
    texts = read_keyed(path / "text", empty_ok=True) if (path / "text").exists() else {}
    cmvn = None
    if (path / "feats.scp").exists() and not (prefer_audio and (path / "wav.scp").exists()):
        script = Script(path / "feats.scp")
        keys, files = list(script.lines), script.files()
        recorded = path / "conf" / "mfcc.conf"
        options = read_mfcc_options(recorded) if recorded.exists() else None

        def features(key: str) -> Array:
            if key not in script.lines:
                raise Skip("no features")
            return script.load(key, read_matrix)

        if (path / "cmvn.scp").exists():
            statistics = Script(path / "cmvn.scp")
            files += statistics.files()

            def cmvn(speaker: str) -> Array:
                if speaker not in statistics.lines:
                    raise Skip("no CMVN statistics for its speaker")
                return statistics.load(speaker, read_matrix)

    else:
        audio = Audio(path)
        keys, files = list(audio.segments), [*audio.script.files(), path / "segments"]
        if not keys:
            raise InputError(f"{path}: there are no utterances")
        mfcc = Mfcc(mfcc_config, audio.load(keys[0])[1])
        options = mfcc.options

        def features(key: str) -> Array:
            if key not in audio.segments:
                raise Skip("no audio")
            return mfcc(*audio.load(key), audio.describe(key))

    return DataSet(
        name=str(path),
        speakers=_speakers(path / "utt2spk", keys),
        features=features,
        transcripts={key: line.text.split() for key, line in texts.items()},
        cmvn=cmvn,
        fingerprint=[*stamp(files), repr(options)],
        mfcc_options=options,
        origins={key: f"{line.path}, line {line.number}" for key, line in texts.items()},
    )


def _speakers(path: Path, keys: list[str]) -> dict[str, str]:
    lines = read_keyed(path)
    for line in lines.values():
        if len(line.text.split()) != 1:
            raise line.error("expected an utterance and one speaker")
    if missing := [key for key in keys if key not in lines]:
        raise InputError(f"{path}: no speaker for {missing[0]} ({len(missing)} are like this)")
    return {key: line.text for key, line in lines.items()}
