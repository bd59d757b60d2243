"""Forced alignment."""

import itertools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.directories import check_directory, exclusive
from kaldi_margin._util.errors import MAX_SKIPPED
from kaldi_margin._util.files import mirror
from kaldi_margin._util.options import Beam, Count, Data, Factor, Fraction, checked
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.alignment.aligner import Aligner, adapt_by_aligning, make_aligner
from kaldi_margin.alignment.excerpts import spooled
from kaldi_margin.alignment.experiment import Experiment, check_length
from kaldi_margin.alignment.goodness import (
    Fit,
    find_doubtful,
    frame_gaps,
    measure_fit,
    warn_of_doubtful,
    write_fits,
)
from kaldi_margin.alignment.passages import ALIGNED, Passage, PassageAligner, overall_fit
from kaldi_margin.alignment.review import write_passages
from kaldi_margin.alignment.timelines import check_tier_files
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.manifests import make_supervisions
from kaldi_margin.data.normalization import (
    own_spellings,
    spelled_for,
)
from kaldi_margin.data.times import timed_labels
from kaldi_margin.data.utterances import split_by_speaker
from kaldi_margin.features.matrices import Matrices, MatrixPass
from kaldi_margin.features.pipeline import warn_of_missing_transforms, write_transforms
from kaldi_margin.formats.ctm import TimedLabels, write_ctm
from kaldi_margin.formats.lang import SENTENCE_MARKS, Lang
from kaldi_margin.formats.tables import alignment_bytes, job_archives, remove_jobs
from kaldi_margin.formats.tiers import Interval
from kaldi_margin.jobs.runners import Workers

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Alignment:
    """What `align` returns: the times of words and phones.

    Attributes
    ----------
    words : mapping of str to sequence of (str, float, float)
        By utterance: each word with its start and duration, in seconds from the start of the
        utterance.
    phones : mapping of str to sequence of (str, float, float)
        The same for phones, silence included.
    fit : mapping of str to (float, sequence of float)
        By utterance: how well it fits its transcript, and how well each word does, from 0 to 1.
    notes : mapping of str to sequence of (str, float, float)
        From `align_audio`, by utterance: where there is speech that the transcript lacks, and where
        words were not said. Those words are named here, and are not among `words`.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> alignment = km.align("data/test", "data/lang", "exp/mono", "work/ali_test")
    >>> [phone for phone, start, duration in alignment.phones["m2-0"]]
    ['SIL', 'T', 'UW', 'SIL']
    """

    words: Mapping[str, TimedLabels]
    phones: Mapping[str, TimedLabels]
    fit: Mapping[str, Fit] = field(default_factory=dict)
    notes: Mapping[str, TimedLabels] = field(default_factory=dict)
    _source: object

    @property
    def doubtful(self) -> list[str]:
        """The utterances whose transcripts may be wrong, with the worst first."""
        return find_doubtful(self.fit) if self.fit else []

    def supervisions(self) -> Any:
        """The alignments as lhotse supervisions, if the data came from lhotse.

        Returns
        -------
        lhotse.SupervisionSet
            A supervision for each aligned utterance. Its `alignment` has "word" and "phone", timed
            from the start of the recording.

        Raises
        ------
        Error
            If lhotse is not installed, or the data did not come from it.

        Examples
        --------
        >>> import kaldi_margin as km
        >>> from lhotse import CutSet, Recording, SupervisionSegment
        >>> cut = Recording.from_file("corpus/audio/m2-0.flac").to_cut()
        >>> cut.supervisions = [SupervisionSegment("u", "m2-0", 0, cut.duration, text="TWO")]
        >>> alignment = km.align(CutSet([cut]), "data/lang", "exp/mono", "work/ali_cuts")
        >>> [item.symbol for item in alignment.supervisions()["u"].alignment["word"]]
        ['TWO']
        """
        texts = {key: [word for word, _, _ in words] for key, words in self.words.items()}
        return make_supervisions(self._source, texts, {"word": self.words, "phone": self.phones})


