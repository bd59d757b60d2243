"""Making a Kaldi data directory with features."""

import logging
import os
from concurrent.futures import Executor
from pathlib import Path
from typing import Annotated

from kaldi_margin._util import layout, ledger
from kaldi_margin._util.directories import exclusive, predates_ledgers
from kaldi_margin._util.errors import MAX_SKIPPED, InputError
from kaldi_margin._util.files import install, is_same, remove, scratch_directory, write_lines
from kaldi_margin._util.options import Count, Data, Fraction, TierNames, checked
from kaldi_margin._util.text import read_keyed
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.audio import ListedRecordings
from kaldi_margin.data.collections.pairing import has_sounds
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.mfcc import frame_shift_of, write_mfcc_options
from kaldi_margin.data.normalization import as_typed, report_doubts, write_typed
from kaldi_margin.data.silence import cmvn_statistics
from kaldi_margin.data.sources import derived, open_data
from kaldi_margin.features.matrices import Matrices, ReadPass
from kaldi_margin.formats.tables import Script, archive_writer, matrix_bytes, write_archive
from kaldi_margin.jobs.runners import Workers

log = logging.getLogger(__name__)

_OPTIONS = "conf/mfcc.conf"


@checked
def prepare_data(
    source: Data,
    data: PathLike,
    *,
    mfcc_config: PathLike | None = None,
    normalize_text: bool = True,
    tiers: TierNames = None,
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
    cmd: Annotated[str | None, "CMD"] = None,
    executor: Executor | None = None,
) -> Path:
    """Make a Kaldi data directory with features and CMVN statistics.

    Audio becomes Kaldi's MFCCs. A source that has no audio keeps its stored features. It writes
    `feats.scp` and `cmvn.scp` with their archives, `utt2spk`, `spk2utt` and any `text`. The `.scp`
    files hold absolute paths.

    Parameters
    ----------
    source
        The utterances, such as a directory with `wav.scp`. See `data` in `kaldi_margin`.
    data
        The directory to write. It may be `source` itself, if that has a `wav.scp`.
    mfcc_config
        A file of options for Kaldi's `compute-mfcc-feats`. The default is Kaldi's defaults without
        energy or dither, at the first recording's sample rate. A directory that this function has
        made keeps the options that it records.
    normalize_text
        Whether the transcripts of a folder or a table lose their capitals and punctuation in
        `text`. The file `typed` keeps them, so that a lexicon's words can still be found.
    tiers, nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    max_skipped, cmd, executor
        See `kaldi_margin`.

    Returns
    -------
    pathlib.Path
        The directory `data`.

    Raises
    ------
    InputError
        If the source or an option cannot be used, too many utterances are skipped, or `data` holds
        another data set.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> data = km.prepare_data("corpus/test", "work/data", mfcc_config="conf/mfcc.conf")
    >>> km.info(data / "feats.scp")
    {'kind': 'matrices', 'dimension': 13, 'utterances': 12, 'frames': 1263}
    """
    data, dataset = Path(data), open_data(source, mfcc_config, prefer_audio=True, tiers=tiers)
    dataset = dataset if normalize_text else derived(dataset, as_typed(dataset))
    report_doubts(dataset)
    in_place = isinstance(source, str | os.PathLike) and Path(source).resolve() == data.resolve()
    if in_place and not (data / "wav.scp").exists():
        raise InputError(f"{data} has no wav.scp, so there is nothing to compute")
    if in_place:
        # The user's own list of speakers and file of options say what ours would.
        names = (*layout.FEATURES, *["spk2utt"] * _is_free(data / "spk2utt"))
        is_given = mfcc_config and Path(mfcc_config).resolve() == (data / _OPTIONS).resolve()
        names = layout.without(
            names, *[_OPTIONS] * bool(is_given and not _is_free(data / _OPTIONS))
        )
    else:
        check_apart(dataset, data)
        names = layout.DATA
    archive, cmvn_archive = (data.absolute() / name for name in ("feats.ark", "cmvn.ark"))
    keys, speakers = sorted(dataset.speakers), dataset.speakers
    places, lengths, statistics = {}, {}, dict[str, Array]()
    matrices, workers = Matrices.raw(dataset, keys), Workers(nj, cmd, executor, data)
    if workers.are_remote and not matrices.jobs_can_load:
        log.warning("Jobs cannot open %s by a path, so its features are made here", dataset.name)
        workers = Workers(workers.threads)
    with exclusive(data, names), scratch_directory(data) as scratch:
        with archive_writer(new := scratch / archive.name) as add:
            for key, features in matrices.findings("Features", ReadPass(), workers, max_skipped):
                sums = cmvn_statistics(features)
                if statistics and sums.shape != next(iter(statistics.values())).shape:
                    raise InputError(f"{dataset.name}: the features of {key} differ in dimension")
                statistics[speakers[key]] = sums + statistics.get(speakers[key], 0)
                places[key], lengths[key] = add(key, matrix_bytes(features)), len(features)
        if not is_same(new, archive):  # The old list would point into the new archive.
            remove(data / "feats.scp")
        install(new, archive)
        entries = (
            (name, matrix_bytes(statistics[name], double=True)) for name in sorted(statistics)
        )
        cmvn_places = write_archive(cmvn_archive, entries)
        write_lines(
            data / "cmvn.scp", (f"{s} {cmvn_archive}:{at}" for s, at in cmvn_places.items())
        )
        write_lines(data / "utt2num_frames", (f"{key} {n}" for key, n in lengths.items()))
        if _OPTIONS in names:
            write_mfcc_options(data / _OPTIONS, dataset.mfcc_options)
        if "spk2utt" in names:
            _write_spk2utt(data, {key: speakers[key] for key in (keys if in_place else places)})
        shift = frame_shift_of(dataset.mfcc_options, dataset.frame_shift)
        write_lines(data / "frame_shift", [f"{shift:.9g}"])
        others = ("plp", "fbank", "pitch", "online_pitch")
        remove(*(data / "conf" / f"{kind}.conf" for kind in others))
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
                remove(data / "text")
        write_lines(data / "feats.scp", (f"{key} {archive}:{at}" for key, at in places.items()))
    log.info("%s: %d utterances, %d frames", data, len(places), sum(lengths.values()))
    return data


