"""Dividing an utterance into parts that are short, and in which text and speech agree."""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.parallel import interruptible
from kaldi_margin._util.types import Array
from kaldi_margin.alignment.goodness import rival_scores
from kaldi_margin.formats.lang import Lang
from kaldi_margin.lang.transcripts import TranscriptCompiler
from kaldi_margin.models.model import AcousticModel
from kaldi_margin.search.loglikes import Loglikes, MatrixLoglikes, score_cells
from kaldi_margin.search.spotting import FILLER, PAUSE, Frames, Script, Spotter

# Words lose to the filler if they fit worse than it does. Its fit follows the model and the voice:
# it starts here, and moves within these bounds until right words gain so much on it in a frame.
_FILLER_FIT, _FILLER_FITS, _GAIN = 0.7, (0.5, 0.85), 0.22
_QUIET = 0.9  # the least fit of a pause at a frame that sounds like one
# In frames of raw features, of which a model's row may have several:
_SHORTEST, _LONGEST = 400, 4000  # an utterance that is searched, and one that may stay whole
_LONG_PAUSE = 400  # A long utterance is always cut at such a pause.
_USUAL_PACE = 3.0  # of a state, if no word is found to measure it by
_BLOCK, _PART = 3000, 1500  # of the search, and the length that a part aims for
_PAUSE, _MARGIN = 15, 40  # a clear pause, and the most of one that a part keeps
# _PART, _LONG_PAUSE and _MARGIN for training. A phone would learn the noise of wider margins.
_FOR_TRAINING = 800, 60, 25
_BURST = 20  # So little sound between pauses is not speech.
_LEAST_MISSING = 40  # of speech or of text, that is noted
_MOST_MISHEARD = 500  # Up to here, words and speech that fail together are taken for a bad match.
_HESITATION = 300  # An aligner can find its words among so much more speech. Training cannot.
_CHANCE = 2  # So many words in a row may be found anywhere.


class Part(NamedTuple):
    """Some frames and some words of an utterance. Either range may be empty."""

    frames: range
    words: range


class _Gap(NamedTuple):
    """What lies between two words that were found."""

    frames: range
    words: range
    speech: range  # the frames that the filler took, without pauses at their ends


