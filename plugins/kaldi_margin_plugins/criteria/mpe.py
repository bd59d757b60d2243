from dataclasses import dataclass

from kaldi_margin import Score, Space, option
from kaldi_margin_plugins.criteria._accuracy import expected_accuracy
from kaldi_margin_plugins.criteria._restrained import Restrained


@dataclass(frozen=True)
class Mpe(Restrained):
    """Minimum phone error: the expected phone accuracy by edit distance, over N-best strings."""

    name = "mpe"
    worth_trying = {"nbest": (50, 5)}

    nbest: int = option(20, "Number of competing word strings.", low=1)

    def objective(self, space: Space) -> Score:
        return expected_accuracy(space, self.nbest, space.phones)
