"""What an alignment for people consists of."""

from collections.abc import Sequence
from typing import NamedTuple

from kaldi_margin.alignment.goodness import Fit

Interval = tuple[str, float, float]  # a label, its start and its end

ALIGNED, UNTRANSCRIBED, UNSAID = "aligned", "not in the transcript", "not said"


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
