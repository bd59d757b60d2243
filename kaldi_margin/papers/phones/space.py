"""The hypothesis space of a phone model: every labelling of the utterance."""

import functools
import math
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from kaldi_margin._util.parallel import lazy
from kaldi_margin._util.types import Array
from kaldi_margin.objectives.passes import FixedPaths, HostSpace, SpaceCorpus
from kaldi_margin.papers.phones.model import (
    PhoneModel,
    QuadraticScorer,
    Segments,
    duration_features,
)
from kaldi_margin.papers.phones.parameters import split_weights
from kaldi_margin.papers.phones.segmental import Found, Trellis, make_trellis
from kaldi_margin.plugin.criterion import FrameGain, Unit, gain_arrays
from kaldi_margin.plugin.score import Path, Score, logsumexp
from kaldi_margin.search.posterior import Posterior
from kaldi_margin.search.strings import best_strings

_NBEST_FLOOR = 1e-6  # N-best strings are made of segments with a posterior above this.
_NUDGE = 1e-4
# By the features' precision, the least posterior that a gradient follows.
_FLOORS = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-9}


class PhoneSpaceConfig(NamedTuple):
    acwt: float  # scales the whole score, transitions and durations too
    duration_step: int = 1
    convex: PhoneModel | None = None  # the model that fixes the reference's Gaussians
    classify: bool = False  # keep the reference's boundaries, and choose each label alone


class _Counts(NamedTuple):
    """How much each weight of the model takes part in a score."""

    segments: Segments
    weights: Array  # [segments]
    transitions: Array  # [labels + 1, labels + 1]
    gaussians: Array | None = None  # [frames] of a path whose Gaussians are fixed


