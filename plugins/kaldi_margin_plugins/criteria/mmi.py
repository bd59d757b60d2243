from dataclasses import dataclass

from kaldi_margin import Criterion, Score, Space, option


@dataclass(frozen=True)
class Mmi(Criterion):
    """Maximum mutual information, boosted if asked: Kaldi's train_mmi.sh.

    With a boost, this is Sha and Saul's reweighted conditional likelihood (eq. 17).
    """

    name = "mmi"
    worth_trying = {"boost": (0.25, 0.1, 0.5)}
    optimizer = "ebw"
    defaults = {"relative-adam": {"learning_rate": 0.006}}
    needs_graph_score = False

    boost: float = option(0.0, "Bonus for each frame of a path with the wrong phone.", low=0)
    boost_silence: bool = option(False, "Count wrong silence frames too.")

    def objective(self, space: Space) -> Score:
        bonus = self.boost * space.frame_errors(silence=self.boost_silence)
        return space.reference_sum() - space.log_sum(bonus)
