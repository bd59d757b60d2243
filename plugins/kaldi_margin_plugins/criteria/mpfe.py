from dataclasses import dataclass

from kaldi_margin import Criterion, Score, Space, option


@dataclass(frozen=True)
class Mpfe(Criterion):
    """The expected number of frames with the right phone: Kaldi's train_mpe.sh."""

    name = "mpfe"
    worth_trying = {"boost": (0.25, 0.1, 0.5)}
    optimizer = "ebw"
    needs_graph_score = False
    defaults = {"ebw": {"smooth_to": "model-stats", "weight_tau": 0.0}}

    boost: float = option(0.0, "Bonus for each frame of a path with the wrong phone.", low=0)
    count_silence: bool = option(True, "Let silence frames count as right.")

    def objective(self, space: Space) -> Score:
        bonus = self.boost * space.frame_errors(silence=False)
        return space.expected(space.frame_matches("phone", silence=self.count_silence), bonus)
