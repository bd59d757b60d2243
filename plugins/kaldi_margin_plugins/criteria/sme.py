from dataclasses import dataclass

from kaldi_margin import Score, Space, option
from kaldi_margin_plugins.criteria._restrained import Restrained


@dataclass(frozen=True)
class Sme(Restrained):
    """Soft margin estimation: a hinge on the mean gap over the frames that a rival disputes.

    The paper's term -lambda / rho is left out, since it is constant once rho is chosen.
    """

    name = "sme"
    worth_trying = {"rho": (5.0, 0.8, 12.0)}

    rho: float = option(2.0, "The soft margin, in unscaled log-likelihood per frame.", low=0)

    def objective(self, space: Space) -> Score:
        reference, rival = space.reference(), space.best_wrong()
        if rival is None or not (disputed := space.pdfs(reference) != space.pdfs(rival)).any():
            return Score(0)
        gap = space.acoustics(reference, disputed) - space.acoustics(rival, disputed)
        return (gap / (space.acwt * int(disputed.sum())) - self.rho).clip(high=0)