class PhoneSpace(HostSpace):
    def __init__(
        self,
        key: str,
        features: Array,
        labelling: Segments,
        scorer: QuadraticScorer,
        config: PhoneSpaceConfig,
        convex_scorer: QuadraticScorer | None,
    ) -> None:
        self.key, self.num_frames, self.acwt, self.summary = key, len(features), config.acwt, {}
        self._model, self._config, self._convex_scorer = scorer.model, config, convex_scorer
        self._expanded = scorer.expand(features)
        self._gaussians = scorer.gaussians(self._expanded)
        self._emissions = scorer.emissions(self._gaussians)
        self._plain = make_trellis(self._model, self._emissions, config.acwt, config.duration_step)
        self._labelling = labelling.limited(self._model.limits)
        # The trellis takes one step for each frame or, when classifying, for each segment.
        self._steps = np.ones(self.num_frames, np.int32)
        if config.classify:
            self._steps, edges = labelling.lengths, np.append(0, labelling.ends)
            self._labelling = Segments.tiling(np.ones_like(labelling.labels), labelling.labels)
            self._plain = self._plain._replace(
                cumulative=self._plain.cumulative[edges],
                gains=self._plain.gains[edges],
                transitions=np.zeros_like(self._plain.transitions),
            )

    def _trellis(self, bonus: FrameGain | None) -> Trellis:
        return self._plain.with_bonus(self._by_step(bonus)) if bonus else self._plain

    def _by_step(self, gain: FrameGain) -> Array:
        table, rows, columns, scale = gain_arrays(gain)
        gains = scale * table[:, columns][rows]
        return (
            np.add.reduceat(gains, self._steps.cumsum() - self._steps)
            if self._config.classify
            else gains
        )

    def _score(self, found: Found) -> Score:
        transitions = found.transitions * (not self._config.classify)
        return Score(found.value, ((1.0, _Counts(found.segments, found.weights, transitions)),))

    def _path(self, trellis: Trellis, segments: Segments) -> Path:
        counts = np.zeros(trellis.transitions.shape)
        np.add.at(counts, (np.append(-1, segments.labels), np.append(segments.labels, -1)), 1)
        value = trellis.step_scores(segments).sum()
        score = self._score(Found(value, segments, np.ones(len(segments.ends)), counts))
        words = tuple((self._model.phone_segments(segments).labels + 1).tolist())
        return Path(score, words, segments.by_frame().repeat(self._steps))

    @lazy
    def _reference(self) -> Path:
        path = self._path(self._plain, self._labelling)
        if self._convex_scorer is None:
            return path
        frames, labels = np.arange(self.num_frames), path.alignment
        chosen = self._convex_scorer.gaussians(self._expanded)[frames, 0, :, labels].argmax(axis=1)
        loss = self._emissions[frames, 0, 0, labels] - self._gaussians[frames, 0, chosen, labels]
        counts = path._terms[0][1]._replace(gaussians=chosen)
        score = Score(path.value - self.acwt * loss.sum(dtype=np.float64), ((1.0, counts),))
        return Path(score, path.words, labels)

    def reference(self) -> Path:
        return self._reference

    def best_wrong(self, bonus: FrameGain | None = None) -> Path | None:
        trellis = self._trellis(bonus)
        found = trellis.search(soft=False, without=self._labelling)
        return None if found.value == -math.inf else self._path(trellis, found.segments)

    def observed_margin(self) -> float:
        return (
            self.reference().value - self._plain.search(soft=False, without=self._labelling).value
        )

    def competitors(self, count: int) -> list[Path]:
        searches = (
            self._plain.search(soft=soft, without=self._labelling, floor=_NBEST_FLOOR)
            for soft in (True, False)
        )
        segments = Segments(*map(np.concatenate, zip(*(f.segments for f in searches), strict=True)))
        dag, scores, origins, pairs = self._plain.as_dag(segments)
        begins = (origins < 0) & self._model.begins_phone[*pairs.T]
        begins &= pairs[:, 1] < self._model.num_labels
        words = np.where(begins, pairs[:, 1] // self._model.states + 1, 0).astype(np.int32)
        chosen = (origins[arcs] for arcs in best_strings(dag, words, scores, count + 1))
        paths = (
            self._path(self._plain, Segments(*(c[o[o >= 0]] for c in segments))) for o in chosen
        )
        return [path for path in paths if path.words != self.reference().words][:count]

    def log_sum(self, bonus: FrameGain | None = None, *, wrong_only: bool = False) -> Score:
        return self._log_sum(self._trellis(bonus), wrong_only, _FLOORS[self._expanded.dtype])

    def _log_sum(self, trellis: Trellis, wrong_only: bool, floor: float) -> Score:
        wrong = self._score(trellis.search(soft=True, without=self._labelling, floor=floor))
        return wrong if wrong_only else logsumexp([wrong, self._path(trellis, self._labelling)])

    def expected(self, gain: FrameGain, bonus: FrameGain | None = None) -> Score:
        """The mean of a gain is the slope of the log-sum as that gain is added."""
        base, nudge = self._by_step(bonus) if bonus else 0, _NUDGE * self._by_step(gain)
        above, below = (
            self._log_sum(self._plain.with_bonus(base + change), False, 1e-9 * _NUDGE)
            for change in (nudge, -nudge)
        )
        return (above - below) / (2 * _NUDGE)

    def _comparison(self, unit: Unit, same: bool, silence: bool) -> FrameGain:
        model = self._model
        phones = np.arange(model.num_labels, dtype=np.int32) // model.states
        units = phones if unit == "phone" else np.arange(model.num_labels, dtype=np.int32)
        table = (np.eye(units[-1] + 1) == same).astype(np.float64)
        if not silence:
            table[:, units[np.isin(model.phones, model.silence)[phones]]] = 0
        return FrameGain(table, units[self.reference().alignment], units)

    def frame_errors(self, unit: Unit = "phone", *, silence: bool = True) -> FrameGain:
        return self._comparison(unit, False, silence)

    def frame_matches(self, unit: Unit = "phone", *, silence: bool = True) -> FrameGain:
        return self._comparison(unit, True, silence)

    def phones(self, path: Path) -> tuple[int, ...]:
        model = self._model
        return tuple(word for word in path.words if model.phones[word - 1] not in model.silence)

    def accumulate(self, score: Score, sums: Array) -> None:
        products, transitions, durations = split_weights(self._model, sums[0])
        products, size = products.reshape(-1, products.shape[-1]), self._model.num_labels
        rows = len(self._plain.durations)
        free = []
        for factor, counts in score._terms:
            (_, lengths, labels), weights = counts.segments, factor * counts.weights
            transitions += factor * counts.transitions
            seen = np.bincount(labels * rows + lengths, weights, size * rows)
            durations += seen.reshape(size, rows) @ duration_features(rows - 1)
            if counts.gaussians is None:
                free.append((*counts.segments, weights))
            else:
                fixed = Posterior.of_alignment(counts.gaussians * size + self.reference().alignment)
                Posterior.sum([(factor, fixed)]).add_to(self._expanded, products)
        if free:  # Summed first, since the reference and its rivals mostly cancel.
            *segments, weights = map(np.concatenate, zip(*free, strict=True))
            self._posterior(Segments(*segments), weights).add_to(self._expanded, products)

    def _posterior(self, segments: Segments, weights: Array) -> Posterior:
        """Over frames and Gaussians."""
        frames, states, weights = self._plain.posterior(segments, weights)
        if self._config.classify:  # A step's weight holds for each of its frames.
            counts, ends = self._steps[frames], self._steps.cumsum()[frames]
            frames = (ends - counts.cumsum()).repeat(counts) + np.arange(counts.sum())
            states, weights = states.repeat(counts), weights.repeat(counts)
        floor = 0.1 * _FLOORS[self._expanded.dtype] * np.abs(weights).max(initial=0)
        if self._model.kind == "smm" and self._emissions is not self._gaussians:
            # What a frame gives to some Gaussians, its normalizer takes from all.
            dense = np.exp(self._emissions).reshape(self.num_frames, -1)
            dense *= -np.bincount(frames, weights, self.num_frames)[:, None]
            dense[frames, states] += weights
            frames, states = np.nonzero(np.abs(dense) > floor)
            weights = dense[frames, states].astype(np.float64)
        elif self._emissions is not self._gaussians:
            whole = self._emissions[frames, 0, :, states]
            shares = weights[:, None] * np.exp(self._gaussians[frames, 0, :, states] - whole)
            entries, gaussians = np.nonzero(np.abs(shares) > floor)
            frames, weights = frames[entries], shares[entries, gaussians]
            states = gaussians * self._model.num_labels + states[entries]
        return Posterior(frames.astype(np.int32), states.astype(np.int32), weights)


class PhoneCorpus(SpaceCorpus):
    def __init__(
        self,
        features: Mapping[str, Array],
        labellings: Mapping[str, Segments],
        config: PhoneSpaceConfig,
        dtype: DTypeLike = np.float32,
        phones: Sequence[str] = (),
    ) -> None:
        self.keys, self._phones = list(labellings), phones
        self.lengths = np.array([segments.ends[-1] for segments in labellings.values()])
        self._features, self._labellings, self._config = features, labellings, config
        self._scorer = functools.lru_cache(maxsize=1)(lambda model: QuadraticScorer(model, dtype))
        self._convex_scorer = QuadraticScorer(config.convex, dtype) if config.convex else None
        self._lock = threading.Lock()

    def open(
        self,
        index: int,
        model: PhoneModel,
        initial_model: PhoneModel,
        fixed: FixedPaths | None = None,
        draw: int = 0,
    ) -> HostSpace:
        with self._lock:
            scorer, key = self._scorer(model), self.keys[index]
        utterance = key, self._features[key], self._labellings[key]
        return PhoneSpace(*utterance, scorer, self._config, self._convex_scorer)

    def spell(self, words: Sequence[int]) -> list[str]:
        return [self._phones[word - 1] for word in words]
