"""What a user's type checker accepts and flags. mypy checks this file, and nothing runs it.

In strict mode, an `ignore` that is not needed is an error.
"""

from typing import Any

import kaldi_margin as km
from squared_hinge import SquaredHinge

INPUTS = "data", "lang", "ali", "denlats", "exp"
PHONE_INPUTS = "data", "lang", "ali", "exp"


def built_in_options() -> None:
    km.train(*INPUTS, boost=0.1, tau=100, num_iters=2, competitors="lattice")
    km.compare(*INPUTS, dev="dev", graph="graph", boost=0.1, max_iters=2)
    km.run("exp", train="data", boost=0.1, jitter=0.5)
    km.train_phones(*PHONE_INPUTS, boost=0.1, learning_rate=0.1, max="hard")
    km.train_nnet(*PHONE_INPUTS, num_epochs=3, width=64)


def misspelt_names() -> None:
    km.train(*INPUTS, bost=0.1)  # type: ignore[call-arg]
    km.compare(*INPUTS, dev="dev", graph="graph", bost=0.1)  # type: ignore[call-arg]
    km.run("exp", train="data", bost=0.1)  # type: ignore[call-arg]
    km.train_phones(*PHONE_INPUTS, bost=0.1)  # type: ignore[call-arg]


def wrong_values() -> None:
    km.train(*INPUTS, num_iters=2.5)  # type: ignore[arg-type]
    km.train(*INPUTS, competitors="lattices")  # type: ignore[arg-type]


def options_that_a_phone_model_lacks() -> None:
    km.train_phones(*PHONE_INPUTS, jitter=0.5)  # type: ignore[call-arg]
    km.train_phones(*PHONE_INPUTS, tau=100)  # type: ignore[call-arg]


def options_of_another_package() -> None:
    km.train(*INPUTS, criterion=SquaredHinge(target=8.0))
    options: dict[str, Any] = {"target": 8.0}
    km.train(*INPUTS, criterion="squared-hinge", **options)
