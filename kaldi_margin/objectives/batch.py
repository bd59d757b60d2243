"""A criterion on a batch of spaces that are all open at once, as with a network's output."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.parallel import thread_map
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Example
from kaldi_margin.jobs.passes import PassResult
from kaldi_margin.models.model import GivenScores
from kaldi_margin.objectives.corpus import CorpusAddress, WordCorpus
from kaldi_margin.objectives.dense import DenseAddress, DenseCorpus
from kaldi_margin.objectives.passes import (
    FixedPaths,
    HostSpace,
    ObjectivePass,
    SpacePass,
    SupportPass,
    SurveyPass,
    Surveys,
    summarize,
)
from kaldi_margin.plugin.criterion import Criterion, overrides
from kaldi_margin.plugin.registry import blaming

if TYPE_CHECKING:  # They import torch.
    from kaldi_margin.models.descent import Shard
    from kaldi_margin.models.processes import Processes


class Batch:
    """`keys` names the utterances by index, and `open_space` gives one's space or raises Skip."""

    def __init__(
        self,
        criterion: Criterion,
        keys: Mapping[int, str],
        open_space: Callable[[int], HostSpace],
        threads: int | None,
    ) -> None:
        self._criterion, self._keys = criterion, keys
        self._open, self._threads = open_space, threads
        self._spaces: dict[int, HostSpace] = {}  # A space remembers its search.

    def support(self) -> PassResult:
        return self._ask(SupportPass, {})

    def survey(self) -> PassResult:
        return self._ask(SurveyPass, {})

    def objective(
        self, ml_weight: float, summary: Mapping[str, float], sums: Mapping[int, Array], **more: Any
    ) -> PassResult:
        """Each utterance's `Contribution`. Its statistics are added to its own array in `sums`."""
        return self._ask(ObjectivePass, sums, ml_weight=ml_weight, summary=summary, **more)

    def _ask(self, kind: type[SpacePass], sums: Mapping[int, Any], **fields: Any) -> PassResult:
        unused = GivenScores(0)  # Each space comes with its own scores.
        work = kind(criterion=self._criterion, model=unused, initial_model=unused, **fields)

        def visit(index: int) -> PassResult:
            try:
                if index not in self._spaces:
                    self._spaces[index] = self._open(index)
                with blaming(f"criterion {self._criterion.name}, on {self._keys[index]},"):
                    return PassResult(None, {index: work.ask(self._spaces[index], sums.get(index))})
            except Skip as skip:
                return PassResult(None, {}, {self._keys[index]: str(skip)})

        total = PassResult()
        for result in thread_map(visit, self._keys, self._threads):
            total.add(result)
        return total


@dataclass(eq=False)
class SequenceObjective:
    """A criterion on a network's scores. An utterance's finding is its `Contribution`."""

    address: CorpusAddress | DenseAddress
    criterion: Criterion
    fixed: Mapping[int, FixedPaths]
    first_survey: Surveys

    @cached_property
    def corpus(self) -> WordCorpus | DenseCorpus:
        """The first process has it open already, and sets this."""
        return self.address()

    def load(self, index: int) -> Example:
        return self.corpus.load(index)

    def slopes(
        self, shards: Sequence["Shard"], log_priors: Array, threads: int, processes: "Processes"
    ) -> tuple[list[Any], PassResult]:
        corpus, settings = self.corpus, self.address.settings
        scores = [shard.scores(log_priors) for shard in shards]
        gradients = [np.zeros_like(matrices) for matrices in scores]
        inputs, sums = {}, {}
        for shard, matrices, gradient in zip(shards, scores, gradients, strict=True):
            if not np.isfinite(matrices).all():  # A search cannot take them, and the step fails.
                gradient[:] = np.nan
                continue
            for at, index in enumerate(shard.indices):
                model = GivenScores(matrices.shape[2], shard.rows[at])
                inputs[index] = shard.examples[at]._replace(features=matrices[at]), model, model
                sums[index] = gradient[at]

        def open_space(index: int) -> HostSpace:
            return corpus.space(index, *inputs[index], self.fixed.get(index))

        batch = Batch(self.criterion, {i: corpus.keys[i] for i in inputs}, open_space, threads)
        result = batch.objective(settings.ml_weight, self._summary(batch, processes), sums)
        for gradient in gradients:
            gradient *= -settings.acwt
        return gradients, result

    def _summary(self, batch: Batch, processes: "Processes") -> dict[str, float]:
        """Of the whole minibatch, whichever processes have its shards."""
        if not overrides(self.criterion, "survey"):
            return {}
        parts = processes.exchange(list(batch.survey().findings.items()))
        current = dict(sorted(item for part in parts for item in part))
        return summarize(self.criterion, list(current), current, self.first_survey)
