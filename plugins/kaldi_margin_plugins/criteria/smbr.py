from dataclasses import dataclass

from kaldi_margin import Criterion, Score, Space, option


@dataclass(frozen=True)
class Smbr(Criterion):
    """State-level minimum Bayes risk: the expected number of frames with the right pdf."""

    name = "smbr"
    optimizer = "ebw"
    needs_graph_score = False
    # With the smoothing of Kaldi's MPE, errors on noisy words double.
    defaults = {"ebw": {"smooth_to": "model-stats", "tau": 4000.0, "weight_tau": 1000.0}}

    count_silence: bool = option(True, "Let silence frames count as right.")

    def objective(self, space: Space) -> Score:
        return space.expected(space.frame_matches("pdf", silence=self.count_silence))
