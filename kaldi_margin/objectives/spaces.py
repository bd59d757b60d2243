"""The hypothesis spaces of a word recognizer: Kaldi's lattice, a graph searched afresh, or what
such a search kept.

Searching a graph gives a lattice too, so every question is answered on a lattice.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.parallel import lazy
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Example
from kaldi_margin.models.model import AcousticModel
from kaldi_margin.objectives.passes import FixedPaths, HostSpace
from kaldi_margin.plugin.criterion import FrameGain, Unit, gain_arrays
from kaldi_margin.plugin.gmms import Gmms
from kaldi_margin.plugin.score import MeanGradient, Path, Score, logsumexp
from kaldi_margin.plugin.settings import Settings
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
from kaldi_margin.search.posterior import NEGLIGIBLE, Posterior
from kaldi_margin.search.strings import best_strings
from kaldi_margin.search.transitions import TransitionModel

EXACT_GRAPH_ARCS = 200
DEFAULT_BEAM = 13.0
_KEPT_BEAMS, _KEPT_REFERENCE_BEAMS = Beams(11.0, 9.0, 2000), Beams(44.0, 7.0)
# So few paths compete in such a graph that distant ones are worth keeping.
_NARROW_GRAPH_ARCS, _NARROW_GRAPH_BEAMS = 600, Beams(20.0, 20.0)
# A small vocabulary can afford every unlikely competitor, and needs them: it has no floor.
_SMALL_GRAPH_ARCS, _SMALL_GRAPH_BEAMS = 2000, Beams(18.0, 13.5, 7000)
_KEPT_FLOOR = 1e-4
_SHORT = 1000  # frames. Up to so many, any lattice may be as large as theirs.
_FAR_BEHIND = 30.0  # Paths that score this much less than the best are lost in any sum.


@dataclass(frozen=True)
class Pruning:
    beams: Beams  # in the graph
    reference_beams: Beams  # among the paths that spell the transcript
    posterior_floor: float  # An arc with a lower posterior is left out.
    kept_floor: float | None  # takes its place among kept competitors
    is_narrow: bool = False  # whether a search at every step may lose the transcript's paths

    def describe(self) -> dict[str, Any]:
        """For a run's record."""
        beams = {"beams": self.beams.describe(), "reference_beams": self.reference_beams.describe()}
        return beams | {"posterior_floor": self.posterior_floor, "kept_floor": self.kept_floor}

    def as_described(self, described: Mapping[str, Any]) -> "Pruning":
        """With the values of a run that goes on."""
        beams: dict[str, Any] = {
            name: Beams.of(described[name]) for name in ("beams", "reference_beams")
        }
        floors = {name: described[name] for name in ("posterior_floor", "kept_floor")}
        return replace(self, **beams, **floors)


def choose_pruning(settings: Settings, arcs: float, kind: type[AcousticModel]) -> Pruning:
    """What follows from the setting `beam` or, if that is 0, from the arcs of the graph."""
    beam = settings.beam or (math.inf if arcs <= EXACT_GRAPH_ARCS else DEFAULT_BEAM)
    is_left_to_us = not settings.beam and beam < math.inf
    beams = Beams(beam, 0.75 * beam, 2**31 - 1 if math.isinf(beam) else 7000)
    reference_beams, is_kept = _for_reference(beams), settings.competitors == "kept"
    kept_floor = _KEPT_FLOOR if is_left_to_us else None
    if is_left_to_us and (is_kept or kind.narrow_beams):
        if arcs <= _NARROW_GRAPH_ARCS:
            beams, reference_beams = _NARROW_GRAPH_BEAMS, _for_reference(_NARROW_GRAPH_BEAMS)
        elif is_kept and arcs <= _SMALL_GRAPH_ARCS:
            beams, reference_beams = _SMALL_GRAPH_BEAMS, _for_reference(_SMALL_GRAPH_BEAMS)
            kept_floor = None
        elif is_kept:
            beams, reference_beams = _KEPT_BEAMS, _KEPT_REFERENCE_BEAMS
        elif kind.narrow_beams:
            beams, reference_beams = kind.narrow_beams
    return Pruning(
        beams,
        reference_beams,
        # Dropping frames hinges on whether a posterior is zero in single precision.
        posterior_floor=1e-45 if settings.drop_frames else 1e-9,
        kept_floor=kept_floor,
        is_narrow=bool(kind.narrow_beams),
    )


