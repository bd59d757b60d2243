from dataclasses import dataclass

from kaldi_margin import Criterion, Score, Space


@dataclass(frozen=True)
class Perceptron(Criterion):
    """Learn from misrecognized utterances only: min(margin, 0)."""

    name = "perceptron"

    def objective(self, space: Space) -> Score:
        return space.margin().clip(high=0)
