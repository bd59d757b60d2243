"""Teaching a recognizer where a user puts the boundaries of phones."""

from pathlib import Path

from kaldi_margin._util.errors import MAX_SKIPPED, InputError
from kaldi_margin._util.options import Count, Data, Fraction, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.alignment.corrections import read_corrections
from kaldi_margin.alignment.excerpts import spooled
from kaldi_margin.data.mfcc import mfcc_config_of
from kaldi_margin.data.sources import open_data
from kaldi_margin.formats.lang import Lang
from kaldi_margin.models.directory import FINAL_MDL, ModelDirectory
from kaldi_margin.recognizer.archive import opened_recognizer
from kaldi_margin.recognizer.directory import BOUNDARIES, copy_recognizer, copying_to
from kaldi_margin.training.boundaries import train_boundaries


@checked
def learn_boundaries(
    exp: PathLike,
    data: Data,
    textgrids: PathLike,
    out: PathLike,
    *,
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
) -> Path:
    """Copy a recognizer, and train it to put boundaries where corrected TextGrids have them.

    Only the boundaries of `align_audio` change. The words that it recognizes stay the same.

    Parameters
    ----------
    exp
        A directory that `run` or `update` has finished, or a file from `export`.
    data
        The recordings, as for `align_audio`. Those that have no corrected TextGrid are not used.
    textgrids
        A folder of TextGrids that are named as their recordings. Each needs a tier "phones", or
        "SPEAKER - phones", with the recognizer's phones. All its boundaries are taken to be right.
    out
        The directory to write.
    nj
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
        If `exp` is not finished or is from release 0.1, no TextGrid belongs to a recording, or many
        labels are not the recognizer's phones.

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
    with opened_recognizer(exp) as (recognizer, home), copying_to(out, Path(exp)) as scratch:
        if not (home / BOUNDARIES).is_dir():
            raise InputError(
                f"{exp} is from an earlier release, and has no model of boundaries; repeat the "
                "`run` that made it"
            )
        model, lang = ModelDirectory(home / BOUNDARIES), Lang(home / recognizer.lang)
        features = model.features(spooled(open_data(data, mfcc_config_of(model.path)), out))
        corrections = read_corrections(Path(textgrids), features, lang)
        trained = train_boundaries(model, features, corrections, lang, scratch, max_skipped, nj)
        copy_recognizer(recognizer, home, out, {Path(BOUNDARIES, FINAL_MDL): trained})
    return out