def _for_reference(beams: Beams) -> Beams:
    """That graph is small, and losing the transcript's best path would be costly."""
    return Beams(4 * beams.beam, beams.lattice_beam)


@dataclass(frozen=True, eq=False)
class WordSpaceConfig:
    """All that stays the same while the model is trained."""

    transitions: TransitionModel
    silence: Sequence[int]
    graph: Graph | None
    settings: Settings
    pruning: Pruning
    frame_shift: float = 0.01  # seconds
    _tables: dict[tuple[bool, bool], Array] = field(default_factory=dict)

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


class WordSpace(HostSpace):
    """`initial` is the model that the iteration began with."""

    def __init__(
        self,
        config: WordSpaceConfig,
        example: Example,
        model: AcousticModel,
        initial: AcousticModel,
    ) -> None:
        self._config, self._example, self._model, self._initial = config, example, model, initial
        self._loglikes, self._pdf_of = model.loglikes(example.features), config.transitions.pdf
        self.key, self.num_frames = example.key, self._loglikes.num_frames
        self.acwt, self.summary = config.settings.acwt, {}
        self._frames = np.arange(self.num_frames, dtype=np.int32)
        self._floor, self._weight_floor = config.pruning.posterior_floor, NEGLIGIBLE
        self._wrong: dict[Lattice, tuple[Dag, Array | slice]] = {}

    @abstractmethod
    def _paths(self, bonus: FrameGain | None) -> _Scored:
        """A lattice that holds the paths which matter under this bonus."""

    def _boosted(self, bonus: FrameGain | None) -> _Scored:
        """That lattice, with the bonus added to its scores."""
        lattice, scores = self._paths(bonus or None)
        return _Scored(lattice, scores + lattice.spans.gains(bonus) if bonus else scores)

    def _wrong_paths(self, lattice: Lattice) -> tuple[Dag, Array | slice]:
        """The paths that do not spell the transcript, and their arcs' places in the lattice."""
        if lattice not in self._wrong:
            question = lattice.dag, lattice.words, self._example.words
            # A long transcript is seldom in its lattice, and finding that out is quick.
            right, _ = select_by_words(*question, equal=True)
            is_in = END in right.targets
            self._wrong[lattice] = (
                select_by_words(*question, equal=False) if is_in else (lattice.dag, slice(None))
            )
        return self._wrong[lattice]

    def _single(self, value: float, words: tuple[int, ...], alignment: Array, cost: float) -> Path:
        """The path with this score F, these transition-ids [frames] and this graph cost."""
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
        """A score whose derivative by each arc's score is `arc_weights`, [arcs]."""
        return Score(value, ((1.0, lattice.spans.posterior(arc_weights)),))

    def _best_wrong_arcs(self, scored: _Scored) -> tuple[float, Array]:
        """The best wrong path's score and arcs; minus infinity and none if there is none."""
        dag, origins = self._wrong_paths(scored.lattice)
        value, arcs = best_path(dag, scored.scores[origins])
        return value, arcs if isinstance(origins, slice) else origins[arcs]

    def best_wrong(self, bonus: FrameGain | None = None) -> Path | None:
        scored = self._boosted(bonus)
        value, arcs = self._best_wrong_arcs(scored)
        return None if value == -math.inf else self._path(scored, arcs)

    def competitors(self, count: int) -> list[Path]:
        scored, right = self._paths(None), tuple(self._example.words.tolist())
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
        if gains.shape != (self.num_frames, self._model.num_pdfs):
            raise ValueError(f"pdf_gain needs an array [frames, pdfs], not {gains.shape}")
        return FrameGain(np.array(gains, np.float64, order="C"), self._frames, self._pdf_of)

    def phones(self, path: Path) -> tuple[int, ...]:
        transitions = self._config.transitions
        tids = path.alignment[transitions.phone_starts(path.alignment)]
        return tuple(transitions.phone[tids[~self._config.is_silence[tids]]].tolist())

    @property
    def model(self) -> Gmms:
        return self._model.scorer.gmms

    @property
    def initial_model(self) -> Gmms:
        return self._initial.scorer.gmms

    def pdfs(self, path: Path) -> Array:
        return self._pdf_of[path.alignment]

    def gaussians(self, path: Path) -> Array:
        return self._initial.scorer.dominant(self._expanded, self.pdfs(path))

    @lazy
    def _expanded(self) -> Array:
        return self._model.scorer.expand(self._example.features)

    def _score_spans(self, spans: Spans) -> Array:
        return self._loglikes.spans(*spans, self._pdf_of)

    def acoustics(self, path: Path, frames: Array) -> Score:
        chosen, tids = self._frames[frames], path.alignment[frames]
        loglikes = self._score_spans(Spans(chosen, np.arange(len(tids) + 1, dtype=np.int32), tids))
        posterior = Posterior(chosen, tids, np.ones(len(tids)))
        return Score(self.acwt * loglikes.sum(), ((1.0, posterior),))

    def accumulate(self, score: Score, sums: Array) -> None:
        for weight, term in score._terms:
            if isinstance(term, MeanGradient):
                gradient = weight / self.acwt * term.gradient
                self._model.scorer.add_mean_gradient(term.gaussians, gradient, sums)
        if found := self._posterior(score):
            self._model.accumulate(self._example.features, *found, sums)

    def _posterior(self, score: Score) -> tuple[Posterior, float] | None:
        """A score's derivative by each scaled log-likelihood, as weights on pdfs, if it has one.

        With it comes the weight below which one is negligible.
        """
        settings = self._config.settings
        # A term that occurs many times, as the reference does, is visited once.
        merged: dict[tuple[int, bool], tuple[float, Posterior]] = {}
        keep_signs = settings.drop_frames or not settings.cancel
        for weight, term in score._terms:
            if isinstance(term, Posterior):
                slot = (id(term), keep_signs and weight > 0)
                merged[slot] = (weight + merged.get(slot, (0.0,))[0], term)
        if not merged:
            return None
        posterior = Posterior.sum(merged.values())
        floor = self._weight_floor * np.abs(posterior.weights).max(initial=0)
        # ML statistics have no denominator, which must not make every frame look disjoint.
        drop_frames = settings.drop_frames and len(merged) > 1
        return posterior.by_pdf(self.num_frames, self._pdf_of, settings.cancel, drop_frames), floor

    def fix(self, competitors: Sequence[Path]) -> FixedPaths:
        paths = [self.reference(), *competitors]
        return {
            "words": [list(path.words) for path in paths],
            "alignments": np.stack([path.alignment for path in paths]),
            "graph_costs": [path._graph_cost for path in paths],
        }


