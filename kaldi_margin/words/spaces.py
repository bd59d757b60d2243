"""The hypothesis spaces of a GMM-HMM: Kaldi's lattice, a graph searched afresh, or what such a
search kept.

Searching a graph gives a lattice too, so every question is answered on a lattice.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_margin.base.errors import Skip
from kaldi_margin.base.threads import lazy
from kaldi_margin.base.types import Array
from kaldi_margin.models.gmm import Gmms
from kaldi_margin.models.posterior import NEGLIGIBLE, Posterior
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.models.transitions import TransitionModel
from kaldi_margin.plugin.score import MeanGradient, Path, Score, logsumexp
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.plugin.space import FrameGain, Unit, gain_arrays
from kaldi_margin.search.beam import Beams, search
from kaldi_margin.search.dag import (
    END,
    START,
    Dag,
    best_path,
    expectation,
    posteriors,
    select_by_words,
)
from kaldi_margin.search.graph import Graph
from kaldi_margin.search.lattice import Lattice, Spans, make_lattice
from kaldi_margin.search.strings import best_strings
from kaldi_margin.training.cache import Example
from kaldi_margin.training.corpus import FixedPaths, HostSpace

EXACT_GRAPH_ARCS = 200
DEFAULT_BEAM = 13.0
_KEPT_BEAMS, _KEPT_REFERENCE_BEAMS = Beams(11.0, 9.0, 2000), Beams(44.0, 7.0)
# So few paths compete in such a graph that distant ones are worth keeping.
_NARROW_GRAPH_ARCS, _NARROW_GRAPH_BEAMS = 600, Beams(20.0, 20.0)
_KEPT_FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class WordSpaceConfig:
    """All that stays the same while the Gaussians are trained."""

    transitions: TransitionModel
    silence: Sequence[int]
    graph: Graph | None
    settings: Settings
    _tables: dict[tuple[bool, bool], Array] = field(default_factory=dict)

    @lazy
    def beams(self) -> Beams:
        beam = self.settings.beam
        if not beam:
            small = self.graph is not None and self.graph.num_arcs <= EXACT_GRAPH_ARCS
            beam = math.inf if small else DEFAULT_BEAM
            if not small and self.settings.competitors == "kept":
                is_narrow = self.graph is not None and self.graph.num_arcs <= _NARROW_GRAPH_ARCS
                return _NARROW_GRAPH_BEAMS if is_narrow else _KEPT_BEAMS
        return Beams(beam, 0.75 * beam, 2**31 - 1 if math.isinf(beam) else 7000)

    @cached_property
    def next_words(self) -> Array | None:
        return self.graph and self.graph.next_words()

    @lazy
    def is_silence(self) -> Array:
        """By transition-id."""
        return np.isin(self.transitions.phone, self.silence)

    def comparison(self, alignment: Array, unit: Unit, same: bool, silence: bool) -> FrameGain:
        """1 where a transition-id's unit is (or is not) the alignment's, else 0."""
        units = {"phone": self.transitions.phone, "pdf": self.transitions.pdf}[unit]
        size = int(units.max()) + 1
        if unit == "phone" and (same, silence) in self._tables:
            return FrameGain(self._tables[same, silence], units[alignment], units)
        # A square table for thousands of pdfs would be large, so it has only the rows in use.
        values, rows = np.arange(size), units[alignment]
        if unit == "pdf":
            values, rows = np.unique(rows, return_inverse=True)
        table = ((values[:, None] == np.arange(size)) == same).astype(np.float64)
        if not silence:
            table[:, units[self.is_silence]] = 0
        if unit == "phone":
            self._tables[same, silence] = table
        return FrameGain(table, rows.astype(np.int32), units)


class _Scored(NamedTuple):
    lattice: Lattice
    scores: Array  # [arcs] F


class _GmmSpace(HostSpace):
    def __init__(
        self, config: WordSpaceConfig, utterance: Example, scorer: Scorer, initial_scorer: Scorer
    ) -> None:
        self.key, self.num_frames = utterance.key, len(utterance.features)
        self.acwt, self.summary = config.settings.acwt, {}
        self._config, self._utterance, self._pdf_of = config, utterance, config.transitions.pdf
        self._scorer, self._initial_scorer = scorer, initial_scorer
        self._loglikes = scorer.loglikes(utterance.features)
        self._frames = np.arange(self.num_frames, dtype=np.int32)
        # Dropping frames hinges on whether a posterior is zero in single precision.
        self._floor = 1e-45 if config.settings.drop_frames else 1e-9
        self._negligible = NEGLIGIBLE
        self._wrong: dict[Lattice, tuple[Dag, Array | slice]] = {}

    @lazy
    def _expanded(self) -> Array:
        return self._scorer.expand(self._utterance.features)

    @abstractmethod
    def _paths(self, bonus: FrameGain | None) -> _Scored:
        """A lattice that holds the paths which matter under this bonus."""

    def _boosted(self, bonus: FrameGain | None) -> _Scored:
        lattice, scores = self._paths(bonus or None)
        return _Scored(lattice, scores + lattice.spans.gains(bonus) if bonus else scores)

    def _wrong_paths(self, lattice: Lattice) -> tuple[Dag, Array | slice]:
        """And each of their arcs' place in the lattice."""
        if lattice not in self._wrong:
            question = lattice.dag, lattice.words, self._utterance.words
            # A long transcript is seldom in its lattice, and finding that out is quick.
            right, _ = select_by_words(*question, equal=True)
            is_in = END in right.targets
            self._wrong[lattice] = (
                select_by_words(*question, equal=False) if is_in else (lattice.dag, slice(None))
            )
        return self._wrong[lattice]

    def _single(self, value: float, words: tuple[int, ...], alignment: Array, cost: float) -> Path:
        return Path(
            Score(value, ((1.0, Posterior.of_alignment(alignment)),)), words, alignment, cost
        )

    def _path(self, scored: _Scored, arcs: Array) -> Path:
        lattice, scores = scored
        cost = float(lattice.graph_costs[arcs].sum(dtype=np.float64))
        words, alignment = lattice.words_on(arcs), lattice.spans.join(arcs)
        return self._single(scores[arcs].sum(), words, alignment, cost)

    @staticmethod
    def _spread(value: float, lattice: Lattice, arc_weights: Array) -> Score:
        return Score(value, ((1.0, lattice.spans.posterior(arc_weights)),))

    def _best_wrong_arcs(self, scored: _Scored) -> tuple[float, Array]:
        dag, origins = self._wrong_paths(scored.lattice)
        value, arcs = best_path(dag, scored.scores[origins])
        return value, arcs if isinstance(origins, slice) else origins[arcs]

    def best_wrong(self, bonus: FrameGain | None = None) -> Path | None:
        scored = self._boosted(bonus)
        value, arcs = self._best_wrong_arcs(scored)
        return None if value == -math.inf else self._path(scored, arcs)

    def competitors(self, count: int) -> list[Path]:
        scored, right = self._paths(None), tuple(self._utterance.words.tolist())
        strings = best_strings(scored.lattice.dag, scored.lattice.words, scored.scores, count + 1)
        paths = (self._path(scored, arcs) for arcs in strings)
        return [path for path in paths if path.words != right][:count]

    def log_sum(self, bonus: FrameGain | None = None, *, wrong_only: bool = False) -> Score:
        lattice, scores = self._boosted(bonus)
        dag, origins = self._wrong_paths(lattice) if wrong_only else (lattice.dag, slice(None))
        total, weights = posteriors(dag, scores[origins], self._floor)
        if not isinstance(origins, slice):
            weights = np.bincount(origins, weights, lattice.num_arcs).astype(np.float64)
        return self._spread(total, lattice, weights)

    def expected(self, gain: FrameGain, bonus: FrameGain | None = None) -> Score:
        lattice, scores = self._boosted(bonus)
        _, weights = posteriors(lattice.dag, scores, 1e-3 * self._floor)
        value, slopes = expectation(lattice.dag, weights, lattice.spans.gains(gain))
        return self._spread(value, lattice, slopes)

    def frame_errors(self, unit: Unit = "phone", *, silence: bool = True) -> FrameGain:
        return self._config.comparison(self.reference().alignment, unit, False, silence)

    def frame_matches(self, unit: Unit = "phone", *, silence: bool = True) -> FrameGain:
        return self._config.comparison(self.reference().alignment, unit, True, silence)

    def pdf_gain(self, gains: Array) -> FrameGain:
        if gains.shape != (self.num_frames, self.model.num_pdfs):
            raise ValueError(f"pdf_gain needs an array [frames, pdfs], not {gains.shape}")
        return FrameGain(np.array(gains, np.float64, order="C"), self._frames, self._pdf_of)

    def phones(self, path: Path) -> tuple[int, ...]:
        transitions = self._config.transitions
        tids = path.alignment[transitions.phone_starts(path.alignment)]
        return tuple(transitions.phone[tids[~self._config.is_silence[tids]]].tolist())

    @property
    def model(self) -> Gmms:
        return self._scorer.gmms

    @property
    def initial_model(self) -> Gmms:
        return self._initial_scorer.gmms

    def pdfs(self, path: Path) -> Array:
        return self._pdf_of[path.alignment]

    def gaussians(self, path: Path) -> Array:
        return self._initial_scorer.dominant(self._expanded, self.pdfs(path))

    def _score_spans(self, spans: Spans) -> Array:
        return self._loglikes.spans(*spans, self._pdf_of)

    def acoustics(self, path: Path, frames: Array) -> Score:
        chosen, tids = self._frames[frames], path.alignment[frames]
        loglikes = self._score_spans(Spans(chosen, np.arange(len(tids) + 1, dtype=np.int32), tids))
        posterior = Posterior(chosen, tids, np.ones(len(tids)))
        return Score(self.acwt * loglikes.sum(), ((1.0, posterior),))

    def accumulate(self, score: Score, sums: Array) -> None:
        settings = self._config.settings
        # A term that occurs many times, as the reference does, is visited once.
        merged: dict[tuple[int, bool], tuple[float, Posterior]] = {}
        keep_signs = settings.drop_frames or not settings.cancel
        for weight, term in score._terms:
            if isinstance(term, MeanGradient):
                gradient = weight / self.acwt * term.gradient
                self._scorer.add_mean_gradient(term.gaussians, gradient, sums)
            else:
                slot = (id(term), keep_signs and weight > 0)
                merged[slot] = (weight + merged.get(slot, (0.0,))[0], term)
        if merged:
            posterior = Posterior.sum(merged.values())
            floor = self._negligible * np.abs(posterior.weights).max(initial=0)
            # ML statistics have no denominator, which must not make every frame look disjoint.
            drop_frames = settings.drop_frames and len(merged) > 1
            net = posterior.by_pdf(self.num_frames, self._pdf_of, settings.cancel, drop_frames)
            self._scorer.accumulate(self._expanded, net, sums, floor)

    def fix(self, competitors: Sequence[Path]) -> FixedPaths:
        paths = [self.reference(), *competitors]
        return {
            "words": [list(path.words) for path in paths],
            "alignments": np.stack([path.alignment for path in paths]),
            "graph_costs": [path._graph_cost for path in paths],
        }


