from dataclasses import dataclass

from kaldi_margin import Score, Space
from kaldi_margin_plugins.criteria._restrained import Restrained


@dataclass(frozen=True)
class Perceptron(Restrained):
    """Learn from misrecognized utterances only: min(margin, 0)."""

    name = "perceptron"

    def objective(self, space: Space) -> Score:
        return space.margin().clip(high=0)
