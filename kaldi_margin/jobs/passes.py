"""One pass over some utterances. Threads, cluster jobs and minibatches all come down to this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.parallel import interruptible
from kaldi_margin._util.types import Array

Advance = Callable[[int], None]


class Corpus:
    """Utterances that are ready for passes."""

    keys: Sequence[str]
    lengths: Array  # [utterances] frames; a corpus that is only streamed need not know them
    address: Callable[[], "Corpus"] | None = None  # a frozen dataclass that opens it elsewhere


@dataclass(eq=False)
class PassResult:
    """The result of a pass. Those of disjoint utterances add up."""

    sums: Any = None  # the statistics, if the pass has any
    findings: dict[int, Any] = field(default_factory=dict)  # by utterance
    skipped: dict[str, str] = field(default_factory=dict)

    def add(self, other: "PassResult") -> None:
        if self.sums is None:
            self.sums = other.sums
        elif other.sums is not None:
            self.sums += other.sums
        self.findings |= other.findings
        self.skipped |= other.skipped


@dataclass(frozen=True, eq=False, kw_only=True)
class Pass(ABC):
    """What to do with each utterance. Its fields travel to other processes: see `wire`."""

    given: Mapping[int, Any] = field(default_factory=dict)  # by utterance; a job gets only its own

    has_large_findings = False  # If it has, a stream keeps few of them waiting.

    def zero_sums(self, corpus: Any) -> Any:
        return None

    @abstractmethod
    def visit(self, corpus: Any, index: int, sums: Any) -> Any:
        """Add an utterance's statistics to `sums`, and return a finding; or raise Skip."""

    def run(
        self, corpus: Corpus, indices: list[int], advance: Advance = lambda _: None
    ) -> PassResult:
        sums = self.zero_sums(corpus)
        return PassResult(sums, *self.visit_all(corpus, indices, sums, advance))

    def visit_all(
        self, corpus: Corpus, indices: list[int], sums: Any, advance: Advance
    ) -> tuple[dict[int, Any], dict[str, str]]:
        findings, skipped = {}, {}
        for index in interruptible(indices):
            try:
                findings[index] = self.visit(corpus, index, sums)
            except Skip as skip:
                skipped[corpus.keys[index]] = str(skip)
            advance(1)
        return findings, skipped


class Share(NamedTuple):
    """The utterances that one thread or job visits, and what the pass is given for them."""

    indices: list[int]
    given: Mapping[int, Any]

    def run(self, work: Pass, corpus: Corpus, advance: Advance = lambda _: None) -> PassResult:
        return replace(work, given=self.given).run(corpus, self.indices, advance)
