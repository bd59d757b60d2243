"""Making a Kaldi data directory with features."""

import logging
import os
from concurrent.futures import Executor
from pathlib import Path

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import exclusive, write_lines
from kaldi_margin.base.skips import MAX_SKIPPED
from kaldi_margin.base.text import read_keyed
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.data.audio import ListedRecordings
from kaldi_margin.data.matrices import Matrices, ReadPass
from kaldi_margin.data.mfcc import frame_shift_of, write_mfcc_options
from kaldi_margin.data.normalization import as_typed, report_doubts, write_typed
from kaldi_margin.data.silence import cmvn_statistics
from kaldi_margin.data.sources import derived, open_data
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.kaldi.tables import archive_writer, matrix_bytes, write_archive
from kaldi_margin.plugin.dataset import DataSet

log = logging.getLogger(__name__)

_COPIED = ".copied_lists"  # An empty file: the lists here are copies, which may be replaced.
_OF_AUDIO = ("wav.scp", "segments", "reco2file_and_channel", "spk2gender")
_DERIVED = ("utt2dur", "reco2dur", "vad.scp")


def prepare_data(
    source: object,
    data: PathLike,
    *,
    mfcc_config: PathLike | None = None,
    normalize_text: bool = True,
    max_skipped: float = MAX_SKIPPED,
    nj: int | None = None,
    cmd: str | None = None,
    executor: Executor | None = None,
) -> Path:
    """Make a Kaldi data directory with features and CMVN statistics.

    Audio becomes Kaldi's MFCCs. A source that has no audio keeps its stored features. It writes
    `feats.scp` and `cmvn.scp` with their archives, `utt2spk`, `spk2utt` and any `text`. The `.scp`
    files hold absolute paths.

    Parameters
    ----------
    source : data source
        The utterances, such as a directory with `wav.scp`. See `data` in `kaldi_margin`.
    data : path
        The directory to write. It may be `source` itself, if that has a `wav.scp`.
    mfcc_config : path or None, default=None
        A file of options for Kaldi's `compute-mfcc-feats`. None is Kaldi's defaults without energy
        or dither, at the first recording's sample rate. A directory that this function has made
        keeps the options that it records.
    normalize_text : bool, default=True
        Whether the transcripts of a folder or a table lose their capitals and punctuation in
        `text`. The file `typed` keeps them, so that a lexicon's words can still be found.
    max_skipped, nj, cmd, executor
        The share of utterances that may be unusable, and where the work runs. See `kaldi_margin`.

    Returns
    -------
    pathlib.Path
        The directory `data`.

    Raises
    ------
    InputError
        If the source or an option cannot be used, too many utterances are skipped, or `data` holds
        another data set's `wav.scp`.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> data = km.prepare_data("corpus/test", "work/data", mfcc_config="conf/mfcc.conf")
    >>> km.info(data / "feats.scp")
    {'kind': 'matrices', 'dimension': 13, 'utterances': 12, 'frames': 1263}
    """
    data, dataset = Path(data), open_data(source, mfcc_config, prefer_audio=True)
    dataset = dataset if normalize_text else derived(dataset, as_typed(dataset))
    report_doubts(dataset)
    in_place = isinstance(source, str | os.PathLike) and Path(source).resolve() == data.resolve()
    if in_place and not (data / "wav.scp").exists():
        raise InputError(f"{data} has no wav.scp, so there is nothing to compute")
    if not in_place and (data / "wav.scp").exists() and not (data / _COPIED).exists():
        raise InputError(f"{data} holds another data set, whose lists would be overwritten")
    archive, cmvn_archive = (data.absolute() / name for name in ("feats.ark", "cmvn.ark"))
    keys, speakers = sorted(dataset.speakers), dataset.speakers
    places, lengths, statistics = {}, {}, dict[str, Array]()
    matrices, workers = Matrices.raw(dataset, keys), Workers(nj, cmd, executor, data)
    if workers.are_remote and not matrices.jobs_can_load:
        log.warning("Jobs cannot open %s by a path, so its features are made here", dataset.name)
        workers = Workers(workers.threads)
    with exclusive(data):
        with archive_writer(archive) as add:
            for key, features in matrices.findings("Features", ReadPass(), workers, max_skipped):
                sums = cmvn_statistics(features)
                if statistics and sums.shape != next(iter(statistics.values())).shape:
                    raise InputError(f"{dataset.name}: the features of {key} differ in dimension")
                statistics[speakers[key]] = sums + statistics.get(speakers[key], 0)
                places[key], lengths[key] = add(key, matrix_bytes(features)), len(features)
            # Until the new list is written, the old one would point into the new archive.
            (data / "feats.scp").unlink(missing_ok=True)
        entries = (
            (name, matrix_bytes(statistics[name], double=True)) for name in sorted(statistics)
        )
        cmvn_places = write_archive(cmvn_archive, entries)
        write_lines(
            data / "cmvn.scp", (f"{s} {cmvn_archive}:{at}" for s, at in cmvn_places.items())
        )
        write_lines(data / "utt2num_frames", (f"{key} {n}" for key, n in lengths.items()))
        write_mfcc_options(data / "conf" / "mfcc.conf", dataset.mfcc_options)
        _write_spk2utt(data, {key: speakers[key] for key in (keys if in_place else places)})
        shift = frame_shift_of(dataset.mfcc_options, dataset.frame_shift)
        write_lines(data / "frame_shift", [f"{shift:.9g}"])
        for kind in ("plp", "fbank", "pitch", "online_pitch"):
            (data / "conf" / f"{kind}.conf").unlink(missing_ok=True)
        if not in_place:
            _copy_audio_lists(source, data, {key: speakers[key] for key in places})
            write_lines(data / "utt2spk", (f"{key} {speakers[key]}" for key in places))
            write_typed(data, {key: dataset.typed[key] for key in places if key in dataset.typed})
            texts = [
                " ".join([k, *dataset.transcripts[k]]) for k in places if k in dataset.transcripts
            ]
            if texts:
                write_lines(data / "text", texts)
            else:
                (data / "text").unlink(missing_ok=True)
        write_lines(data / "feats.scp", (f"{key} {archive}:{at}" for key, at in places.items()))
    log.info("%s: %d utterances, %d frames", data, len(places), sum(lengths.values()))
    return data


