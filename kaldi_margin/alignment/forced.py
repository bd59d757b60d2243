"""Forced alignment."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_margin.alignment.aligner import Aligner
from kaldi_margin.base.files import exclusive, mirror
from kaldi_margin.base.skips import MAX_SKIPPED
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.data.ctm import TimedLabels, write_ctm
from kaldi_margin.data.manifests import make_supervisions
from kaldi_margin.data.pipeline import write_transforms
from kaldi_margin.data.times import timed_labels
from kaldi_margin.data.utterances import map_utterances, split_by_speaker
from kaldi_margin.graphs.experiment import Experiment
from kaldi_margin.kaldi.tables import alignment_bytes, job_archives, remove_jobs
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.models.posterior import Posterior
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.transforms.adaptation import Recognizer, adapt, is_speaker_adapted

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

    Examples
    --------
    >>> import kaldi_margin as km
    >>> alignment = km.align("data/test", "data/lang", "exp/mono", "work/ali_test")
    >>> [phone for phone, start, duration in alignment.phones["m2-0"]]
    ['SIL', 'T', 'UW', 'SIL']
    """

    words: Mapping[str, TimedLabels]
    phones: Mapping[str, TimedLabels]
    _source: object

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


def align(
    data: object,
    lang: PathLike,
    exp: PathLike,
    ali: PathLike,
    *,
    beam: float = 40.0,
    boost_silence: float = 1.0,
    transform_dir: PathLike | None = None,
    max_skipped: float = MAX_SKIPPED,
    nj: int | None = None,
) -> Alignment:
    """Find when each word and phone of the transcripts is said.

    It writes Kaldi's `ali/ali.N.gz`, with a copy of the model and tree, and the times in
    `ali/words.ctm` and `ali/phones.ctm`.

    Parameters
    ----------
    data : data source
        The utterances, with transcripts. See `kaldi_margin`.
    lang : path
        The lang directory.
    exp : path
        The directory of the model, with `final.mdl` and `tree`.
    ali : path
        The directory to write.
    beam : float, default=40.0
        The search drops paths that score this far below the best, at an acoustic scale of 0.1.
    boost_silence : float, default=1.0
        A factor on the likelihoods of the silence between words.
    transform_dir : path or None, default=None
        The directory with the speakers' fMLLR transforms, `trans.N`. With None, a speaker-adapted
        model estimates them. Either way they are written to `ali`.
    max_skipped, nj
        The share of utterances that may be unusable, and the threads. See `kaldi_margin`.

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
    ali, experiment = Path(ali), Experiment(data, lang, exp, transform_dir)
    features, transitions, compiler = (
        experiment.features,
        experiment.model.transitions,
        experiment.transcript_compiler,
    )
    aligner = Aligner(
        compiler, experiment.model, experiment.lang.optional_silence, beam, boost_silence
    )
    features.check_fit(Scorer(experiment.model.gmms))
    _ = experiment.lang.pronunciations  # Read here, not by each thread.
    if not transform_dir and is_speaker_adapted(experiment.path):
        adapt_by_aligning(experiment, beam, boost_silence, nj)

    def work(key: str) -> tuple[Array, TimedLabels, TimedLabels]:
        string = experiment.transcripts[key]
        tids = aligner(features(key), string)
        return tids, *timed_labels(
            tids, string.tolist(), transitions, experiment.lang, features.frame_shift
        )

    jobs, words, phones = split_by_speaker(features.data.speakers, nj), {}, {}
    name, keys = features.data.name, [key for job in jobs for key in job]
    with exclusive(ali):
        with job_archives(ali, "ali.{}.gz", jobs) as add:
            for key, found in map_utterances("Aligning", work, keys, name, max_skipped, nj):
                tids, words[key], phones[key] = found
                add(key, alignment_bytes(tids))
        write_transforms(ali, features.data.speakers, features.pipeline.transforms, jobs)
        remove_jobs(ali, "fsts.{}.gz", first=1)
        features.describe_in(ali)
        mirror(
            experiment.path, ali, ["tree", "final.mdl", "final.alimdl", "final.occs", "full.mat"]
        )
        mirror(experiment.lang.path, ali, ["phones.txt"])
        write_ctm(ali / "words.ctm", words)
        write_ctm(ali / "phones.ctm", phones)
    log.info("%s: aligned %d of %d utterances", ali, len(words), len(keys))
    return Alignment(words=words, phones=phones, _source=data)


def adapt_by_aligning(
    experiment: Experiment, beam: float, boost_silence: float, nj: int | None
) -> None:
    """Give the experiment's features their speakers' transforms, from the transcripts."""
    compiler, lang, strings = (
        experiment.transcript_compiler,
        experiment.lang,
        experiment.transcripts,
    )

    def recognizer(model: GmmHmm) -> Recognizer:
        aligner = Aligner(compiler, model, lang.optional_silence, beam, boost_silence)
        return lambda key, features: Posterior.of_alignment(aligner(features, strings[key]))

    features, model = experiment.features, experiment.model
    adapt(features, model, recognizer, silence=lang.silence, silence_weight=0.0, rounds=1, nj=nj)
