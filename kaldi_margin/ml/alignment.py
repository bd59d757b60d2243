"""Forced alignment."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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
from kaldi_margin.ml.aligner import Aligner
from kaldi_margin.models.gmm import AcousticModel
from kaldi_margin.models.posterior import Posterior
from kaldi_margin.transforms.adaptation import Recognizer, adapt, is_speaker_adapted

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Alignment:
    words: Mapping[str, TimedLabels]
    """By utterance: (word, start, duration), in seconds from the start of the utterance."""
    phones: Mapping[str, TimedLabels]
    _source: object

    def supervisions(self) -> Any:
        """A lhotse `SupervisionSet` with these alignments, if the data came from lhotse."""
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
    """Align DATA's transcripts with the model of EXP, and write the alignment directory ALI.

    A speaker-adapted model without `transform_dir` estimates its transforms, and writes them too.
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
    features.check_fit(experiment.model.gmms)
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

    def recognizer(model: AcousticModel) -> Recognizer:
        aligner = Aligner(compiler, model, lang.optional_silence, beam, boost_silence)
        return lambda key, features: Posterior.of_alignment(aligner(features, strings[key]))

    features, model = experiment.features, experiment.model
    adapt(features, model, recognizer, silence=lang.silence, silence_weight=0.0, rounds=1, nj=nj)