class LatticeSpace(WordSpace):
    """The reference is the given alignment, whether or not the lattice has it."""

    @lazy
    def _rescored(self) -> tuple[_Scored, Path]:
        """The lattice and the reference, under the model."""
        _, _, words, alignment, cost, lattice = self._example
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


def _with_fixed_paths(example: Example, fixed: FixedPaths) -> Example:
    """The example with a lattice of just these paths, the first of which is the reference."""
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
    return example._replace(alignment=alignments[0], graph_cost=costs[0], lattice=lattice)


class GraphSpace(WordSpace):
    """The reference is every path of the graph that spells the transcript."""

    bonus_share = 1.0  # of a bonus, in guiding the search
    # Whether a sum over all paths has the transcript's even if the search has lost them.
    adds_reference = False
    most_arcs: int | None = None  # of a lattice, for each frame
    transcript_graph: Graph | None = None  # its paths, if the graph lacks one of its words

    @lazy
    def _searches(self) -> dict[object, tuple[FrameGain | None, _Scored]]:
        return {}

    def _search(self, graph: Graph | None, beams: Beams, bonus: FrameGain | None) -> _Scored:
        most = self.most_arcs and self.most_arcs * max(self.num_frames, _SHORT)
        problem = self._loglikes, self._pdf_of, self.acwt, beams, bonus
        lattice = graph and search(graph, *problem, most_arcs=most)
        if not lattice:
            raise Skip("no path that spells the transcript in its number of frames")
        return _Scored(lattice, lattice.scores(self.acwt))

    def _paths(self, bonus: FrameGain | None) -> _Scored:
        name: object = None
        graph, beams = self._config.graph, self._config.pruning.beams
        if bonus is not None and beams.beam < math.inf:
            *arrays, scale = gain_arrays(bonus)
            name = (*map(id, arrays), scale)
        if name not in self._searches:  # The bonus is kept, so that its ids stay its own.
            scored = self._search(graph, beams, bonus and self.bonus_share * bonus)
            self._searches[name] = (bonus, scored)
        return self._searches[name][1]

    @lazy
    def _alignments(self) -> _Scored:
        """The paths that spell the transcript."""
        assert self._config.graph is not None
        graph = self.transcript_graph or self._config.graph.restrict(
            self._example.words, self._config.next_words
        )
        return self._search(graph, self._config.pruning.reference_beams, None)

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

    def log_sum(self, bonus: FrameGain | None = None, *, wrong_only: bool = False) -> Score:
        if wrong_only or not self.adds_reference:
            return super().log_sum(bonus, wrong_only=wrong_only)
        wrong, (lattice, scores) = super().log_sum(bonus, wrong_only=True), self._alignments
        scores = scores + lattice.spans.gains(bonus) if bonus else scores
        total, weights = posteriors(lattice.dag, scores, self._floor)
        return logsumexp([wrong, self._spread(total, lattice, weights)])

    def observed_margin(self) -> float:
        _, scored = self._searches.get(None) or next(iter(self._searches.values()), (None, None))
        return self.reference().value - self._best_wrong_arcs(scored or self._paths(None))[0]

    def keep(self) -> tuple[_Scored, _Scored]:
        """The transcript's paths, and the competitors that the first search found.

        Each lattice comes with the scores that guided its search.
        """
        if not self._searches:
            self._paths(None)
        bonus, (lattice, scores) = next(iter(self._searches.values()))
        guide = scores + self.bonus_share * lattice.spans.gains(bonus) if bonus else scores
        return self._alignments, _Scored(lattice, guide)