@dataclass(eq=False)
class Segmenter:
    compiler: TranscriptCompiler
    lang: Lang
    model: AcousticModel
    trusts_transcripts: bool = False  # Then only long utterances are searched.

    def searches(self, num_frames: int) -> bool:
        """Whether an utterance of so many raw frames is long enough to be worth a call."""
        return num_frames > (_LONGEST if self.trusts_transcripts else _SHORTEST)

    def __call__(self, features: Array, words: Array) -> list[Part] | None:
        """The parts in order, or None if the utterance is best left whole.

        They have all the words, and all frames but those of long pauses. A part without words is
        speech that the transcript lacks, and one without frames was not said.
        """
        gaps, is_break = self._search(features, words, _HESITATION)
        # If no word is found, its fit will tell.
        if gaps[-1].frames.stop <= _LONGEST and (len(gaps) == 1 or not any(is_break)):
            return None
        return self._in_rows(_parts(gaps, is_break, _PART, _LONG_PAUSE, _MARGIN))

    def sentences(self, features: Array, words: Array) -> list[Part]:
        """Parts that are as short as the utterances which models are trained on."""
        return self._in_rows(_parts(*self._search(features, words, 0), *_FOR_TRAINING))

    def _in_rows(self, parts: Iterator[Part]) -> list[Part]:
        size = self.model.subsampling
        return [Part(range(own.start // size, own.stop // size), words) for own, words in parts]

    def _search(self, features: Array, words: Array, leeway: int) -> tuple[list[_Gap], list[bool]]:
        """The gaps around the words that were found, and whether each is a break."""
        script = self._script(words)
        path, is_quiet = self._spot(features, script)
        said = _in_order(_in_runs(path, len(words)))
        gaps = list(_gaps(said, path, is_quiet, len(words)))
        states = np.diff(script.firsts)  # of each word
        pace = np.diff(said[:, 1:]).sum() / states[said[:, 0]].sum() if len(said) else _USUAL_PACE
        return gaps, [_is_break(gap, pace * states[gap.words].sum(), leeway) for gap in gaps]

    @cached_property
    def _pause_pdfs(self) -> Array:
        transitions = self.compiler.transitions
        return np.unique(transitions.pdf[np.isin(transitions.phone, self.lang.optional_silence)])

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """The pairs of pdfs that states have, [columns, 2], and each transition state's column."""
        pairs = self.compiler.transitions.states[:, 2:]
        if self.compiler.transitions.topology.is_hmm:
            return np.zeros((0, 2), int), pairs[:, 1]
        pairs, columns = np.unique(pairs, axis=0, return_inverse=True)
        return pairs, columns.ravel()

    def _by_column(self, loglikes: Loglikes) -> Loglikes:
        """At each raw frame. A state that has two pdfs scores as the better of them."""
        pairs, size = self._columns[0], self.model.subsampling
        if size == 1 and not len(pairs):
            return loglikes
        scores = loglikes.matrix()
        scores = (
            np.maximum(*(scores.take(own, axis=1) for own in pairs.T)) if len(pairs) else scores
        )
        return MatrixLoglikes.of(scores, np.arange(len(scores)).repeat(size))

    def _script(self, words: Array) -> Script:
        """With each word's first pronunciation. The filler stands in for a word that has none."""
        lang, (tree, transitions) = self.lang, (self.compiler.tree, self.compiler.transitions)
        spellings = [
            lang.pronunciations.get(word, [lang.silence[:1]])[0] for word in words.tolist()
        ]
        phones = np.concatenate(spellings).astype(np.int32)
        padded = np.pad(phones, (tree.centre, tree.width - 1 - tree.centre))
        windows = np.lib.stride_tricks.sliding_window_view(padded, tree.width).copy()
        tids = tree.first_tids(windows, transitions)  # [phones, HMM states]
        tids = tids.repeat(self.model.subsampling, axis=1)  # A state lasts a whole row.
        columns = self._columns[1][transitions.state[tids]]
        pdfs = np.where(np.isin(phones, lang.silence)[:, None], FILLER, columns)[tids > 0]
        word_ends = (tids > 0).sum(axis=1).cumsum()[np.cumsum([*map(len, spellings)]) - 1]
        pdfs = np.insert(pdfs, np.r_[0, word_ends], PAUSE).astype(np.int32)
        firsts = np.flatnonzero(pdfs == PAUSE) + 1
        return Script(pdfs, firsts, firsts.searchsorted(np.arange(len(pdfs)), "right") - 1)

    def _spot(self, features: Array, script: Script) -> tuple[Array, Array]:
        """The spotter's best path, and whether each frame sounds like a pause."""
        spotter, fit, is_quiet = Spotter(script), _FILLER_FIT, []
        size = self.model.subsampling
        for first in interruptible(range(0, len(features), _BLOCK // size)):
            block = features[first : first + _BLOCK // size]
            loglikes = self.model.loglikes(block)
            scale = _Scale(*(own.repeat(size) for own in self._scale(block, loglikes)))
            loglikes = self._by_column(loglikes)
            if first == 0:
                (trial := Spotter(script)).advance(loglikes, scale.frames(fit))
                fit = _adjusted(fit, trial.gain(0), 1.0)
            spotter.advance(loglikes, scale.frames(fit))
            fit = _adjusted(fit, spotter.gain(size * first), 0.5)
            is_quiet.append(scale.pause > _QUIET)
        return spotter.best_path(), np.concatenate(is_quiet)

    def _scale(self, features: Array, loglikes: Loglikes) -> "_Scale":
        typical, best = rival_scores(loglikes, self.model.num_pdfs)
        pause = score_cells(loglikes, self._pause_pdfs[None]).max(axis=1)
        unit = np.maximum(np.maximum(best, pause) - typical, 1e-3)
        is_digital_silence = np.r_[False, (features[1:] == features[:-1]).all(axis=1)]
        return _Scale(typical, unit, np.where(is_digital_silence, 1, (pause - typical) / unit))


class _Scale(NamedTuple):
    """What turns a block's log-likelihoods into fits, [frames] each."""

    typical: Array  # the log-likelihood whose fit is 0
    unit: Array  # and how much more has a fit of 1
    pause: Array  # the fit of a pause

    def frames(self, filler_fit: float) -> Frames:
        filler = self.typical + np.float32(filler_fit) * self.unit
        return Frames(filler, self.unit, self.pause - np.float32(filler_fit), self.pause > _QUIET)


def _adjusted(filler_fit: float, gain: float | None, speed: float) -> float:
    if gain is None:
        return filler_fit
    return float(np.clip(filler_fit + speed * (gain - _GAIN), *_FILLER_FITS))


def _in_runs(path: Array, num_words: int) -> Array:
    """The rows of a path's words, [words, 3], without those that may have been found by chance."""
    found = path[path[:, 0] != FILLER]
    runs = np.cumsum(np.diff(found[:, 0], prepend=-1) != 1)
    return found[np.bincount(runs)[runs] >= min(_CHANCE + 1, num_words)]


def _in_order(found: Array) -> Array:
    """The most rows, [words, 3], that follow the transcript. Of a word said twice, the second."""
    tails, rows, before = list[int](), list[int](), []
    for row, word in enumerate(found[:, 0].tolist()):
        length = bisect.bisect_left(tails, word)
        before.append(rows[length - 1] if length else -1)
        tails[length : length + 1], rows[length : length + 1] = [word], [row]
    kept = rows[-1:]
    while kept and before[kept[-1]] >= 0:
        kept.append(before[kept[-1]])
    return found[kept[::-1]]


def _gaps(said: Array, path: Array, is_quiet: Array, num_words: int) -> Iterator[_Gap]:
    """Before the first word that was said, between each two, and after the last."""
    is_speech = np.zeros(len(is_quiet), bool)
    for _, start, end in path.tolist():
        is_speech[start:end] = ~is_quiet[start:end]
    rows = [(-1, 0, 0), *said.tolist(), (num_words, len(is_quiet), 0)]
    for (last, _, start), (following, end, _) in pairwise(rows):
        heard = start + _lasting(is_speech[start:end])
        speech = range(heard[0], heard[-1] + 1) if len(heard) else range(0)
        yield _Gap(range(start, end), range(last + 1, following), speech)


def _lasting(is_speech: Array) -> Array:
    """A gap's frames of speech, without clicks and the edges of the words on either side."""
    heard = np.flatnonzero(is_speech)
    bursts = np.split(heard, np.flatnonzero(np.diff(heard) > _PAUSE) + 1)
    return np.concatenate([heard[:0], *(own for own in bursts if len(own) > _BURST)])


def _is_break(gap: _Gap, expected: float, leeway: int) -> bool:
    """Whether text and speech disagree there. Its words would take `expected` frames.

    With `leeway`, words that were not found are kept if their speech is up to so much longer.
    """
    if not gap.words:
        return len(gap.speech) >= _LEAST_MISSING
    # A word before a pause may take far longer than others.
    longest = min(2 * (expected + _LEAST_MISSING), _MOST_MISHEARD)
    longest = max(longest, min(2 * expected + leeway, _PART)) if leeway else longest
    return not (expected - _LEAST_MISSING) / 2 < len(gap.speech) < longest


def _parts(
    gaps: list[_Gap], is_break: list[bool], size: int, pause: int, margin: int
) -> Iterator[Part]:
    """Cut at every break and every `pause`, and at a short pause once a part has that `size`."""
    start = word = 0
    for at, (gap, breaks) in enumerate(zip(gaps, is_break, strict=True)):
        frames, length = gap.frames, gap.frames.start - start
        is_edge, is_pause = at in (0, len(gaps) - 1), not gap.words
        wanted = 0 if length > _LONGEST else _PAUSE if length > size else pause
        if not (breaks or (is_pause and len(frames) >= wanted)):
            continue
        has_speech = breaks and len(gap.speech) >= _LEAST_MISSING
        middle = (frames.start + frames.stop) // 2
        low, high = (gap.speech.start, gap.speech.stop) if has_speech else (middle, middle)
        if is_edge and not has_speech:
            low = high = frames.stop if at else frames.start
        end = min(frames.start + margin, low)
        if gap.words.start > word:
            yield Part(range(start, end), range(word, gap.words.start))
        if has_speech:
            yield Part(gap.speech, range(gap.words.start, gap.words.start))
        if gap.words:
            yield Part(range(high, high), gap.words)
        start, word = max(frames.stop - margin, high), gap.words.stop
    if gaps[-1].words.stop > word:
        yield Part(range(start, gaps[-1].frames.stop), range(word, gaps[-1].words.stop))
