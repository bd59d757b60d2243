"""A criterion on a batch of spaces that are all open at once, as with a network's output."""

from collections.abc import Callable, Mapping
from typing import Any

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.parallel import thread_map
from kaldi_margin._util.types import Array
from kaldi_margin.jobs.passes import PassResult
from kaldi_margin.objectives.passes import ObjectivePass, SpacePass, SupportPass, SurveyPass
from kaldi_margin.objectives.space_corpus import HostSpace
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.registry import blaming


class Batch:
    """`keys` names the utterances by index, and `open_space` gives one's space or raises Skip."""

    def __init__(
        self,
        criterion: Criterion,
        keys: Mapping[int, str],
        open_space: Callable[[int], HostSpace],
        threads: int | None,
    ) -> None:
        self._criterion, self._keys, self._open, self._threads = (
            criterion,
            keys,
            open_space,
            threads,
        )
        self._spaces: dict[int, HostSpace] = {}  # A space remembers its search.

    def support(self) -> PassResult:
        return self._ask(SupportPass, {})

    def survey(self) -> PassResult:
        return self._ask(SurveyPass, {})

    def objective(
        self, ml_weight: float, summary: Mapping[str, float], sums: Mapping[int, Array]
    ) -> PassResult:
        """Each utterance's `Contribution`. Its statistics are added to its own array in `sums`."""
        return self._ask(ObjectivePass, sums, ml_weight=ml_weight, summary=summary)

    def _ask(self, kind: type[SpacePass], sums: Mapping[int, Any], **fields: Any) -> PassResult:
        work = kind(criterion=self._criterion, model=None, initial_model=None, **fields)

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
