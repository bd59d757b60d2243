"""The options of the optimizer that trains networks by a criterion."""

from dataclasses import dataclass
from typing import Any

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.options import option
from kaldi_margin.plugin.optimizer import Optimizer, Problem
from kaldi_margin.plugin.settings import Facts


def batch_seconds_for(facts: Facts) -> float:
    """Less speech gets smaller minibatches, so that an epoch still has about 150 steps."""
    return float(min(max(round(3600 * facts.hours / 150, -1), 10), 100))


@dataclass(frozen=True)
class Muon(Optimizer):
    """Muon for a network's matrices, and AdamW for its other weights.

    It works on torch's tensors, where a plugin works on a flat vector, so the host takes its steps.
    """

    name = "muon"
    worth_trying = {"learning_rate": (0.004, 0.02)}  # noqa: RUF012

    learning_rate: float = option(0.01, "Size of a step, as a spectral norm.", low=0)
    batch_seconds: float = option(100.0, "Seconds of speech in a minibatch.", low=0.01)
    shards: int = option(4, "Parts of a minibatch, which processes share out.", low=1)
    augment: float = option(1.0, "Strength of the augmentation; 0 is none.", low=0, high=4)

    @classmethod
    def defaults_for(cls, facts: Facts) -> dict[str, object]:
        return {"batch_seconds": batch_seconds_for(facts)}

    def step(self, problem: Problem, model: Any) -> Any:
        raise InputError("optimizer muon trains only networks")