class LatticeSpace(_GmmSpace):
    """The reference is the given alignment, whether or not the lattice has it."""

    @lazy
    def _rescored(self) -> tuple[_Scored, Path]:
        _, _, words, alignment, cost, lattice = self._utterance
        assert lattice is not None
        # The stored acoustic costs are of no use: they are old, and pushed to other arcs.
        loglikes = self._score_spans(lattice.spans.extended(alignment))
        scaled = (self.acwt * loglikes).astype(np.float64)
        scores, value = scaled[:-1] - lattice.graph_costs, scaled[-1] - cost
        return _Scored(lattice, scores), self._single(value, tuple(words.tolist()), alignment, cost)

    def _paths(self, bonus: FrameGain | None) -> _Scored:
        return self._rescored[0]

    def reference(self) -> Path:
        return self._rescored[1]

    def observed_margin(self) -> float:
        return self.reference().value - self._best_wrong_arcs(self._paths(None))[0]


def with_fixed_paths(utterance: Example, fixed: FixedPaths) -> Example:
    """The utterance with a lattice of just these paths, the first of which is the reference."""
    alignments, costs = fixed["alignments"], fixed["graph_costs"]
    arcs, num_nodes = [], 2  # source, target, word, cost, frames
    for words, cost in zip(fixed["words"], costs, strict=True):
        source = START
        for word in words:
            arcs.append((source, num_nodes, word, 0.0, 0))
            source, num_nodes = num_nodes, num_nodes + 1
        arcs.append((source, END, 0, cost, alignments.shape[1]))
    table = np.array(arcs).T
    sources, targets, labels, _, lengths = table.astype(np.int32, order="C")
    dag, offsets = Dag(sources, targets, num_nodes), np.append(0, lengths).cumsum(dtype=np.int32)
    lattice = make_lattice(dag, labels, table[3], np.zeros(len(arcs)), offsets, alignments.ravel())
    return utterance._replace(alignment=alignments[0], graph_cost=costs[0], lattice=lattice)


