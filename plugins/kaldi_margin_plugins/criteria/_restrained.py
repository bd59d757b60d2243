"""What keeps a criterion from learning a good model's few training errors by heart."""

from kaldi_margin import Criterion, Facts

NOISY_STEPS = {
    "average": "run",
    "jitter": 0.3,
    "jitter_frames": 10,
    "dropout": 0.3,
    "sparse_steps": True,
}


class Restrained(Criterion):
    """One with no pull to the seed, whose strength would depend on the criterion's scale."""

    @classmethod
    def defaults_for(cls, facts: Facts) -> dict[str, object]:
        overfits = facts.optimizer == "adam" and not (facts.single_gaussians or facts.phone_model)
        return {**NOISY_STEPS, "learning_rate": 0.01} if overfits else {}
