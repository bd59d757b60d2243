"""The kinds of model that the host trains, as far as they bear on the options."""

from collections.abc import Mapping
from typing import NamedTuple

from kaldi_margin.plugin.options import Facts


class ModelKind(NamedTuple):
    name: str  # as in a run's record
    facts: Facts  # those that hold for every model of the kind
    defaults: Mapping[str, object] = {}  # They override the plugins' `defaults`.
    lacks: tuple[str, ...] = ()  # settings that mean nothing for it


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
        *("sparse_steps", "cancel", "drop_frames", "start_from"),
    ),
)