class GraphSpace(_GmmSpace):
    """The reference is every path of the graph that spells the transcript."""

    bonus_share = 1.0  # of a bonus, in guiding the search

    @lazy
    def _searches(self) -> dict[object, tuple[FrameGain | None, _Scored]]:
        return {}

    def _search(self, graph: Graph | None, beams: Beams, bonus: FrameGain | None) -> _Scored:
        lattice = graph and search(graph, self._loglikes, self._pdf_of, self.acwt, beams, bonus)
        if not lattice:
            raise Skip("no path that spells the transcript in its number of frames")
        return _Scored(lattice, lattice.scores(self.acwt))

    def _paths(self, bonus: FrameGain | None) -> _Scored:
        name: object = None
        if bonus is not None and self._config.beams.beam < math.inf:
            *arrays, scale = gain_arrays(bonus)
            name = (*map(id, arrays), scale)
        if name not in self._searches:  # The bonus is kept, so that its ids stay its own.
            scored = self._search(
                self._config.graph, self._config.beams, bonus and self.bonus_share * bonus
            )
            self._searches[name] = (bonus, scored)
        return self._searches[name][1]

    @lazy
    def _alignments(self) -> _Scored:
        assert self._config.graph is not None
        beams = self._config.beams
        # This graph is small, and losing the transcript's best path would be costly.
        wide = Beams(4 * beams.beam, beams.lattice_beam)
        if beams is _KEPT_BEAMS:
            wide = _KEPT_REFERENCE_BEAMS
        return self._search(
            self._config.graph.restrict(self._utterance.words, self._config.next_words), wide, None
        )

    @lazy
    def _reference(self) -> Path:
        lattice, scores = self._alignments
        return self._path(self._alignments, best_path(lattice.dag, scores)[1])

    @lazy
    def _reference_sum(self) -> Score:
        lattice, scores = self._alignments
        total, weights = posteriors(lattice.dag, scores, self._floor)
        return self._spread(total, lattice, weights)

    def reference(self) -> Path:
        return self._reference

    def reference_sum(self) -> Score:
        return self._reference_sum

    def observed_margin(self) -> float:
        _, scored = self._searches.get(None) or next(iter(self._searches.values()), (None, None))
        return self.reference().value - self._best_wrong_arcs(scored or self._paths(None))[0]

    def keep(self) -> tuple[Lattice, Lattice]:
        """The transcript's paths, and the competitors that the first search found."""
        _, scored = next(iter(self._searches.values()), (None, None))
        return self._alignments.lattice, (scored or self._paths(None)).lattice