def _copy_audio_lists(source: object, data: Path, speakers: dict[str, str]) -> None:
    """Those of a Kaldi directory, for just these utterances, and with absolute paths."""
    name = source.name if isinstance(source, DataSet) else source
    lists: dict[str, dict[str, str]] = {}
    if isinstance(name, str | os.PathLike) and (Path(name) / "wav.scp").exists():
        audio = ListedRecordings(Path(name))
        sources, keys = audio.sources(), [key for key in speakers if key in audio.segments]
        recordings = {audio.segments[key].recording for key in keys} & sources.keys()
        wanted = {"segments": set(keys), "spk2gender": set(speakers.values())}
        for file in filter(Path.exists, (Path(name) / file for file in _OF_AUDIO)):
            lines = read_keyed(file).items()
            lists[file.name] = {
                k: line.text for k, line in lines if k in wanted.get(file.name, recordings)
            }
        for recording in recordings:
            place, offset, _ = sources[recording]
            if isinstance(place, Path):
                lists["wav.scp"][recording] = f"{place.absolute()}{f':{offset}' if offset else ''}"
        write_lines(data / _COPIED, [])
    for stale in {*_OF_AUDIO, *_DERIVED, *[_COPIED] * (not lists)} - lists.keys():
        (data / stale).unlink(missing_ok=True)
    for file_name, entries in lists.items():
        write_lines(data / file_name, map(" ".join, entries.items()))


def _write_spk2utt(data: Path, speakers: dict[str, str]) -> None:
    keys_of: dict[str, list[str]] = {}
    for key, speaker in speakers.items():
        keys_of.setdefault(speaker, []).append(key)
    write_lines(data / "spk2utt", (" ".join([s, *keys_of[s]]) for s in sorted(keys_of)))
    if list(speakers.values()) != sorted(speakers.values()):
        log.warning(
            "%s: utterance names do not sort as their speakers do. That is fine here, but Kaldi's "
            "own scripts want each name to begin with its speaker's",
            data,
        )
