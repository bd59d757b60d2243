from dataclasses import dataclass

from kaldi_margin import Score, Space, option
from kaldi_margin_plugins.criteria._restrained import Restrained


@dataclass(frozen=True)
class Memmi(Restrained):
    """Margin-enhanced MMI: an utterance weighs 1 if wrong, 1 - beta if barely right, else 0."""

    name = "memmi"
    worth_trying = {"zeta": (15.0, 1.5), "beta": (0.2, 0.8)}

    beta: float = option(0.5, "Share of 1-best MMI against the margin term.", low=0, high=1)
    zeta: float = option(5.0, "Margins below this, in units of F, are small.", low=0)

    def objective(self, space: Space) -> Score:
        margin = space.margin()
        small = margin if margin.value < self.zeta else Score(0)
        return self.beta * margin.clip(high=0) + (1 - self.beta) * small
