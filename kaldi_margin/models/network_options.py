"""How networks are trained: the schedule of cross-entropy, and the optimizer for a criterion."""

from dataclasses import dataclass
from typing import Any, cast

from kaldi_margin._util.errors import MAX_SKIPPED
from kaldi_margin._util.options import Options, option
from kaldi_margin.plugin.optimizer import Optimizer, Problem
from kaldi_margin.plugin.settings import Facts

_WARMUP = 10  # steps
_EPOCHS, _EPOCHS_ON_AN_ENCODER = 6, 3  # at five hours of speech
_ENOUGH_HOURS, _ENOUGH_VOICES, _LEAST_NEW = 0.75, 5.0, 0.25  # for a chain model's new weights
_LEAST_STEPS = 1000  # of a new chain model
_OF_DECAY = "Each step shrinks the matrices by this times the learning rate."


def epochs_for(at_five_hours: int, hours: float) -> int:
    """Of a new chain model. Less speech gets more."""
    return round(at_five_hours * min(max((5 / hours) ** 0.4, 0.25), 2))


def _batch_seconds_for(facts: Facts) -> float:
    """Less speech gets smaller minibatches, so that an epoch still has about 150 steps."""
    return float(min(max(round(3600 * facts.hours / 150, -1), 10), 100))


@dataclass(frozen=True)
class Muon(Optimizer):
    """Muon for a network's matrices, and AdamW for its other weights.

    It works on torch's tensors and not on a flat vector, so it needs more of the host than a plugin
    gets: the objective as a function of the network's output.
    """

    name = "muon"
    worth_trying = {"learning_rate": (0.004, 0.02)}  # noqa: RUF012

    learning_rate: float = option(0.01, "Size of a step, as a spectral norm.", low=0)
    batch_seconds: float = option(100.0, "Seconds of speech in a minibatch.", low=0.01)
    shards: int = option(4, "Parts of a minibatch, for threads or processes.", low=1)
    augment: float = option(1.0, "Strength of the augmentation; 0 is none.", low=0, high=4)

    @classmethod
    def defaults_for(cls, facts: Facts) -> dict[str, object]:
        return {"batch_seconds": _batch_seconds_for(facts)}

    def step(self, problem: Problem, model: Any) -> Any:
        # With a steady rate, a run can be extended. The mean over the run stands in for a decay.
        return _descend(self, problem, model, (1.0, 1.0), averages=True)


@dataclass(frozen=True)
class FallingMuon(Muon):
    """Muon for a new chain model, with a rate that falls to zero over the run."""

    name = "falling-muon"

    learning_rate: float = option(0.006, "The first step, as a spectral norm.", low=0)
    shards: int = option(2, "Parts of a minibatch, for threads or processes.", low=1)
    weight_decay: float = option(0.1, _OF_DECAY, low=0)

    @classmethod
    def defaults_for(cls, facts: Facts) -> dict[str, object]:
        """More epochs learn the training speech by heart. But very little speech has few steps."""
        seconds = facts.hours * 3600
        batch = float(round(min(max(seconds / 200, 4), 100)))
        epochs = max(epochs_for(4, facts.hours), min(round(_LEAST_STEPS * batch / seconds), 64))
        return {"num_iters": epochs, "max_iters": epochs, "batch_seconds": batch}

    def step(self, problem: Problem, model: Any) -> Any:
        return _descend(self, problem, model, _shares_left(problem), self.weight_decay)


@dataclass(frozen=True)
class RelativeAdam(Optimizer):
    """Adam for a chain model, with a rate that falls to zero over the run.

    Its result is mixed with the old weights, as in Wortsman et al., Robust Fine-Tuning of Zero-Shot
    Models.
    """

    name = "relative-adam"
    worth_trying = {"learning_rate": (0.0015, 0.006)}  # noqa: RUF012

    learning_rate: float = option(0.003, "The first step, as a share of a matrix's RMS.", low=0)
    batch_seconds: float = option(27.0, "Seconds of speech in a minibatch.", low=0.01)
    shards: int = option(2, "Parts of a minibatch, for threads or processes.", low=1)
    augment: float = option(0.0, "Strength of the augmentation; 0 is none.", low=0, high=4)
    keep_old: float = option(
        0.0, "Share of the old weights in the result. Few hours or voices raise it.", low=0, high=1
    )

    @classmethod
    def defaults_for(cls, facts: Facts) -> dict[str, object]:
        """What is learnt grows in proportion to a step, and what is forgotten as its square."""
        share = min(facts.hours / _ENOUGH_HOURS, facts.voices / _ENOUGH_VOICES, 1.0)
        return {"keep_old": round(1 - max(share, _LEAST_NEW), 2)}

    def step(self, problem: Problem, model: Any) -> Any:
        model = _descend(self, problem, model, left := _shares_left(problem))
        return model if left[1] else model.mixed_with_file(self.keep_old)


def _shares_left(problem: Problem) -> tuple[float, float]:
    """Of the run, as this epoch begins and as it ends."""
    epochs = cast(Any, problem).settings.max_iters
    return 1 - (problem.iteration - 1) / epochs, 1 - problem.iteration / epochs


def _descend(
    options: Muon | RelativeAdam,
    problem: Problem,
    model: Any,
    shares: tuple[float, float],
    weight_decay: float = 0.0,
    *,
    averages: bool = False,
) -> Any:
    """One epoch, which begins and ends at these shares of the learning rate."""
    from kaldi_margin.models.descent import Epoch, ScoresProblem, Steps

    host = cast(ScoresProblem, problem)
    steps = Steps(
        rates=(shares[0] * options.learning_rate, shares[1] * options.learning_rate),
        warmup=_WARMUP if problem.iteration == 1 else 0,
        weight_decay=weight_decay,
        batch_frames=max(round(options.batch_seconds / host.frame_shift), 1),
        shards=options.shards,
        augment=options.augment,
        averages=averages,
    )
    epoch = Epoch(
        number=problem.iteration,
        seed=host.settings.seed,
        network=model,
        state=problem.state,
        objective=host.on_scores(),
        indices=host.indices,
        lengths=host.lengths,
        steps=steps,
        device=host.workers.device,
        nj=host.workers.threads,
    )
    weights, problem.state, result = epoch.lead(host.workers.directory, host.advance)
    host.note_epoch(result)
    return model.with_arrays(weights)


@dataclass(frozen=True)
class Schedule(Options):
    num_epochs: int = option(_EPOCHS, "Passes over the data.", low=1)
    learning_rate: float = option(0.02, "The largest step, as a spectral norm.", low=0)
    weight_decay: float = option(0.1, _OF_DECAY, low=0)
    batch_seconds: float = option(100.0, "Seconds of speech in a minibatch.", low=0.01)
    shards: int = option(4, "Parts of a minibatch, for threads or processes.", low=1)
    augment: float = option(1.0, "Strength of the augmentation; 0 is none.", low=0, high=4)
    seed: int = option(0, "Seed of the weights, the order and the augmentation.", low=0)
    max_skipped: float = option(
        MAX_SKIPPED, "Stop if a larger share of the utterances is unusable.", low=0, high=1
    )

    @staticmethod
    def defaults_for(facts: Facts) -> dict[str, object]:
        """Less speech gets more epochs."""
        at_five_hours = _EPOCHS_ON_AN_ENCODER if facts.encoder else _EPOCHS
        epochs = at_five_hours * min(max((5 / facts.hours) ** 0.4, 0.4), 4)
        return {"num_epochs": round(epochs), "batch_seconds": _batch_seconds_for(facts)}
