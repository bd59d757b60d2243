"""Teaching a recognizer where a user puts the boundaries of phones."""

from pathlib import Path

from kaldi_margin._util.errors import MAX_SKIPPED
from kaldi_margin._util.files import write_bytes
from kaldi_margin._util.options import Count, Data, Fraction, TierNames, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.alignment.corrections import read_corrections
from kaldi_margin.alignment.excerpts import spooled
from kaldi_margin.data.mfcc import mfcc_config_of
from kaldi_margin.data.sources import open_data
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.tables import matrix_bytes
from kaldi_margin.models.directory import FINAL_MDL, OFFSETS, ModelDirectory
from kaldi_margin.recognizer.archive import opened_aligner
from kaldi_margin.recognizer.directory import BOUNDARIES, copy_recognizer, copying_to
from kaldi_margin.training.boundaries import fit_offsets, train_boundaries
from kaldi_margin.training.ml.monophones import pool_monophones


@checked
def learn_boundaries(
    exp: PathLike,
    data: Data,
    textgrids: PathLike,
    out: PathLike,
    *,
    lexicon: PathLike | None = None,
    tiers: TierNames = None,
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
) -> Path:
    """Copy a recognizer, and train it to put boundaries where corrected TextGrids have them.

    Only the boundaries of `align_audio` change. The words that it recognizes stay the same.

    Parameters
    ----------
    exp
        A directory that `run` or `update` has finished, or a file from `export`. Or an acoustic
        model of the Montreal Forced Aligner (MFA).
    data
        The recordings, as for `align_audio`. Those that have no corrected TextGrid are not used.
    textgrids
        A folder of TextGrids or ELAN files that are named as their recordings. Each needs a tier
        "phones", or "SPEAKER - phones", with the recognizer's phones. All its boundaries are taken
        to be right.
    out
        The directory to write.
    lexicon
        The dictionary of an MFA model. `out` then holds both.
    tiers, nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    max_skipped
        See `kaldi_margin`.

    Returns
    -------
    pathlib.Path
        The directory `out`, which `align_audio` takes in place of `exp`.

    Raises
    ------
    InputError
        If `exp` is not finished, no TextGrid belongs to a recording, or many labels are not the
        recognizer's phones.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> results = km.run(
    ...     "work/run", train="corpus/train", test="corpus/test", totgauss=100, num_iters=1
    ... )
    >>> alignment = km.align_audio("work/run", "corpus/test", "work/corrected")
    >>> print(km.learn_boundaries("work/run", "corpus/test", "work/corrected", "work/taught"))
    work/taught
    """
    out = Path(out)
    with opened_aligner(exp, lexicon) as (recognizer, home), copying_to(out, Path(exp)) as scratch:
        lang, place = Lang(home / recognizer.lang), home / BOUNDARIES
        if not place.is_dir():
            pool_monophones(
                ModelDirectory(home / recognizer.aligner), lang, place := scratch / "seed"
            )
        model = ModelDirectory(place)
        dataset = open_data(data, mfcc_config_of(place), tiers=tiers)
        features = model.features(spooled(dataset, out))
        corrections = read_corrections(Path(textgrids), features, lang)
        trained = train_boundaries(model, features, corrections, lang, scratch, max_skipped, nj)
        offsets = fit_offsets(ModelDirectory.of_model(trained), features, corrections, lang)
        write_bytes(scratch / OFFSETS, matrix_bytes(offsets))
        files = {file.name: file for file in (*model.parts(), scratch / OFFSETS)}
        changes = {Path(BOUNDARIES, n): own for n, own in (files | {FINAL_MDL: trained}).items()}
        copy_recognizer(recognizer, home, out, changes)
    return out
