from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_margin import Array, Criterion, Facts, Path, Score, Space, option
from kaldi_margin_plugins.criteria._soft_min import share_of_soft_min, summarize_soft_min


@dataclass(frozen=True)
class Lme(Criterion):
    """Large margin estimation: raise the least margin of the correct utterances.

    Jiang, Li and Liu, algorithm 1. Support tokens and their paths are chosen as each iteration
    begins, and the optimizer then takes several steps on those paths.
    """

    name = "lme"
    needs_gmms = True
    worth_trying = {"exponent": (10.0, 2.5), "tau1": (1e3,)}
    optimizer = "gpd"
    defaults = {
        "*": {
            "start_from": "mce",
            "update": "m",
            "max_drift": 0.0,  # Each iteration decodes the training data again.
            "max_iters": 6,
            "patience": 3,
            "batch_size": 0,
            "passes": 4,
        },
        "gpd": {"learning_rate": 0.05},
        # The penalties are steep, and its line search has few passes in which to back away.
        "cg": {"learning_rate": 0.01},
    }
    refuses = dict.fromkeys(
        ("ebw", "cls"), "its penalties need several small gradient steps on fixed paths"
    )

    nbest: int = option(5, "Number of competing word strings.", low=1)
    epsilon: float = option(8.0, "Support tokens have margins from 0 to this, in F.", low=0)
    exponent: float = option(
        5.0, "Eta is set so that the widest margin's exponent is minus this.", low=1e-6
    )
    tau1: float = option(1e4, "Weight of the penalty on slopes, R1.", low=0)
    tau2: float = option(100.0, "Weight of the penalty on vertices, R2.", low=0)
    radius: float = option(0.05, "How far vertices may move without penalty: G.", low=0)
    tolerance: float = option(0.1, "Variances closer than this ratio count as equal.", low=1e-9)

    @classmethod
    def defaults_for(cls, facts: Facts) -> dict[str, object]:
        # Few isolated words have narrow margins, and their graph is cheap to search widely.
        return {"epsilon": 25.0, "nbest": 30} if facts.isolated_words else {}

    def widest_margin(self) -> float:
        return self.epsilon

    def support(self, space: Space) -> Sequence[Path]:
        reference, rivals = space.reference().value, space.competitors(self.nbest)
        if not rivals or reference < rivals[0].value:
            return []
        return [rival for rival in rivals if reference - rival.value <= self.epsilon]

    def survey(self, space: Space) -> Sequence[float]:
        return [space.reference().value - rival.value for rival in space.competitors(self.nbest)]

    def summarize(self, current: Array, initial: Array) -> Mapping[str, float]:
        eta = self.exponent / max(float(initial.max(initial=0)), 1e-3)
        return summarize_soft_min(current, eta) | {"pairs": max(len(current), 1)}

    def objective(self, space: Space) -> Score:
        reference, total = space.reference(), Score(0)
        right = space.gaussians(reference)
        for rival in space.competitors(self.nbest):
            total += share_of_soft_min(reference - rival, space.summary)
            if self.tau1 or self.tau2:
                total -= (
                    self._penalty(space, right, space.gaussians(rival)) / space.summary["pairs"]
                )
        return total

    def _penalty(self, space: Space, right: Array, wrong: Array) -> Score:
        """Eq. 41 and 42 for one pair of paths, given each frame's two Gaussians.

        Where two variances are equal, the margin is linear in x with slope K (eq. 17); elsewhere
        it is a parabola with vertex B (eq. 20). R1 and R2 are means over the disputed frames and
        dimensions, in units of the deviation, so that one setting suits any length and features.
        """
        i, j = right[right != wrong], wrong[right != wrong]
        if len(i) == 0:
            return Score(0)
        now, start = space.model.means, space.initial_model.means
        var_i, var_j = space.initial_model.variances[i], space.initial_model.variances[j]
        variance, size = np.sqrt(var_i * var_j), var_i.size
        linear = np.abs(var_i - var_j) <= self.tolerance * variance

        gap = now[i] - now[j]
        r1_change = (linear * (gap**2 - (start[i] - start[j]) ** 2) / variance).sum() / size
        r1_slope = 4 * self.tau1 * r1_change * linear * gap / variance / size

        scale = ~linear / np.where(linear, 1, (var_i - var_j) * np.sqrt(variance))
        shift = ((now[j] - start[j]) * var_i - (now[i] - start[i]) * var_j) * scale
        r2_excess = max((shift**2).sum() / size - self.radius**2, 0)
        r2_slope = 4 * self.tau2 * r2_excess * shift * scale / size

        return Score.of_means(
            self.tau1 * r1_change**2 + self.tau2 * r2_excess**2,
            np.concatenate([i, j]),
            np.concatenate([r1_slope - r2_slope * var_j, r2_slope * var_i - r1_slope]),
        )
