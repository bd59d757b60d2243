import math
from dataclasses import dataclass

from kaldi_margin import Facts, Score, Space, logsumexp, option
from kaldi_margin_plugins.criteria._restrained import Restrained


@dataclass(frozen=True)
class Mce(Restrained):
    """Minimum classification error: a smooth count of wrong strings (Sha and Saul, eq. 8)."""

    name = "mce"
    worth_trying = {"slope": (0.07, 0.6), "eta": (0.3, 3.0)}

    nbest: int = option(5, "Number of competing word strings.", low=1)
    slope: float = option(0.2, "Slope of the sigmoid, per unit of F.", low=1e-6)
    eta: float = option(1.0, "Sharpness of the soft maximum, per unit of F.", low=1e-6)

    @classmethod
    def defaults_for(cls, facts: Facts) -> dict[str, object]:
        defaults = super().defaults_for(facts)
        if facts.isolated_words:
            # Few utterances lie near a boundary, and by themselves they throw the model about.
            defaults |= {"slope": 0.1, "ml_weight": 0.002, "average": "run"}
        if facts.single_gaussians:
            # They move so far that their competitors soon change.
            defaults |= {"max_drift": 0.5}
        return defaults

    def objective(self, space: Space) -> Score:
        rivals = space.competitors(self.nbest)
        if not rivals:
            return Score(0)
        soft_max = (logsumexp([self.eta * r for r in rivals]) - math.log(len(rivals))) / self.eta
        return -(self.slope * (soft_max - space.reference())).sigmoid()
