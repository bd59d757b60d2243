"""The lattice-free space: every string of phones competes with the reference's, at any timing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.parallel import lazy
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import CacheAddress, Example
from kaldi_margin.formats.lang import Symbols
from kaldi_margin.models.model import AcousticModel, GivenScores
from kaldi_margin.objectives.passes import FixedPaths, HostSpace, SpaceCorpus, UtteranceMargin
from kaldi_margin.plugin.criterion import Criterion, FrameGain, Unit, gain_arrays, overrides
from kaldi_margin.plugin.gmms import Gmms
from kaldi_margin.plugin.score import Path, Score
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.search.dense import DenseGraph, PhoneLattice, PhoneString
from kaldi_margin.search.posterior import Posterior
from kaldi_margin.search.transitions import CHAIN_HMM, Topology, TransitionModel

LOWEST = -80.0  # of a score, against its frame's best. Single precision holds the exponential.
# Wrong paths are all less the right ones. The graph's weights have single precision, so a smaller
# share than this is lost in their rounding.
_LEAST_WRONG = 1e-4
NUDGE = 1e-3  # of a path's score, by the largest gain of a frame
_REPORTED = 150  # utterances
_NEEDS_WORDS = (
    "it needs word strings or single wrong paths, and lattice-free training has only sums over all "
    "strings of phones"
)


class NeedsWords(InputError):
    """A criterion has asked for what only a space of word strings has."""


@dataclass(frozen=True, eq=False)
class DenseConfig:
    """All that stays the same while the model is trained."""

    transitions: TransitionModel
    silence: Sequence[int]
    graph: DenseGraph
    acwt: float

    @cached_property
    def sounds(self) -> Array:
        """By pdf, a number for the phones that share it. Marks of place make no other sound."""
        phones, pdfs = self.transitions.phone[1:], self.transitions.pdf[1:]
        of_phone, of_pdf = np.arange(phones.max() + 1), np.full(pdfs.max() + 1, phones.max())
        while (of_phone[phones] != of_pdf[pdfs]).any():
            np.minimum.at(of_pdf, pdfs, of_phone[phones])
            np.minimum.at(of_phone, phones, of_pdf[pdfs])
        return np.unique(of_pdf, return_inverse=True)[1]

    def units(self, unit: Unit) -> Array:
        """By pdf."""
        return {"phone": self.sounds, "pdf": np.arange(len(self.sounds))}[unit]

    @cached_property
    def silent_pdfs(self) -> Array:
        return np.unique(self.transitions.pdf[np.isin(self.transitions.phone, self.silence)])

    @cached_property
    def tids(self) -> Array:
        """[transition states, 2]: into the state, and staying in it."""
        tables, tids = self.transitions, np.zeros((len(self.transitions.states), 2), np.int32)
        tids[tables.state[1:], tables.is_self_loop[1:].astype(int)] = range(1, len(tables.state))
        return tids


class Reference(NamedTuple):
    paths: PhoneString | PhoneLattice
    tids: Array  # like its pdfs


class DenseSpace(HostSpace):
    """Unless it is given, the reference is the phones of the example's alignment, at its cost.

    A score's terms are derivatives by the scaled scores: a `Posterior` on pdfs, or a whole matrix.
    """

    def __init__(
        self,
        config: DenseConfig,
        example: Example,
        model: AcousticModel,
        reference: Reference | None = None,
    ) -> None:
        self._config, self._example, self._model = config, example, model
        self.key, self.acwt, self.summary = example.key, config.acwt, {}
        self.num_frames = self._count_frames()
        self._paths, self._tids = reference or self._of_alignment()

    def _count_frames(self) -> int:
        return len(self._scores)

    @lazy
    def _scores(self) -> Array:
        return self._model.loglikes(self._example.features).matrix()

    def _of_alignment(self) -> Reference:
        config, alignment = self._config, self._example.alignment
        starts = config.transitions.phone_starts(alignment)
        tids = config.tids[config.transitions.state[alignment[starts]]]
        pdfs, shares = config.transitions.pdf[tids], starts / len(alignment)
        return Reference(PhoneString.around(pdfs, shares, self.num_frames), tids)

    @lazy
    def _plain(self) -> tuple[Array, float]:
        """The likelihoods, [frames, pdfs], and the log of what they leave out of every path."""
        scores = self.acwt * self._scores
        peaks = scores.max(axis=1, keepdims=True)
        likelihoods = np.exp(np.maximum(scores - peaks, LOWEST)).astype(np.float64)
        return likelihoods, float(peaks.sum(dtype=np.float64))

    _last: tuple[FrameGain, tuple[Array, float]] | None = None

    def _boosted(self, bonus: FrameGain | None) -> tuple[Array, float]:
        if not bonus:
            return self._plain
        if not self._last or self._last[0] is not bonus:
            (table, _, columns, scale), (likelihoods, offset) = gain_arrays(bonus), self._plain
            peaks = (scale * table).max(axis=1, keepdims=True)
            factors = np.exp(np.maximum(scale * table - peaks, LOWEST)).take(columns, axis=1)
            np.multiply(factors, likelihoods, factors)
            self._last = bonus, (factors, offset + float(peaks.sum()))
        return self._last[1]

    def _timings(self, bonus: FrameGain | None, best_only: bool) -> tuple[Score, Array]:
        """The sum over the reference's paths, and the transition-id of each entry of its term."""
        likelihoods, offset = self._boosted(bonus)
        total, (frames, states, weights) = self._paths.posteriors(likelihoods, best_only=best_only)
        if total == -math.inf:
            raise Skip("fewer frames than its phones need")
        term = Posterior(frames, self._paths.pdfs.ravel()[states], weights)
        value = total + offset - self._example.graph_cost
        return Score(value, ((1.0, term),)), self._tids.ravel()[states]

    def _right(self, bonus: FrameGain | None) -> Score:
        return self._timings(bonus, best_only=False)[0]

    def _every(self, bonus: FrameGain | None) -> Score:
        likelihoods, offset = self._boosted(bonus)
        total, shares = self._config.graph.posteriors(likelihoods)
        return Score(total + offset, ((1.0, shares),))

    @lazy
    def _reference_sum(self) -> Score:
        return self._right(None)

    def reference_sum(self) -> Score:
        return self._reference_sum

    def reference(self) -> Path:
        score, alignment = self._timings(None, best_only=True)
        return Path(score, tuple(self._example.words.tolist()), alignment, self._example.graph_cost)

    def log_sum(self, bonus: FrameGain | None = None, *, wrong_only: bool = False) -> Score:
        every = self._every(bonus)
        if not wrong_only:
            return every
        return every + _log_of_rest((self._right(bonus) if bonus else self.reference_sum()) - every)

    def total(self) -> float:
        """The value of `log_sum()`, in a third of the time."""
        return self._config.graph.log_sum(self._plain[0]) + self._plain[1]

    def expected(self, gain: FrameGain, bonus: FrameGain | None = None) -> Score:
        # Its derivative by the scores is that of the posteriors along the gain.
        table, _, columns, scale = gain_arrays(gain)
        gains, likelihoods = scale * table.take(columns, axis=1), self._boosted(bonus)[0]
        step = NUDGE / (np.abs(gains).max() or 1.0)
        factors = np.exp(step * gains)
        up, down = (
            self._config.graph.posteriors(likelihoods * f)[1] for f in (factors, 1 / factors)
        )
        return Score(((up + down) * gains).sum() / 2, ((0.5 / step, up - down),))

    def _comparison(self, unit: Unit, same: bool, silence: bool) -> FrameGain:
        """By the chance that the reference has a pdf's unit, since its timing is free."""
        units = self._config.units(unit)
        ((_, right),) = self.reference_sum()._terms
        table = np.zeros((self.num_frames, units.max() + 1))
        np.add.at(table, (right.frames, units[right.states]), right.weights)
        table = table if same else 1 - table
        if not silence:
            table[:, units[self._config.silent_pdfs]] = 0
        return FrameGain(table, np.arange(self.num_frames), units)

    def frame_errors(self, unit: Unit = "phone", *, silence: bool = True) -> FrameGain:
        return self._comparison(unit, False, silence)

    def frame_matches(self, unit: Unit = "phone", *, silence: bool = True) -> FrameGain:
        return self._comparison(unit, True, silence)

    def pdf_gain(self, gains: Array) -> FrameGain:
        if gains.shape != (self.num_frames, self._model.num_pdfs):
            raise ValueError(f"pdf_gain needs an array [frames, pdfs], not {gains.shape}")
        return FrameGain(
            np.array(gains, np.float64), np.arange(len(gains)), np.arange(gains.shape[1])
        )

    def phones(self, path: Path) -> tuple[int, ...]:
        phones = self._config.transitions.phones_of(path.alignment).tolist()
        return tuple(phone for phone in phones if phone not in self._config.silence)

    def pdfs(self, path: Path) -> Array:
        return self._config.transitions.pdf[path.alignment]

    def acoustics(self, path: Path, frames: Array) -> Score:
        chosen, pdfs = np.arange(self.num_frames)[frames], self.pdfs(path)[frames]
        scores = self._scores[chosen, pdfs]
        return Score(
            self.acwt * scores.sum(), ((1.0, Posterior(chosen, pdfs, np.ones(len(pdfs)))),)
        )

    @property
    def model(self) -> Gmms:
        return self._model.scorer.gmms

    initial_model = model

    def gaussians(self, path: Path) -> Array:
        scorer = self._model.scorer
        return scorer.dominant(scorer.expand(self._example.features), self.pdfs(path))

    def _refuse(self, *_: object) -> NoReturn:
        raise NeedsWords(_NEEDS_WORDS)

    best_wrong = competitors = fix = _refuse  # type: ignore[assignment]

    def observed_margin(self) -> float:
        lead = self.reference_sum().value - self.total()
        return lead - _log_of_rest(Score(lead)).value

    def rivalry(self) -> UtteranceMargin:
        return UtteranceMargin(self.observed_margin(), tuple(self._example.words.tolist()), None)

    def accumulate(self, score: Score, sums: Array) -> None:
        """`sums` is [at least the frames, pdfs]."""
        merged: dict[int, tuple[float, Any]] = {}
        for weight, term in score._terms:
            merged[id(term)] = weight + merged.get(id(term), (0.0,))[0], term
        for weight, term in merged.values():
            if isinstance(term, Posterior):
                np.add.at(sums, term[:2], weight * term.weights)
            else:
                sums[: self.num_frames] += weight * term


