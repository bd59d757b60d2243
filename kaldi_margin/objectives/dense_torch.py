"""The lattice-free space in torch, for scores that lie on a GPU and are to stay there.

A criterion asks about one utterance at a time, but a GPU needs the whole batch. So the first
question is answered for all. Of an answer, only its value comes to the host.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Example
from kaldi_margin.models.model import GivenScores
from kaldi_margin.objectives.dense import LOWEST, NUDGE, DenseConfig, DenseSpace, Reference
from kaldi_margin.plugin.criterion import FrameGain, Unit, gain_arrays
from kaldi_margin.plugin.score import Score
from kaldi_margin.search.dense import DenseGraph

_NEVER = -1e30  # in place of minus infinity, whose differences are NaN

Sums = tuple[list[float], Tensor]  # each utterance's value, and their derivatives by the scores


class TorchGraphs(NamedTuple):
    """`DenseGraph`s, padded to one size, with logs for weights. A single one serves any batch."""

    starts: Tensor  # [graphs, states]
    finals: Tensor  # [graphs, states]
    stages: list[tuple[Tensor, Tensor, Tensor]]  # sources, targets and weights, [graphs, arcs] each
    exits: Tensor  # [graphs, units]
    pdfs: Tensor  # [graphs, units, 2]

    @staticmethod
    def of(graphs: Sequence[DenseGraph], device: torch.device) -> "TorchGraphs":
        """No arc of a stage leads to the source of another of that stage."""
        size = max(len(graph.finals) for graph in graphs)

        def padded(arrays: Sequence[Array]) -> Tensor:
            if arrays[0].dtype.kind == "f":
                logs = [torch.from_numpy(own).log().clamp(min=_NEVER) for own in arrays]
                return pad_sequence(logs, True, _NEVER).to(device)
            return pad_sequence([torch.from_numpy(a.astype(np.int64)) for a in arrays], True).to(
                device
            )

        stages, numbers = [], [graph.stages() for graph in graphs]
        for stage in range(max(own.max() for own in numbers) + 1):
            arcs = []
            for graph, own in zip(graphs, numbers, strict=True):
                # The units' nodes come after the padded states.
                shift = (graph.targets >= len(graph.finals)) * (size - len(graph.finals))
                columns = graph.sources, graph.targets + shift, graph.weights
                arcs.append([column[own == stage] for column in columns])
            sources, targets, weights = map(padded, zip(*arcs, strict=True))
            stages.append((sources, targets, weights))
        starts = padded([1.0 * (np.arange(len(g.finals)) == g.start) for g in graphs])
        finals, exits, pdfs = (
            padded([getattr(g, name) for g in graphs]) for name in ("finals", "exits", "pdfs")
        )
        return TorchGraphs(starts, finals, stages, exits, pdfs)

    def posteriors(self, scores: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the sum over all paths, [utterances], and its derivative by the scores.

        Those are [utterances, frames, pdfs], in double precision.
        """
        (count, frames, _), size, units = scores.shape, self.finals.shape[1], self.exits.shape[1]
        exits, first, later = (own.expand(count, -1) for own in (self.exits, *self.pdfs.unbind(2)))
        stages = [[own.expand(count, -1) for own in stage] for stage in self.stages]
        nothing = scores.new_full((count, size + units), _NEVER)
        alpha, totals = [nothing[:, size:]], nothing[:, 0]
        nodes = pad(self.starts.expand(count, -1), (0, units), value=_NEVER)
        for t in range(frames + 1):
            nodes = _added(nodes if t == 0 else nothing, exits, alpha[t])
            for sources, targets, weights in stages:
                nodes = _added(nodes, targets, nodes.gather(1, sources) + weights)
            ending = (nodes[:, :size] + self.finals).logsumexp(1)
            totals = torch.where(lengths == t, ending, totals)
            if t < frames:
                entered = nodes[:, size:] + scores[:, t].gather(1, first)
                alpha.append(entered.logaddexp(alpha[t] + scores[:, t].gather(1, later)))
        # An utterance that has no path gets no posteriors.
        finals = self.finals - totals.where(totals > _NEVER / 2, -_NEVER)[:, None]
        shares, beta = torch.zeros_like(scores), nothing[:, size:]
        for t in range(frames, 0, -1):
            entering = staying = beta
            if t < frames:
                entering, staying = (beta + scores[:, t].gather(1, own) for own in (first, later))
            nodes = torch.cat([finals.where(lengths[:, None] == t, _NEVER), entering], 1)
            for sources, targets, weights in reversed(stages):
                nodes = _added(nodes, sources, nodes.gather(1, targets) + weights)
            beta = staying.logaddexp(nodes.gather(1, exits))
            stayed = (alpha[t - 1] + scores[:, t - 1].gather(1, later) + beta).exp()
            shares[:, t - 1].scatter_add_(1, later, stayed)
            shares[:, t - 1].scatter_add_(1, first, (alpha.pop() + beta).exp() - stayed)
        return totals.where(totals > _NEVER / 2, -math.inf), shares


def _added(logs: Tensor, places: Tensor, terms: Tensor) -> Tensor:
    """Each row with its terms added at their places. All are logs."""
    peaks = logs.scatter_reduce(1, places, terms, "amax")
    shares = (terms - peaks.gather(1, places)).exp()
    return (logs - peaks).exp().scatter_add_(1, places, shares).log() + peaks