class NarrowSpace(GraphSpace):
    """A search with narrow beams, which a whole bonus would lead astray."""

    bonus_share, adds_reference = 0.5, True
    most_arcs = 400  # Flat scores would give a transcript's lattice the square of its length.

    def _search(self, graph: Graph | None, beams: Beams, bonus: FrameGain | None) -> _Scored:
        """A search that ends below the transcript has lost its way, and so perhaps its rivals."""
        if graph is not self._config.graph:
            return super()._search(graph, beams, bonus)
        for attempt in beams.attempts():
            lattice, scores = found = super()._search(graph, attempt, bonus)
            guide = scores + lattice.spans.gains(bonus) if bonus else scores
            if best_path(lattice.dag, guide)[0] > self.reference().value - 1e-2:
                break
        return found

    def _wrong_paths(self, lattice: Lattice) -> tuple[Dag, Array | slice]:
        """Setting the transcript apart may copy a poor model's lattice once for each word."""
        best = best_path(lattice.dag, lattice.scores(self.acwt))[0]
        if best > self.reference().value + _FAR_BEHIND:
            return lattice.dag, slice(None)
        return super()._wrong_paths(lattice)


class KeptSpace(GraphSpace):
    """What an earlier search of the graph found, scored again."""

    adds_reference = True  # Without its paths, the sum has no lower bound.

    def __init__(
        self,
        config: WordSpaceConfig,
        example: Example,
        model: AcousticModel,
        initial: AcousticModel,
        kept: tuple[Lattice, Lattice],
    ) -> None:
        super().__init__(config, example, model, initial)
        self._kept = kept
        if floor := config.pruning.kept_floor:
            self._floor, self._weight_floor = floor, 10 * floor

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


def open_space(
    config: WordSpaceConfig,
    example: Example,
    model: AcousticModel,
    initial: AcousticModel,
    fixed: FixedPaths | None = None,
    kept: tuple[Lattice, Lattice] | None = None,
) -> WordSpace:
    """The space of the fixed paths, the example's lattice, the kept paths, or else the graph."""
    if fixed is not None:
        example = _with_fixed_paths(example, fixed)
    if example.lattice is not None:
        return LatticeSpace(config, example, model, initial)
    if kept is None:
        kind = NarrowSpace if config.pruning.is_narrow else GraphSpace
        return kind(config, example, model, initial)
    return KeptSpace(config, example, model, initial, kept)