def read_lengths(data: Path) -> dict[str, int]:
    """The frames of each utterance of a directory that `prepare_data` made."""
    return {key: int(line.text) for key, line in read_keyed(data / "utt2num_frames").items()}


def _is_free(path: Path) -> bool:
    return not path.exists() or ledger.is_ours(path)


def check_apart(source: object, data: Path) -> None:
    """Refuse to make a data directory of its own source, or of another data set's directory."""
    if isinstance(
        name := source.name if isinstance(source, DataSet) else source, str | os.PathLike
    ):
        origin, place = Path(os.path.realpath(name)), data.resolve()
        if origin == place or (origin in place.parents and has_sounds(place)):
            raise InputError(f"{data} holds the input, which would be overwritten or hidden")
    # An earlier release marked the lists that were only its copies.
    is_original = predates_ledgers(data) and not (data / ".copied_lists").exists()
    if is_original and (data / "wav.scp").exists():
        raise InputError(f"{data} holds another data set, whose lists would be overwritten")


def relocate(data: Path) -> None:
    """Let the lists of a directory that was moved name its archives again, for Kaldi's sake."""
    for path in filter(ledger.is_ours, (data / "feats.scp", data / "cmvn.scp")):
        script = Script(path)
        write_lines(path, ("{} {}:{}".format(k, *script.location(k)[:2]) for k in script.lines))


def _copy_audio_lists(source: object, data: Path, speakers: dict[str, str]) -> None:
    """Those of a Kaldi directory, for just these utterances, and with absolute paths."""
    name = source.name if isinstance(source, DataSet) else source
    lists: dict[str, dict[str, str]] = {}
    if isinstance(name, str | os.PathLike) and (Path(name) / "wav.scp").exists():
        audio = ListedRecordings(Path(name))
        sources, keys = audio.sources(), [key for key in speakers if key in audio.segments]
        recordings = {audio.segments[key].recording for key in keys} & sources.keys()
        wanted = {"segments": set(keys), "spk2gender": set(speakers.values())}
        for file in filter(Path.exists, (Path(name) / file for file in layout.AUDIO_LISTS)):
            lines = read_keyed(file).items()
            lists[file.name] = {
                k: line.text for k, line in lines if k in wanted.get(file.name, recordings)
            }
        for recording in recordings:
            place, offset, _ = sources[recording]
            if isinstance(place, Path):
                lists["wav.scp"][recording] = f"{place.absolute()}{f':{offset}' if offset else ''}"
    remove(*(data / name for name in layout.AUDIO_LISTS + layout.DURATIONS if name not in lists))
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
