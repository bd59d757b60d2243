"""Transcribed speech as examples for a chain model, aligned by that model itself."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from kaldi_margin._util import ledger
from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.types import Array
from kaldi_margin.alignment.aligner import make_aligner
from kaldi_margin.alignment.excerpts import Excerpt, excerpts_of
from kaldi_margin.alignment.experiment import Experiment
from kaldi_margin.alignment.goodness import frame_gaps, measure_fit
from kaldi_margin.alignment.segmentation import Part, Segmenter
from kaldi_margin.data.cache import Cache, Example
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.sources import data_digest
from kaldi_margin.features.matrices import Matrices
from kaldi_margin.formats.lang import Strings
from kaldi_margin.formats.records import digest
from kaldi_margin.lang.chain_words import ChainWords, spoken
from kaldi_margin.lang.denominator import PhoneTrigram

log = logging.getLogger(__name__)

_LONG = 30.0  # seconds. A longer utterance is divided.
_BEAM = 30.0
_WORST = 0.03  # of the utterances are left out, since theirs are the likeliest to be wrong texts


class ChainExamples:
    """For data sets whose transcripts are in the model's words. `scratch` gets a lang directory."""

    def __init__(
        self, words: ChainWords, sets: Sequence[DataSet], scratch: Path, nj: int | None
    ) -> None:
        self.language, self.lang, self._nj = words.language, words.write_lang(scratch, sets), nj
        self._directory, self._transitions = self.language.directory, self.language.transitions

    def _experiment(self, data: DataSet) -> Experiment:
        experiment = Experiment(data, self.lang.path, self._directory, None)
        strings = {key: self.lang.word_ids(spoken(own)) for key, own in data.references.items()}
        skipped = {key: "no transcript" for key in data.speakers if not len(strings.get(key, ()))}
        experiment.transcripts = Strings(strings, skipped)
        return experiment

    def divided(self, data: DataSet) -> DataSet:
        """With each long utterance in parts, in which its text and its speech agree."""
        experiment, size = self._experiment(data), self._directory.model.subsampling
        shift, every = experiment.features.raw_frame_shift, Matrices.raw(data, list(data.speakers))
        lengths = dict(every.map("Reading", lambda _, frames: len(frames), self._nj, 1.0))
        if not (long := [key for key, frames in lengths.items() if frames * shift > _LONG]):
            return data
        segmenter = Segmenter(
            experiment.transcript_compiler, experiment.lang, self._directory.model
        )

        def divide(key: str, features: Array) -> list[Part]:
            found = segmenter.sentences(features, experiment.transcripts[key])
            return [p for p in found if p.words and 0 < len(p.frames) * size * shift <= 2 * _LONG]

        parts = dict(experiment.inputs.matrices(long).map("Dividing", divide, self._nj, 1.0))
        excerpts = {key: Excerpt(key, range(2**31)) for key in data.speakers if key not in parts}
        transcripts = {key: own for key, own in data.references.items() if key not in parts}
        for key, own in parts.items():
            words = spoken(data.transcripts[key])
            for frames, span in own:
                name = f"{key} at {frames.start * size * shift:.2f} s"
                excerpts[name] = Excerpt(key, range(size * frames.start, size * frames.stop))
                transcripts[name] = words[span.start : span.stop]
            if 2 * (count := sum(len(part.words) for part in own)) < len(words):
                found = f"only {count} of the {len(words)} words of {key} were found in its audio"
                log.warning("%s: %s", data.origins.get(key, data.name), found)
        if not excerpts:
            raise InputError(f"{data.name}: no words of the transcripts were found in the audio")
        return dataclasses.replace(excerpts_of(data, excerpts, shift), transcripts=transcripts)

    def sample(self, data: DataSet, most: int) -> DataSet:
        """Evenly, from the utterances whose words can all be spelled."""
        strings = {key: self.lang.word_ids(spoken(own)) for key, own in data.references.items()}
        if not (keys := [k for k, own in strings.items() if len(own) and self.lang.oov not in own]):
            raise InputError(
                f"{data.name}: every utterance has a word that cannot be spelled; write numbers "
                "out as they are spoken"
            )
        keys = keys[:: -(-len(keys) // most)]
        return dataclasses.replace(data, speakers={key: data.speakers[key] for key in keys})

    def aligned(self, data: DataSet, max_skipped: float) -> dict[str, Array]:
        """The alignments of all but the utterances that fit worst."""
        experiment, model = self._experiment(data), self._directory.model
        transitions = self._transitions
        aligner = make_aligner(experiment, transitions, model, _BEAM, 1.0)

        def align(key: str, features: Array) -> tuple[float, Array]:
            if self.lang.oov in (words := experiment.transcripts[key]):
                word = spoken(data.transcripts[key])[words.tolist().index(self.lang.oov)]
                raise Skip(f"a word that cannot be spelled: {word}; write it out as it is spoken")
            tids = aligner.best_path(loglikes := model.loglikes(features), words)
            gaps = frame_gaps(loglikes, tids, transitions)
            return measure_fit(gaps, np.array([0, len(tids)])).utterance, tids

        matrices = experiment.inputs.matrices(list(data.speakers))
        found = dict(matrices.map("Aligning", align, self._nj, max_skipped))
        worst = set(sorted(found, key=lambda key: found[key][0])[: int(_WORST * len(found))])
        return {key: tids for key, (_, tids) in found.items() if key not in worst}

    def maker(
        self, data: DataSet, alignments: Mapping[str, Array], trigram: PhoneTrigram
    ) -> Callable[..., Example]:
        """What makes an utterance's example. Its i-vectors ignore silence, as Vosk's do."""
        experiment = self._experiment(data)
        is_silence = np.isin(self._transitions.phone, self._directory.silence_phones)

        def make(key: str, _: object = None) -> Example:
            tids = alignments[key]
            silent = is_silence[tids] if self._directory.is_for_vosk else None
            words, cost = (
                experiment.transcripts[key],
                trigram.cost(self._transitions.phones_of(tids)),
            )
            return Example(key, experiment.features(key, silent), words, tids, cost, None)

        return make

    def cache(
        self, data: DataSet, directory: Path, max_skipped: float
    ) -> tuple[Cache, PhoneTrigram]:
        """The examples of training, and the trigram of their phones."""
        files = [*self._directory.files_by_place().values(), self.lang.path / "L.fst"]
        fingerprint = digest(data_digest(data), *(ledger.file_digest(file) for file in files))
        if cache := Cache.reuse(directory, fingerprint):
            alignments = {key: cache.load(at).alignment.copy() for at, key in enumerate(cache.keys)}
        else:
            alignments = dict(sorted(self.aligned(data, max_skipped).items()))
        strings = [*map(self._transitions.phones_of, alignments.values())]
        trigram = PhoneTrigram(strings, self._transitions)
        kept = dataclasses.replace(data, speakers={key: data.speakers[key] for key in alignments})
        make = self.maker(data, alignments, trigram)
        return cache or Cache.make(directory, fingerprint, kept, make, self._nj), trigram
