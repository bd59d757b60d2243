"""Aligning for people to read: at any length, despite faults in the text, and finely timed.

Each utterance is first divided into parts. Those that have both text and speech are then aligned
as utterances of their own.
"""

import contextlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.parallel import progress, thread_map
from kaldi_margin._util.types import Array
from kaldi_margin.alignment.aligner import adapt_by_aligning, make_aligner
from kaldi_margin.alignment.boundaries import (
    StateString,
    place_boundaries,
    place_words,
    spectral_change,
    with_gaps,
    with_offsets,
)
from kaldi_margin.alignment.excerpts import Excerpt, excerpts_of, name_voices
from kaldi_margin.alignment.experiment import Experiment
from kaldi_margin.alignment.gaps import FOR_BOUNDARIES, FOR_WORDS
from kaldi_margin.alignment.goodness import Fit, frame_gaps, measure_fit
from kaldi_margin.alignment.listeners import Listener
from kaldi_margin.alignment.segmentation import Part, Segmenter
from kaldi_margin.data.normalization import own_spellings
from kaldi_margin.data.times import word_spans
from kaldi_margin.features.pipeline import raw_features
from kaldi_margin.formats.lang import NOISE_WORD, Lang, Strings
from kaldi_margin.formats.stream import open_stream
from kaldi_margin.formats.tables import read_matrix
from kaldi_margin.formats.tiers import Interval
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.lang.transcripts import PhoneLoop
from kaldi_margin.models.directory import OFFSETS, ModelDirectory, ModelInputs
from kaldi_margin.search.loglikes import Loglikes

ALIGNED, UNTRANSCRIBED, UNSAID = "aligned", "not in the transcript", "not said"

SPOKEN_NOISE = "spn"  # The phone of such a word, as Kaldi's and other aligners' users know it.

_FIRST_PASS = 0.25  # of the beam. A few wrong paths hardly change a speaker's transform.
_WHOLE = Part(range(2**31), range(2**31))  # of an utterance that is not divided


class Passage(NamedTuple):
    """A stretch of an utterance. Its times are in seconds from the utterance's start."""

    key: str
    kind: str  # ALIGNED, UNTRANSCRIBED or UNSAID
    start: float
    end: float
    words: Sequence[Interval] = ()  # If they were not said, they take no time.
    phones: Sequence[Interval] = ()  # with the pauses
    fit: Fit = Fit(0.0, ())

    @property
    def text(self) -> str:
        return " ".join(word for word, _, _ in self.words)

    @property
    def notes(self) -> list[Interval]:
        """One that says how text and speech disagree here, if they do."""
        label = f"{self.kind}: {self.text}" if self.words else self.kind
        return [] if self.kind == ALIGNED else [(label, self.start, self.end)]


def overall_fit(passages: Sequence[Passage]) -> Fit:
    """That of an utterance. Whatever is missing on either side counts as not fitting at all."""
    words = [fit for passage in passages for fit in passage.fit.words]
    seconds = sum(passage.end - passage.start for passage in passages)
    fitting = sum((passage.end - passage.start) * passage.fit.utterance for passage in passages)
    said = len(words) / sum(len(passage.words) for passage in passages) if words else 0.0
    return Fit(round(said * fitting / seconds, 3) if seconds else 0.0, words)


def spans_around(
    loops: Array, words: Sequence[int], phones: Sequence[int], lang: Lang
) -> list[tuple[int, int]]:
    """Each word's range of phones, given those of the OOV words, [loops, 2], if they had loops."""
    places = [at for at, word in enumerate(words) if word == lang.oov][: len(loops)]
    spans, word, phone = list[tuple[int, int]](), 0, 0
    for place, (start, end) in zip(
        [*places, len(words)], [*loops.tolist(), (len(phones), 0)], strict=True
    ):
        between = word_spans(words[word:place], phones[phone:start], lang) if place > word else []
        spans += [*((phone + a, phone + b) for a, b in between), (start, end)]
        word, phone = place + 1, end
    return spans[:-1]


def outside(loops: Array, size: int) -> Array:
    """Those of `size` boundaries between phones that do not lie within a loop."""
    inner = [at for start, end in loops.tolist() for at in range(start + 1, end)]
    return np.setdiff1d(np.arange(size), inner)


def shared_out(boundaries: Array, labels: Sequence[str | None]) -> Array:
    """Such words that touch divide their time by their lengths, since no sound tells them apart.

    `labels` has an entry for each phone: the word if it has no pronunciation, and else None.
    """
    boundaries, at = boundaries.astype(float), 0
    for is_loop, group in itertools.groupby(labels, lambda label: label is not None):
        run = [label or "" for label in group]
        if is_loop:  # A mark such as [laughs] may take next to no time.
            ends = np.cumsum([0.5 if NOISE_WORD.fullmatch(word) else len(word) for word in run])
            start, end = boundaries[at], boundaries[at + len(run)]
            boundaries[at + 1 : at + len(run)] = start + (end - start) * ends[:-1] / ends[-1]
        at += len(run)
    return boundaries


