"""Forced alignment."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_margin.base.errors import Skip
from kaldi_margin.base.files import exclusive, mirror
from kaldi_margin.base.skips import MAX_SKIPPED
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.data.ctm import TimedLabels, write_ctm
from kaldi_margin.data.manifests import make_supervisions
from kaldi_margin.data.pipeline import warn_of_missing_transforms, write_transforms
from kaldi_margin.data.utterances import map_utterances, split_by_speaker
from kaldi_margin.graphs.experiment import Experiment
from kaldi_margin.kaldi.tables import alignment_bytes, job_archives
from kaldi_margin.ml.aligner import Aligner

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
    """Align DATA's transcripts with the model of EXP, and write the alignment directory ALI."""
    ali, experiment = Path(ali), Experiment(data, lang, exp, transform_dir)
    warn_of_missing_transforms(experiment.path, transform_dir)
    features, transitions = experiment.features, experiment.model.transitions
    graph = experiment.transcript_compiler
    aligner = Aligner(
        graph, experiment.model, experiment.lang.optional_silence, beam, boost_silence
    )
    pronunciations, shift = experiment.lang.pronunciations, features.frame_shift

    def work(key: str) -> tuple[Array, TimedLabels, TimedLabels]:
        string = experiment.transcripts[key]
        tids = aligner(features(key), string)
        starts = transitions.phone_starts(tids)
        phones, times = transitions.phone[tids[starts]].tolist(), [*starts.tolist(), len(tids)]

        def timed(names: Sequence[str], spans: Sequence[tuple[int, int]]) -> TimedLabels:
            return [
                (name, round(times[a] * shift, 6), round((times[b] - times[a]) * shift, 6))
                for name, (a, b) in zip(names, spans, strict=True)
            ]

        spans = _word_spans(string.tolist(), phones, pronunciations)
        each = [(at, at + 1) for at in range(len(phones))]
        spelled = experiment.lang.words.spell(string.tolist())
        return tids, timed(spelled, spans), timed(experiment.lang.phones.spell(phones), each)

    jobs, words, phones = split_by_speaker(features.data.speakers, nj), {}, {}
    name, keys = features.data.name, [key for job in jobs for key in job]
    with exclusive(ali):
        with job_archives(ali, "ali.{}.gz", jobs) as add:
            for key, found in map_utterances("Aligning", work, keys, name, max_skipped, nj):
                tids, words[key], phones[key] = found
                add(key, alignment_bytes(tids))
        write_transforms(ali, features.data.speakers, features.pipeline.transforms, jobs)
        features.describe_in(ali)
        mirror(
            experiment.path, ali, ["tree", "final.mdl", "final.alimdl", "final.occs", "full.mat"]
        )
        mirror(experiment.lang.path, ali, ["phones.txt"])
        write_ctm(ali / "words.ctm", words)
        write_ctm(ali / "phones.ctm", phones)
    log.info("%s: aligned %d of %d utterances", ali, len(words), len(keys))
    return Alignment(words=words, phones=phones, _source=data)


def _word_spans(
    words: Sequence[int],
    phones: Sequence[int],
    pronunciations: Mapping[int, Sequence[tuple[int, ...]]],
) -> list[tuple[int, int]]:
    """The range of phones that spells each word. Word 0 is the silence between them."""
    came_from: dict[tuple[int, int], tuple[int, int]] = {}
    pending, goal = [(0, 0)], (len(words), len(phones))
    while pending and goal not in came_from:
        count, at = place = pending.pop()
        for word in (0, *words[count : count + 1]):
            for spelling in pronunciations.get(word, ()):
                reached = (count + (word != 0), at + len(spelling))
                if reached not in came_from and tuple(phones[at : reached[1]]) == spelling:
                    came_from[reached] = place
                    pending.append(reached)
    if goal not in came_from:
        raise Skip("phones that phones/align_lexicon.int cannot divide into its words")
    spans, place = [], goal
    while place != (0, 0):
        if (before := came_from[place])[0] < place[0]:
            spans.append((before[1], place[1]))
        place = before
    return spans[::-1]
