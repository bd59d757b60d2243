from dataclasses import dataclass

from kaldi_margin import Score, Space, option
from kaldi_margin_plugins.criteria._restrained import Restrained


@dataclass(frozen=True)
class Ammi(Restrained):
    """Approximated MMI: the reference against a fraction of the best path, right or wrong."""

    name = "ammi"
    worth_trying = {"alpha": (0.6, 0.97, 0.8)}

    alpha: float = option(0.9, "Weight of the best path; the paper has 0.6.", low=0, high=1)

    def objective(self, space: Space) -> Score:
        reference, rival = space.reference(), space.best_wrong()
        best = rival if rival is not None and rival.value >= reference.value else reference
        return reference - self.alpha * best