@checked
def align(
    data: Data,
    lang: PathLike,
    exp: PathLike,
    ali: PathLike,
    *,
    beam: Beam = 40.0,
    boost_silence: Factor = 1.0,
    transform_dir: PathLike | None = None,
    loglikes: Annotated[PathLike | None, "RSPECIFIER"] = None,
    textgrids: PathLike | None = None,
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
    cmd: Annotated[str | None, "CMD"] = None,
    executor: Executor | None = None,
) -> Alignment:
    """Find when each word and phone of the transcripts is said.

    It writes Kaldi's `ali/ali.N.gz`, with a copy of the model and tree, and the times in
    `ali/words.ctm` and `ali/phones.ctm`. `ali/fit.txt` says how well each transcript fits.

    Parameters
    ----------
    data
        The utterances, with transcripts. See `kaldi_margin`.
    lang
        The lang directory.
    exp
        The directory of the model, with `final.mdl` and `tree`.
    ali
        The directory to write.
    beam
        The search drops paths that score this far below the best, at an acoustic scale of 0.1.
    boost_silence
        A factor on the likelihoods of the silence between words.
    transform_dir
        The directory with the speakers' fMLLR transforms, `trans.N`. By default, a speaker-adapted
        model estimates them. Either way they are written to `ali`.
    loglikes
        Scores to use in place of the model's, as for `decode`. They must span the frames of `data`.
    textgrids
        A directory that also gets what `align_audio` writes, such as a TextGrid for each recording.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    max_skipped, cmd, executor
        See `kaldi_margin`.

    Returns
    -------
    Alignment
        The times of the words and phones.

    Raises
    ------
    InputError
        If an input is missing, damaged or does not fit the others, or too many utterances cannot be
        aligned.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> alignment = km.align("data/test", "data/lang", "exp/mono", "work/ali_test")
    >>> for word, start, duration in alignment.words["m2-2"]:
    ...     print(f"{word} {start:.2f} {duration:.2f}")
    FOUR 0.13 0.20
    THREE 0.33 0.22
    ZERO 0.55 0.48
    """
    experiment = Experiment(data, lang, exp, transform_dir, loglikes)
    check_directory(Path(ali), _names(experiment, Path(ali)))
    workers, dataset = Workers(nj, cmd, executor, Path(ali)), experiment.inputs.data
    if textgrids:
        check_directory(Path(textgrids), layout.PASSAGES)
        check_tier_files(Path(textgrids), dataset)
    if textgrids and not loglikes:  # First, since this succeeds where a forced path may not.
        aligner = PassageAligner(
            experiment=Experiment(spooled(dataset), lang, exp, transform_dir),
            beam=beam,
            boost_silence=boost_silence,
            threads=workers.threads,
            max_skipped=max_skipped,
        )
        write_passages(Path(textgrids), dataset, experiment.lang, aligner.align())
    found = write_alignment(experiment, workers, max_skipped, beam, boost_silence)
    write_fits(Path(ali), found.fit, found.words)
    if not textgrids:
        warn_of_doubtful(Path(ali), found.fit, dataset.name)
    elif loglikes:  # An archive can be read only once.
        labels = own_spellings(dataset, experiment.lang)
        passages = [_as_passage(found, key, labels[key]) for key in found.words]
        write_passages(Path(textgrids), dataset, experiment.lang, passages)
    log.info("%s: aligned %d of %d utterances", ali, len(found.words), len(dataset.speakers))
    return found


def _as_passage(found: Alignment, key: str, labels: Sequence[str]) -> Passage:
    words, phones = (
        [(label, start, start + duration) for label, start, duration in timed]
        for timed in (_relabelled(found.words[key], labels), found.phones[key])
    )
    return Passage(key, ALIGNED, 0.0, phones[-1][2], words, phones, found.fit[key])


def alignment_of(passages: Sequence[Passage], source: object) -> Alignment:
    """What a caller gets of passages, whose data came from `source`."""
    groups = {key: list(own) for key, own in itertools.groupby(passages, lambda p: p.key)}

    def timed(intervals: Callable[[Passage], Sequence[Interval]]) -> dict[str, TimedLabels]:
        return {
            key: [(label, a, round(b - a, 6)) for p in own for label, a, b in intervals(p)]
            for key, own in groups.items()
        }

    return Alignment(
        words=timed(lambda passage: passage.words if passage.kind == ALIGNED else ()),
        phones=timed(lambda passage: passage.phones),
        fit={key: overall_fit(own) for key, own in groups.items()},
        notes=timed(lambda passage: passage.notes),
        _source=source,
    )


def _names(experiment: Experiment, ali: Path) -> layout.Names:
    """The model is copied to `ali`, so a run of training may lie there only if it is that one's."""
    return layout.ALIGNMENT + ("run.json",) * (ali.resolve() == experiment.path.resolve())


