"""The kinds of model that the host trains, as far as they bear on the options."""

from collections.abc import Mapping
from typing import NamedTuple

from kaldi_margin.models.network_options import Muon
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.settings import NO_START, Facts


class ModelKind(NamedTuple):
    name: str  # as in a run's record
    facts: Facts  # those that hold for every model of the kind
    defaults: Mapping[str, object] = {}  # They override the plugins' `defaults`.
    lacks: tuple[str, ...] = ()  # settings that mean nothing for it
    optimizer: type[Optimizer] | None = None  # the only one that can train it, if plugins cannot


GMM_HMM = ModelKind("gmm-hmm", Facts())
PHONE_MODEL = ModelKind(
    "phone model",
    Facts(phone_model=True),
    {
        "unnormalized": True,
        "ml_weight": 0.0,
        "jitter": 0.0,
        "jitter_frames": 1,
        "dropout": 0.0,
        "sparse_steps": False,
        "pull": 1.0,
        "acwt": 0.2,
        "patience": 4,
    },
    (
        *("competitors", "max_drift", "beam", "jitter", "jitter_frames", "dropout"),
        *("sparse_steps", "cancel", "drop_frames", "start_from", "max_disk", "stretch"),
    ),
)
NETWORK = ModelKind(
    "network",
    Facts(network=True, hours=5.0),
    {
        "start_from": NO_START,
        # A network soon learns to beat the competitors that are kept, and loses to others.
        "competitors": "graph",
        "max_drift": 1.0,
        "ml_weight": 0.1,
        "num_iters": 3,
        "max_iters": 3,
        "max_disk": 100.0,
        "acwt": 0.125,
    },
    (
        *("start_from", "update", "unnormalized", "pull", "jitter", "jitter_frames", "dropout"),
        *("sparse_steps", "stretch"),
    ),
    Muon,
)


def kind_of(facts: Facts) -> ModelKind:
    return NETWORK if facts.network else PHONE_MODEL if facts.phone_model else GMM_HMM