def _log_of_rest(share: Score) -> Score:
    """log(1 - exp(share))"""
    if (rest := -math.expm1(min(share.value, 0.0))) < _LEAST_WRONG:
        return Score(math.log(_LEAST_WRONG))
    return share.apply(math.log(rest), 1 - 1 / rest)


def needs_words(criterion: Criterion) -> bool:
    """Whether it asks for word strings, when it is tried on an utterance of one phone."""
    transitions = TransitionModel(Topology((CHAIN_HMM,), {1: 0}), np.array([[1, 0, 0, 1]]))
    one = np.zeros(1, np.uint32)
    graph = DenseGraph(0, np.ones(1), one, one + 1, np.ones(1), one, np.zeros((1, 2), np.uint32))
    scores, alignment = np.zeros((1, transitions.num_pdfs)), np.ones(1, np.int32)
    example = Example("", scores, alignment, alignment, 0.0, None)
    space = DenseSpace(DenseConfig(transitions, (), graph, 1.0), example, GivenScores(scores.size))
    for ask in [criterion.objective, *[criterion.survey] * overrides(criterion, "survey")]:
        try:
            ask(space)
        except NeedsWords:
            return True
        except Exception:  # Real utterances will show any other fault.
            continue
    return overrides(criterion, "support")


def check_lattice_free(criterion: Criterion) -> None:
    if needs_words(criterion):
        raise InputError(f"criterion {criterion.name} is refused here: {_NEEDS_WORDS}")