def write_alignment(
    experiment: Experiment,
    workers: Workers,
    max_skipped: float,
    beam: float = 40.0,
    boost_silence: float = 1.0,
    *,
    measures_fit: bool = True,
) -> Alignment:
    """Align, and make `workers.directory` an alignment directory."""
    ali, loglikes = workers.directory, experiment.loglikes
    directory = experiment.directory
    inputs, features = experiment.inputs, experiment.features
    work = _AlignPass(
        aligner=make_aligner(experiment, directory.transitions, inputs.model, beam, boost_silence),
        lang=experiment.lang,
        measures_fit=measures_fit,
        frame_shift=features.frame_shift,
        lengths=_count_frames(inputs.data, features.pipeline.subsampling, workers)
        if loglikes
        else {},
    )
    inputs.check_fit()
    if loglikes:  # Training on these alignments would need the transforms.
        warn_of_missing_transforms(directory.path, experiment.transform_dir)
    _ = experiment.lang.pronunciations  # Read here, not by each thread.
    jobs, phones, fits = split_by_speaker(inputs.data.speakers, workers.nj), {}, dict[str, Fit]()
    words: dict[str, TimedLabels] = {}
    keys = [key for job in jobs for key in job]
    with exclusive(ali, _names(experiment, ali)):
        if inputs.lacks_transforms:
            adapt_by_aligning(experiment, workers, beam, boost_silence)
        matrices, transcripts = inputs.matrices(keys), experiment.transcripts
        with job_archives(ali, "ali.{}.gz", jobs) as add:
            for key, found in matrices.findings(
                "Aligning", work, workers, max_skipped, transcripts
            ):
                tids, words[key], phones[key], fit = found
                fits |= {key: Fit(*fit)} if fit else {}
                add(key, alignment_bytes(tids))
        write_transforms(ali, inputs.data.speakers, features.pipeline.transforms, jobs)
        remove_jobs(ali, "fsts.{}.gz", first=1)
        features.describe_in(ali)
        directory.copy_to(ali)
        mirror(experiment.lang.path, ali, ["phones.txt"])
        # An unknown word is aligned as the OOV word, but keeps its own name.
        said = spelled_for(inputs.data, experiment.lang.words.ids, experiment.lang.path).transcripts
        words = {key: _relabelled(own, said[key]) for key, own in words.items()}
        write_ctm(ali / "words.ctm", words)
        write_ctm(ali / "phones.ctm", phones)
    return Alignment(words=words, phones=phones, fit=fits, _source=experiment.source)


def _relabelled(timed: TimedLabels, words: Sequence[str]) -> TimedLabels:
    spoken = [word for word in words if word not in SENTENCE_MARKS]
    return [(word, at, span) for word, (_, at, span) in zip(spoken, timed, strict=True)]


@dataclass(frozen=True, eq=False, kw_only=True)
class _AlignPass(MatrixPass):
    """A finding is the transition-ids, the timed words and phones, and the fit."""

    aligner: Aligner
    lang: Lang
    measures_fit: bool
    frame_shift: float  # seconds
    lengths: Mapping[str, int]  # the rows that each utterance's matrix must have, where known

    def process(
        self, key: str, matrix: Array, words: Array | None, sums: None
    ) -> tuple[Array, TimedLabels, TimedLabels, Fit | None]:
        assert words is not None
        check_length("scores", len(matrix), self.lengths.get(key, len(matrix)))
        loglikes, transitions = self.aligner.model.loglikes(matrix), self.aligner.transitions
        tids = self.aligner.best_path(loglikes, words)
        said, phones = timed_labels(tids, words.tolist(), transitions, self.lang, self.frame_shift)
        if not self.measures_fit:
            return tids, said, phones, None
        frames = np.array([(start, start + span) for _, start, span in said]) / self.frame_shift
        fit = measure_fit(frame_gaps(loglikes, tids, transitions), np.rint(frames).astype(int))
        return tids, said, phones, fit


def _count_frames(data: DataSet, subsampling: int, workers: Workers) -> dict[str, int]:
    """The rows of scores that each utterance should have. With others, its times would be wrong."""
    matrices = Matrices.raw(data, list(data.speakers))
    lengths = matrices.map("Reading", lambda _, features: len(features), workers.threads, 1.0)
    return {key: math.ceil(length / subsampling) for key, length in lengths}