class _Timing(NamedTuple):
    """The alignment of one part."""

    phones: list[int]  # 0 stands for a whole word that has no pronunciation
    boundaries: Array  # [phones + 1], in frames
    words: list[tuple[int, int]]  # each one's range of phones
    fit: Fit


@dataclass(eq=False, kw_only=True)
class PassageAligner:
    """`boundary_model` is a directory of monophones that place the boundaries.

    Without one, the experiment's own model does.
    """

    experiment: Experiment
    boundary_model: ModelDirectory | None = None
    beam: float
    boost_silence: float = 1.0
    trusts_transcripts: bool = False
    threads: int
    max_skipped: float

    def align(self) -> list[Passage]:
        """The passages in order, with the words as the user wrote them."""
        labels = own_spellings(self.experiment.inputs.data, self.experiment.lang)
        self.experiment.features.fills_silence = True
        self.experiment.inputs.check_fit()
        loop = PhoneLoop.of(self.experiment.lang)  # This also reads the lexicon, for all threads.
        self.experiment.transcript_compiler = self.experiment.transcript_compiler.with_loop(loop)
        parts = self._divide()
        spoken = {
            name: (key, own) for name, (key, own) in parts.items() if own.frames and own.words
        }
        timings = self._align(self._narrowed(spoken)) if spoken else {}
        return [
            self._passage(key, part, timings.get(name), labels[key])
            for name, (key, part) in parts.items()
            if name in timings or name not in spoken
        ]

    def _divide(self) -> dict[str, tuple[str, Part]]:
        """Each part with its utterance, by a name that says where it is."""
        experiment, inputs = self.experiment, self.experiment.inputs
        model = inputs.model
        if inputs.lacks_transforms:
            model = experiment.directory.adaptation_models.unadapted
        compiler, transcripts = experiment.transcript_compiler, experiment.transcripts
        segmenter = Segmenter(compiler, experiment.lang, model, self.trusts_transcripts)

        def divide(key: str) -> list[Part] | None:
            with contextlib.suppress(Skip):  # Aligning meets the same fault, and reports it.
                if segmenter.searches(len(raw_features(inputs.data, key))):
                    return segmenter(inputs.features(key), transcripts[key])
            return None

        keys, parts = list(inputs.data.speakers), {}
        with progress("Finding the words", len(keys)) as advance:
            for key, own in zip(keys, thread_map(divide, keys, self.threads), strict=True):
                for part in own or [_WHOLE]:
                    place = f" at frame {part.frames.start} and word {part.words.start}"
                    parts[key + place * bool(own)] = key, part
                advance(1)
        return parts

    def _narrowed(self, parts: Mapping[str, tuple[str, Part]]) -> Experiment:
        """The experiment whose utterances are these parts."""
        experiment, whole = self.experiment, self.experiment.inputs
        if parts.keys() == whole.data.speakers.keys():
            return experiment
        size = whole.features.pipeline.subsampling
        excerpts = {
            name: Excerpt(key, range(size * part.frames.start, size * part.frames.stop))
            for name, (key, part) in parts.items()
        }
        data = excerpts_of(whole.data, excerpts, whole.features.raw_frame_shift)
        transforms = whole.features.pipeline.transforms
        data = data if transforms else name_voices(data, excerpts)
        inputs = ModelInputs(experiment.directory, data, experiment.transform_dir)
        inputs.features.fills_silence = True
        if transforms:  # They may be those of utterances and not of speakers.
            own = {name: transforms[key] for name, (key, _) in parts.items() if key in transforms}
            inputs.features.pipeline = inputs.features.pipeline.adapted({**transforms, **own})
        strings = experiment.transcripts.strings
        words = {
            name: strings[key][part.words.start : part.words.stop]
            for name, (key, part) in parts.items()
            if key in strings
        }
        return experiment.over(inputs, Strings(words, experiment.transcripts.skipped))

    def _align(self, experiment: Experiment) -> dict[str, _Timing]:
        inputs, transitions = experiment.inputs, experiment.directory.transitions
        if inputs.lacks_transforms:
            beam = _FIRST_PASS * self.beam
            adapt_by_aligning(experiment, Workers(self.threads), beam, self.boost_silence)
        aligner = make_aligner(experiment, transitions, inputs.model, self.beam, self.boost_silence)
        place, offsets = self._placer(experiment), self._offsets(int(transitions.phone.max()) + 1)

        def time(name: str, matrix: Array) -> _Timing:
            words, loglikes = experiment.transcripts[name], inputs.model.loglikes(matrix)
            alignment, looped = aligner.path_and_loops(loglikes, words)
            starts = np.append(transitions.phone_starts(alignment), len(alignment))
            phones, loops = transitions.phone[alignment[starts[:-1]]], starts.searchsorted(looped)
            spans = np.array(spans_around(loops, words.tolist(), phones.tolist(), experiment.lang))
            fit = measure_fit(frame_gaps(loglikes, alignment, transitions), starts[spans])
            states = with_gaps(StateString.of(alignment, transitions), spans.reshape(-1, 2))
            states, boundaries = place(name, states, loglikes)
            # From here on, phones are counted with the gaps and without the best path's pauses.
            order, places = (
                states.owners[np.diff(states.units, prepend=-1) > 0],
                np.zeros_like(starts),
            )
            phones = np.append(phones, experiment.lang.optional_silence[0])[order]
            boundaries = with_offsets(boundaries, offsets[phones])
            places[order] = np.arange(len(order))
            ends = np.arange(2)
            loops, spans = (places[x.reshape(-1, 2) - ends] + ends for x in (loops, spans))
            kept, phones[loops[:, 0]] = outside(loops, len(boundaries)), 0
            ranges = kept.searchsorted(spans).tolist()
            return _Timing(phones[kept[:-1]].tolist(), boundaries[kept], ranges, fit)

        matrices = inputs.matrices(list(inputs.data.speakers))
        return dict(matrices.map("Aligning", time, self.threads, self.max_skipped))

    def _offsets(self, num_phones: int) -> Array:
        if not (self.boundary_model and (file := self.boundary_model.path / OFFSETS).exists()):
            return np.zeros((num_phones, 2))
        with open_stream(file) as stream:
            offsets = read_matrix(stream)
        if offsets[:num_phones].shape != (num_phones, 2) or not np.isfinite(offsets).all():
            raise InputError(f"{file} does not belong to the recognizer")
        return offsets

    def _placer(
        self, experiment: Experiment
    ) -> Callable[[str, StateString, Loglikes], tuple[StateString, Array]]:
        """What gives a part's states with only the gaps that are heard, and their boundaries."""
        data, directory, monophones = (
            experiment.inputs.data,
            experiment.directory,
            self.boundary_model,
        )
        shared = directory.transitions, experiment.lang.optional_silence
        own = other = Listener(directory, *shared)
        if monophones and monophones.model.subsampling != directory.model.subsampling:
            monophones = None
        if monophones:
            other, gmms = Listener(monophones, *shared), monophones.gmm_hmm.gmms
            # Silence varies least. With its own variance, noise in a pause would pass for words.
            variances = np.tile(gmms.variances.mean(axis=0), (len(gmms.weights), 1))
            blunt = monophones.gmm_hmm.with_parameters(gmms.replace(variances=variances))
            (features := monophones.features(data)).fills_silence = True

        def place(name: str, states: StateString, loglikes: Loglikes) -> tuple[StateString, Array]:
            heard, raw = [own(loglikes, FOR_WORDS)], raw_features(data, name)
            if monophones:
                heard.append(other(blunt.loglikes(frames := features(name)), FOR_WORDS))
                loglikes = monophones.model.loglikes(frames)
            states = place_words(states, heard)
            change = spectral_change(raw) if len(raw) == len(states.path) else None
            return states, place_boundaries(states, other(loglikes, FOR_BOUNDARIES), change)

        return place

    def _passage(
        self, key: str, part: Part, timing: _Timing | None, labels: Sequence[str]
    ) -> Passage:
        words = labels[part.words.start : part.words.stop]
        if timing is None:
            start, end = self._seconds(np.array([part.frames.start, part.frames.stop]))
            unsaid = [(word, start, end) for word in words]
            return Passage(key, UNSAID if words else UNTRANSCRIBED, start, end, unsaid)
        owners = {first: word for word, (first, _) in zip(words, timing.words, strict=True)}
        unspelled = [None if phone else owners[at] for at, phone in enumerate(timing.phones)]
        times = self._seconds(part.frames.start + shared_out(timing.boundaries, unspelled))
        said = [(w, times[a], times[b]) for w, (a, b) in zip(words, timing.words, strict=True)]
        table = self.experiment.lang.phones.names
        names = [table[phone] if phone else SPOKEN_NOISE for phone in timing.phones]
        phones = list(zip(names, times, times[1:], strict=False))
        return Passage(key, ALIGNED, times[0], times[-1], said, phones, timing.fit)

    @cached_property
    def _clock(self) -> tuple[float, float]:
        return self.experiment.features.frame_shift, self.experiment.features.frame_lag

    def _seconds(self, frames: Array) -> list[float]:
        """The times of the boundaries before these frames. The first frame reaches back to 0."""
        shift, lag = self._clock
        return np.where(frames > 0, frames * shift + lag, 0.0).round(4).tolist()