class TorchBatch:
    """`scores` is [utterances, frames, pdfs], and finite. `every` has the config's graph.

    `rights` has each utterance's `PhoneLattice`.
    """

    def __init__(
        self,
        config: DenseConfig,
        every: TorchGraphs,
        rights: Sequence[Any],
        scores: Tensor,
        lengths: Sequence[int],
    ) -> None:
        self.config, self.scores, self.lengths = config, scores, lengths
        self._every, self._rights = every, rights
        scaled = config.acwt * scores.double()
        self._scaled = scaled.clamp(min=scaled.amax(2, keepdim=True) + LOWEST)
        self._lengths = torch.tensor(lengths, device=scores.device)
        self._known: dict[object, Any] = {}

    @cached_property
    def _right(self) -> TorchGraphs:
        return TorchGraphs.of([own.dense() for own in self._rights], self.scores.device)

    def _boosted(self, bonus: FrameGain | None) -> tuple[object, Tensor]:
        """A name for the scores with a bonus that `comparison` made, and those scores."""
        if not bonus:
            return None, self._scaled
        table, scale = _parts(bonus)
        if (name := (id(table), scale)) not in self._known:
            self._known[name] = self._scaled + scale * table
        return name, self._known[name]

    def sums(self, bonus: FrameGain | None, *, is_right: bool) -> Sums:
        name, scores = self._boosted(bonus)
        if (key := (name, is_right)) not in self._known:
            graphs = self._right if is_right else self._every
            totals, shares = graphs.posteriors(scores, self._lengths)
            self._known[key] = totals.tolist(), shares
        return self._known[key]

    def expected(self, gain: FrameGain, bonus: FrameGain | None) -> Sums:
        (table, scale), (name, scores) = _parts(gain), self._boosted(bonus)
        if (key := (name, id(table))) not in self._known:  # The gains are from 0 to 1.
            up, down = (
                self._every.posteriors(scores.add(table, alpha=step), self._lengths)[1]
                for step in (NUDGE, -NUDGE)
            )
            values = ((up + down) * table).sum((1, 2)) / 2
            self._known[key] = values.tolist(), (up - down) * (0.5 / NUDGE)
        values, slopes = self._known[key]
        return [scale * value for value in values], slopes

    def comparison(self, unit: Unit, same: bool, silence: bool) -> Tensor:
        """The gain of each pdf, [utterances, frames, pdfs]."""
        if (key := (unit, same, silence)) not in self._known:
            right, units = self.sums(None, is_right=True)[1], self.config.units(unit)
            counts = (
                np.ones(len(units)) if silence else ~np.isin(units, units[self.config.silent_pdfs])
            )
            places = torch.from_numpy(units).to(right.device)
            table = torch.zeros_like(right).index_add_(2, places, right)[:, :, places]
            self._known[key] = (table if same else 1 - table) * right.new_tensor(counts)
        return self._known[key]


class TorchSpace(DenseSpace):
    """Only a question about a single path, or with a plugin's own gains, goes to the host."""

    def __init__(self, batch: TorchBatch, at: int, example: Example, reference: Reference) -> None:
        self._batch, self._at = batch, at
        super().__init__(batch.config, example, GivenScores(batch.scores.shape[2]), reference)

    def _count_frames(self) -> int:
        return self._batch.lengths[self._at]

    @cached_property
    def _scores(self) -> Array:
        return self._batch.scores[self._at, : self.num_frames].double().cpu().numpy()

    def _own(self, sums: Sums, weight: float = 1.0) -> Score:
        if (value := sums[0][self._at]) == -math.inf:
            raise Skip("fewer frames than its phones need")
        return Score(value, ((weight, sums[1][self._at]),))

    def _every(self, bonus: FrameGain | None) -> Score:
        if _is_on_host(bonus):
            return super()._every(bonus)
        return self._own(self._batch.sums(bonus, is_right=False))

    def _right(self, bonus: FrameGain | None) -> Score:
        if _is_on_host(bonus):
            return super()._right(bonus)
        return self._own(self._batch.sums(bonus, is_right=True))

    def expected(self, gain: FrameGain, bonus: FrameGain | None = None) -> Score:
        if _is_on_host(gain) or _is_on_host(bonus):
            return super().expected(self._on_host(gain), bonus and self._on_host(bonus))
        return self._own(self._batch.expected(gain, bonus), _parts(gain)[1])

    def _on_host(self, gain: FrameGain) -> FrameGain:
        if _is_on_host(gain):
            return gain
        table, scale = _parts(gain)
        return scale * self.pdf_gain(table[self._at, : self.num_frames].cpu().numpy())

    def _comparison(self, unit: Unit, same: bool, silence: bool) -> FrameGain:
        table: Any = self._batch.comparison(unit, same, silence)
        return FrameGain(table, np.zeros(0), np.zeros(0))

    def accumulate(self, score: Score, sums: Any) -> None:
        """`sums` is a tensor."""
        of_host = [pair for pair in score._terms if not isinstance(pair[1], Tensor)]
        for weight, term in score._terms:
            if isinstance(term, Tensor):
                sums.add_(term, alpha=weight)
        if of_host:
            super().accumulate(Score(0.0, tuple(of_host)), own := np.zeros(sums.shape))
            sums += torch.from_numpy(own).to(sums.device)


def _is_on_host(gain: FrameGain | None) -> bool:
    return bool(gain and isinstance(_parts(gain)[0], np.ndarray))


def _parts(gain: FrameGain) -> tuple[Any, float]:
    """Its table, which is a tensor unless a plugin made it, and its scale."""
    table, _, _, scale = gain_arrays(gain)
    return table, scale
