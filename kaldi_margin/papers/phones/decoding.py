"""The command that decodes a data set with a phone model."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.errors import MAX_SKIPPED, InputError, Skip, report_skips
from kaldi_margin._util.files import remove
from kaldi_margin._util.options import Count, Data, Fraction, checked
from kaldi_margin._util.spool import Spool
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.decoding.directory import write_transcripts
from kaldi_margin.decoding.scoring import ErrorRate, count_errors
from kaldi_margin.features.matrices import Matrices
from kaldi_margin.features.pipeline import Features, Pipeline, warn_of_missing_transforms
from kaldi_margin.formats.ctm import TimedLabels, write_ctm
from kaldi_margin.formats.tables import archive_writer, matrix_bytes
from kaldi_margin.papers.phones.decoder import (
    PhoneDecoder,
    PhoneDevSet,
    PhoneScoring,
    check_dev,
    open_dev,
)
from kaldi_margin.papers.phones.labels import Labels, Phone, read_phone_map, spool_labelled
from kaldi_margin.papers.phones.model import PhoneModel

# What training leaves in EXP, so that other data can be labelled and scored in the same way.
ALIGNER_FILE, PHONE_MAP_FILE, SCORING_MAP_FILE = "aligner.mdl", "phone_map.txt", "scoring_map.txt"


@dataclass(frozen=True, kw_only=True)
class PhoneDecoding:
    """What `decode_phones` returns. Printing it gives the frame and phone error rates.

    Attributes
    ----------
    hypotheses : mapping of str to sequence of str
        By utterance, the phones, without silence.
    errors : ErrorRate or None
        The phone errors, after the scoring map. None without reference labels.
    frame_error_rate : float or None
        The frames with a wrong phone, in percent. None without reference labels.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/mono_ali"
    >>> training = km.train_phones(*inputs, "work/hmm", num_iters=1, tune=False)
    >>> decoding = km.decode_phones("work/hmm", "data/train", "work/hmm/fit", ali="exp/mono_ali")
    >>> decoding.errors.sentences, decoding.frame_error_rate < 25
    (48, True)
    """

    hypotheses: Mapping[str, Sequence[str]]
    errors: ErrorRate | None
    frame_error_rate: float | None

    def __str__(self) -> str:
        if self.errors is None:
            return f"Decoded {len(self.hypotheses)} utterances. Give --ali for error rates."
        return f"%FER {self.frame_error_rate:.2f}\n{self.errors}".replace("%WER", "%PER")


@checked
def decode_phones(
    exp: PathLike,
    data: Data,
    out: PathLike,
    *,
    ali: PathLike | None = None,
    scoring_map: PathLike | None = None,
    transform_dir: PathLike | None = None,
    dev: Data = None,
    dev_ali: PathLike | None = None,
    dev_transform_dir: PathLike | None = None,
    duration_step: Count = 1,
    write_scores: bool = False,
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
) -> PhoneDecoding:
    """Recognize phones with a model from `train_phones`.

    It writes the phones without silence to `out/hyp.txt`, and all of them with their times to
    `out/phones.ctm`.

    Parameters
    ----------
    exp
        The directory that `train_phones` wrote, with `final.npz`.
    data
        The utterances. See `kaldi_margin`.
    out
        The directory to write.
    ali
        Reference labels, in any form that `train_phones` takes. By default, nothing is scored.
    scoring_map
        A file of lines "label class", applied before scoring. The default is the map of training.
    transform_dir
        The directory with the speakers' fMLLR transforms, if the model was trained with such. They
        are never estimated here.
    dev, dev_ali
        See `train_phones`.
    duration_step
        SMM only: of the durations above 8 frames, the search tries one in this many.
    write_scores
        HMM only: also write `out/scores.ark`, with each state's score at each frame.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    dev_transform_dir
        See `train_phones`.
    max_skipped
        See `kaldi_margin`.

    Returns
    -------
    PhoneDecoding
        The phones and, with `ali`, their errors.

    Raises
    ------
    InputError
        If an input is missing, damaged or does not fit the model, too many utterances are skipped,
        or an SMM is asked to write scores.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/mono_ali"
    >>> training = km.train_phones(*inputs, "work/hmm", num_iters=1, tune=False)
    >>> print(km.decode_phones("work/hmm", "data/test", "work/hmm/decode"))
    Decoded 12 utterances. Give --ali for error rates.
    """
    exp, out = Path(exp), Path(out)
    check_dev(dev, dev_ali)
    model = PhoneModel.read(exp / "final.npz")
    if write_scores and model.kind != "hmm":
        raise InputError(f"--write-scores: {exp} holds an SMM, which scores segments, not frames")
    warn_of_missing_transforms(exp, transform_dir)
    features = Features(data, Pipeline.read(exp, transform_dir), model.dim)
    shift = features.frame_shift
    scoring = PhoneScoring(read_phone_map(scoring_map or exp / SCORING_MAP_FILE), model.silence)

    def labels_of(source: PathLike, data: Features) -> Labels:
        names = exp / "phones.txt", read_phone_map(exp / PHONE_MAP_FILE), model.silence[0]
        return Labels(source, exp / ALIGNER_FILE, *names, data)

    labels = None if ali is None else labels_of(ali, features)
    if dev_ali is not None:
        frames_of_dev, spool = (
            open_dev(dev, Path(dev_ali), dev_transform_dir, exp, model.dim),
            Spool(),
        )
        found = spool_labelled(
            frames_of_dev, labels_of(dev_ali, frames_of_dev), spool, max_skipped, nj
        )
        dev_set = PhoneDevSet(spool, found, scoring, True, duration_step, None, nj)
        model = model.reweighted(*dev_set.tune_fully(model, "dev"))
    decoder = PhoneDecoder(model, duration_step)

    def work(key: str, matrix: Array) -> tuple[list[Phone], list[Phone] | None, bytes]:
        emissions = decoder.emissions(matrix)
        scores = matrix_bytes(emissions[:, 0, 0]) if write_scores else b""
        try:
            return decoder(emissions), labels(key, len(emissions)) if labels else None, scores
        except Skip as skip:
            unlabelled[key] = str(skip)
            return decoder(emissions), None, scores

    unlabelled: dict[str, str] = {}
    timed: dict[str, TimedLabels] = {}
    hypotheses, references, classes, frames = {}, {}, {}, np.zeros(2, np.int64)
    with exclusive(out, layout.PHONE_DECODING):
        with (
            archive_writer(out / "scores.ark") if write_scores else contextlib.nullcontext() as add
        ):
            for key, result in Matrices.of(features).map("Decoding", work, nj, max_skipped):
                phones, reference, scores = result
                hypotheses[key] = [
                    phone.name for phone in phones if phone.name not in model.silence
                ]
                starts = np.cumsum([0, *(phone.length for phone in phones)]).tolist()
                timed[key] = [
                    (p.name, at * shift, p.length * shift)
                    for p, at in zip(phones, starts, strict=False)
                ]
                if reference:
                    references[key], classes[key] = map(scoring.string, (reference, phones))
                    frames += scoring.frame_errors(reference, phones)
                if add:
                    add(key, scores)
        if not write_scores:
            remove(out / "scores.ark")
        write_ctm(out / "phones.ctm", timed)
        write_transcripts(out / "hyp.txt", hypotheses)
    if labels is None:
        return PhoneDecoding(hypotheses=hypotheses, errors=None, frame_error_rate=None)
    unscored = {key: unlabelled[key] for key in hypotheses if key in unlabelled}
    report_skips(unscored, len(hypotheses), ali, max_skipped)
    errors, rate = count_errors(references, classes), float(100 * frames[0] / frames[1])
    return PhoneDecoding(hypotheses=hypotheses, errors=errors, frame_error_rate=rate)
