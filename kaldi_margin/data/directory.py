"""Kaldi data directories."""

import functools
import logging
from pathlib import Path

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.files import stamp
from kaldi_margin._util.options import Option
from kaldi_margin._util.text import read_keyed, read_text
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.audio import ListedRecordings
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.mfcc import Mfcc, common_rate, fingerprint_of, mfcc_option, recorded_options
from kaldi_margin.data.normalization import read_typed
from kaldi_margin.formats.tables import Script, read_matrix

log = logging.getLogger(__name__)


def is_data_directory(path: Path) -> bool:
    return (path / "feats.scp").exists() or (path / "wav.scp").exists()


def open_directory(path: Path, mfcc_config: PathLike | None, prefer_audio: bool) -> DataSet:
    """Use the stored features, or else compute them from the audio as they are asked for."""
    texts = read_keyed(path / "text", empty_ok=True) if (path / "text").exists() else {}
    cmvn, recordings = None, functools.cache(lambda: ListedRecordings(path))

    def samples(key: str) -> tuple[Array, int]:
        if key not in recordings().segments:
            raise Skip("no audio")
        return recordings().load(key, mfcc_option(options, "channel"))

    if (path / "feats.scp").exists() and not (prefer_audio and (path / "wav.scp").exists()):
        script = Script(path / "feats.scp")
        keys, files = list(script.lines), script.files()
        options, shift = recorded_options(path), _read_frame_shift(path / "frame_shift")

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
        audio = recordings()
        sources = (place.source for place in audio.sources().values())
        keys, files = list(audio.segments), [path / "wav.scp", path / "segments"]
        files += dict.fromkeys(source for source in sources if isinstance(source, Path))
        if not keys:
            raise InputError(f"{path}: there are no utterances")
        for warps in filter(Path.exists, (path / "spk2warp", path / "utt2warp")):
            log.warning("%s is ignored: these features are computed without VTLN", warps)
        if not mfcc_config and (path / "feats.ark").exists() and (path / "conf/mfcc.conf").exists():
            mfcc_config = path / "conf/mfcc.conf"  # What we made before is made again.
        mfcc = Mfcc(mfcc_config, 0 if mfcc_config else common_rate(audio.sample_rates()))
        options, shift = mfcc.options, None

        def features(key: str) -> Array:
            return mfcc(*samples(key), f"{path}: {key}")

    return DataSet(
        name=str(path),
        speakers=_speakers(path / "utt2spk", keys),
        features=features,
        transcripts={key: line.text.split() for key, line in texts.items()},
        cmvn=cmvn,
        fingerprint=[*stamp(files), fingerprint_of(options)],
        mfcc_options=options,
        origins={key: f"{line.path}, line {line.number}" for key, line in texts.items()},
        audio=samples if (path / "wav.scp").exists() else None,
        frame_shift=shift,
        locate=(lambda key: recordings().locate(key)) if (path / "wav.scp").exists() else None,
        typed=read_typed(path, {key: line.text for key, line in texts.items()}),
    )


def _read_frame_shift(path: Path) -> float | None:
    if not path.exists():
        return None
    try:
        return float(Option(path.name, float, low=1e-4, high=10).parse(read_text(path).strip()))
    except InputError:
        raise InputError(f"{path}: expected a number of seconds, such as 0.01") from None


def _speakers(path: Path, keys: list[str]) -> dict[str, str]:
    lines = read_keyed(path)
    for line in lines.values():
        if len(line.text.split()) != 1:
            raise line.error("expected an utterance and one speaker")
    if missing := [key for key in keys if key not in lines]:
        raise InputError(f"{path}: no speaker for {missing[0]} ({len(missing)} are like this)")
    return {key: line.text for key, line in lines.items()}