class KeptSpace(GraphSpace):
    """What an earlier search of the graph found, scored again."""

    def __init__(
        self,
        config: WordSpaceConfig,
        utterance: Example,
        scorer: Scorer,
        initial_scorer: Scorer,
        kept: tuple[Lattice, Lattice],
    ) -> None:
        super().__init__(config, utterance, scorer, initial_scorer)
        self._kept = kept
        if config.beams.beam < math.inf and not config.settings.beam:  # Pruning is left to us.
            self._floor, self._negligible = _KEPT_FLOOR, 10 * _KEPT_FLOOR

    def _rescore(self, lattice: Lattice) -> _Scored:
        loglikes = self._score_spans(lattice.spans)
        return _Scored(lattice, loglikes * np.float64(self.acwt) - lattice.graph_costs)

    @lazy
    def _alignments(self) -> _Scored:
        return self._rescore(self._kept[0])

    @lazy
    def _competitors(self) -> _Scored:
        return self._rescore(self._kept[1])

    def _paths(self, bonus: FrameGain | None) -> _Scored:
        return self._competitors

    def log_sum(self, bonus: FrameGain | None = None, *, wrong_only: bool = False) -> Score:
        wrong = super().log_sum(bonus, wrong_only=True)
        if wrong_only:
            return wrong
        # The competitors may lack the transcript's paths, and a sum without them has no bound.
        lattice, scores = self._alignments
        scores = scores + lattice.spans.gains(bonus) if bonus else scores
        total, weights = posteriors(lattice.dag, scores, self._floor)
        return logsumexp([wrong, self._spread(total, lattice, weights)])
