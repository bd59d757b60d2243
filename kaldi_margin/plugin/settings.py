"""The host's own training options, and the facts by which plugins give them other defaults."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from kaldi_margin._util.errors import MAX_SKIPPED, InputError
from kaldi_margin._util.options import Options, option

NO_START = "none"
FREE_TO_CHANGE = ("num_iters", "max_iters", "patience", "max_skipped")  # when a run goes on


@dataclass(frozen=True)
class Settings(Options):
    num_iters: int = option(4, "Number of iterations. A network's are epochs.", low=0)
    max_iters: int = option(12, "With --dev, this replaces the default of --num-iters.", low=0)
    patience: int = option(4, "With --dev, stop after this many iterations without a gain.", low=1)
    start_from: str = option(
        NO_START,
        "A criterion that trains first, with its own defaults, in EXP/start. Its model is then "
        "the seed. With --init the default is none.",
    )
    acwt: float = option(0.1, "Acoustic scale.", low=1e-6, high=1e6)
    competitors: str = option(
        "auto",
        "Where competitors come from. kept searches DENLATS's graph once, graph searches it at "
        "every step, and lattice reads DENLATS's lattices. auto is kept if there is a graph.",
        choices=("auto", "kept", "lattice", "graph"),
    )
    max_drift: float = option(
        2.0,
        "Search again, and decode dev again, once the model is this many nats away.",
        low=0,
    )
    max_disk: float = option(
        0.0, "Megabytes of kept competitors for an hour of speech; 0 is no limit.", low=0
    )
    beam: float = option(0.0, "Beam in the graph; 0 chooses it by the graph's size.", low=0)
    stretch: float = option(
        0.0,
        "Cut utterances at their pauses into stretches of at least this many seconds, each with "
        "a margin of its own; 0 keeps them whole.",
        low=0,
        high=3600,
    )
    update: str = option("mvw", "What to train: any of m(eans), v(ariances), w(eights).")
    unnormalized: bool = option(False, "Train Sha and Saul's unnormalized Gaussians.")
    ml_weight: float = option(0.0, "Share of the ML objective added to the criterion.", low=0)
    pull: float = option(0.0, "Pull toward the seed model, in frames per Gaussian.", low=0)
    jitter: float = option(
        0.0, "Noise added to the features, in standard deviations.", low=0, high=10
    )
    jitter_frames: int = option(1, "Frames for which the noise of --jitter stays the same.", low=1)
    dropout: float = option(
        0.0, "Share of the Gaussians that are hidden from each utterance.", low=0, high=0.9
    )
    sparse_steps: bool = option(False, "Let a step move only the pdfs that its minibatch saw.")
    cancel: bool = option(True, "Cancel numerator against denominator on each frame.")
    drop_frames: bool = option(False, "Ignore frames where numerator and denominator share no pdf.")
    seed: int = option(0, "Seed of the minibatch order and the jitter.", low=0)
    max_skipped: float = option(
        MAX_SKIPPED, "Stop if a larger share of the utterances is unusable.", low=0, high=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.update or set(self.update) - set("mvw"):
            raise InputError(f"--update must be some of the letters mvw, not {self.update!r}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Facts:
    """What the host knows of a run before it begins. A plugin's `defaults_for` gets it.

    Parameters
    ----------
    isolated_words : bool, default=False
        Every training transcript is one word.
    single_gaussians : bool, default=False
        No state of the GMM-HMM has a mixture.
    phone_model : bool, default=False
        The model is one of `train_phones`, not a GMM-HMM. The first two are then false.
    network : bool, default=False
        The model is a neural network.
    encoder : bool, default=False
        That network is a head on a pretrained encoder.
    lattice_free : bool, default=False
        The competitors are all strings of phones, as in `adapt` and `train_chain`.
    hours : float, default=0.0
        The hours of training speech. 0 for a phone model, and in a dry run of `run`.
    voices : float, default=0.0
        In `adapt`, how many speakers with equal shares of that speech would be as varied. Else 0.
    optimizer : str or None, default=None
        The optimizer's name. It is None where `compare` wants the defaults for any optimizer.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> facts = km.Facts(isolated_words=True)
    >>> facts.isolated_words, facts.single_gaussians
    (True, False)
    """

    isolated_words: bool = False
    single_gaussians: bool = False
    phone_model: bool = False
    network: bool = False
    encoder: bool = False
    lattice_free: bool = False
    hours: float = 0.0
    voices: float = 0.0
    optimizer: str | None = None


class Plugin(Options):
    """What criteria, optimizers and architectures have in common."""

    name: ClassVar[str]

    worth_trying: ClassVar[Mapping[str, Sequence[object]]] = {}
    """Values of its own options for `compare` to try on dev, the most promising first."""

    @classmethod
    def defaults_for(cls, facts: Facts) -> Mapping[str, object]:
        """Override to give any options other defaults where the facts call for them.

        Parameters
        ----------
        facts : Facts
            What is known of the run.

        Returns
        -------
        mapping
            Values by option. They override `defaults`, and the user's override them.

        Examples
        --------
        >>> import kaldi_margin as km
        >>> class Careful(km.Criterion):
        ...     @classmethod
        ...     def defaults_for(cls, facts):
        ...         return {"update": "m"} if facts.single_gaussians else {}
        >>> Careful.defaults_for(km.Facts(single_gaussians=True))
        {'update': 'm'}
        """
        return {}
