from dataclasses import dataclass

from kaldi_margin import Criterion, Facts, Score, Space, option
from kaldi_margin_plugins.criteria._restrained import NOISY_STEPS


@dataclass(frozen=True)
class LargeMargin(Criterion):
    """A hinge on a margin that grows with the Hamming distance (Sha and Saul, eq. 14 to 16)."""

    name = "large-margin"
    worth_trying = {"boost": (0.5, 0.125, 1.0, 0.25)}
    defaults = {
        "adam": {
            **NOISY_STEPS,
            "learning_rate": 0.03,
            "patience": 3,
            "ml_weight": 0.1,
            "pull": 30.0,
            "boost": 0.5,
        }
    }

    boost: float = option(0.25, "Bonus for each frame of a path with the wrong phone.", low=0)
    boost_silence: bool = option(True, "Count wrong silence frames too.")
    max: str = option(
        "soft", "Sum over the wrong paths, or take the best.", choices=("soft", "hard")
    )

    @classmethod
    def defaults_for(cls, facts: Facts) -> dict[str, object]:
        is_adam = facts.optimizer == "adam"  # The other optimizers' steps have other scales.
        if facts.phone_model:
            steps = {"learning_rate": 0.06, "average": "iteration"}
            return {"boost": 1.0, **(steps if is_adam else {})}
        defaults: dict[str, object] = {}
        if facts.network:  # A head on an encoder starts with far wider margins.
            defaults |= {"boost": 0.6 if facts.encoder else 0.3}
        if facts.optimizer == "relative-adam":  # A trained chain model has wide margins already.
            defaults |= {"boost": 2.0}
        if facts.isolated_words:
            # Silence in place of speech deletes no word; opposing it makes words absorb noise.
            defaults |= {"boost_silence": False}
        if facts.single_gaussians and is_adam:
            # They need less holding back, and they move so far that their competitors soon change.
            defaults |= {"boost": 0.25, "ml_weight": 0.05, "pull": 15.0, "max_drift": 0.5}
            defaults |= {"jitter": 0.25, "jitter_frames": 1, "learning_rate": 0.05, "patience": 4}
        if facts.single_gaussians and facts.isolated_words and is_adam:
            # No one margin suits both clean and noisy words. MCE's sigmoid finds the narrowest.
            defaults |= {"start_from": "mce", "learning_rate": 0.02}
            defaults |= {"boost": 0.5, "ml_weight": 0.01}
        return defaults

    def objective(self, space: Space) -> Score:
        bonus = self.boost * space.frame_errors(silence=self.boost_silence)
        if self.max == "soft":
            return (space.reference_sum() - space.log_sum(bonus, wrong_only=True)).clip(high=0)
        rival = space.best_wrong(bonus)
        return Score(0) if rival is None else (space.reference() - rival).clip(high=0)