class DenseCorpus(SpaceCorpus):
    def __init__(self, address: "DenseAddress") -> None:
        self.address, self.config, cache = address, address.config, address.cache()
        self.keys, self.lengths, self.load = cache.keys, cache.lengths, cache.load
        self.frame_shift, self.num_skipped = address.frame_shift, len(cache.skipped)
        self.words: Symbols | None = None

    def open(
        self,
        index: int,
        model: AcousticModel,
        initial_model: AcousticModel,
        fixed: FixedPaths | None = None,
        draw: int = 0,
    ) -> DenseSpace:
        return DenseSpace(self.config, self.load(index), model)

    def space(self, index: int, example: Example, model: Any, *_: object) -> DenseSpace:
        """`model` is a `GivenScores`. The timing is free, so each row is taken once."""
        scores = example.features[: model.rows[-1] + 1]
        return DenseSpace(self.config, example._replace(features=scores), GivenScores(model.dim))

    def spell(self, words: Sequence[int]) -> list[str]:
        return self.words.spell(words) if self.words else []

    def reported(self) -> Array:
        return super().reported()[:: math.ceil(len(self.keys) / _REPORTED)]


@dataclass(frozen=True)
class DenseAddress:
    """Opens the corpus in any process that sees the same cache."""

    cache: CacheAddress
    config: DenseConfig
    settings: Settings
    frame_shift: float

    def __call__(self) -> DenseCorpus:
        return DenseCorpus(self)
