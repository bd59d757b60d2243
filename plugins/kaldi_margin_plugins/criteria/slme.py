from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kaldi_margin import Array, Score, Space, option
from kaldi_margin_plugins.criteria._restrained import Restrained
from kaldi_margin_plugins.criteria._soft_min import share_of_soft_min, summarize_soft_min


@dataclass(frozen=True)
class Slme(Restrained):
    """Soft large margin estimation: the least positive margin, plus the negative margins."""

    name = "slme"
    worth_trying = {"error_weight": (0.3, 0.03), "zeta": (15.0, 1.5)}

    zeta: float = option(5.0, "Margins below this, in units of F, are small.", low=0)
    eta: float = option(1.0, "Sharpness of the soft minimum, per unit of F.", low=1e-6)
    error_weight: float = option(0.1, "Weight of each negative margin: epsilon.", low=0)

    def survey(self, space: Space) -> Sequence[float]:
        margin = space.margin().value
        return [margin] if 0 < margin < self.zeta else []

    def summarize(self, current: Array, initial: Array) -> Mapping[str, float]:
        return summarize_soft_min(current, self.eta)

    def objective(self, space: Space) -> Score:
        margin = space.margin()
        if 0 < margin.value < self.zeta:
            return share_of_soft_min(margin, space.summary)
        return self.error_weight * margin.clip(high=0)
