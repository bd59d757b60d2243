"""The options of `train-nnet`, and how they follow from the amount of speech."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

from kaldi_margin._util.errors import MAX_SKIPPED, InputError
from kaldi_margin._util.options import Options, flag, option, options_of
from kaldi_margin.formats.records import GIVEN
from kaldi_margin.models.network_options import batch_seconds_for
from kaldi_margin.plugin.architecture import Architecture
from kaldi_margin.plugin.registry import blaming, registry
from kaldi_margin.plugin.settings import Facts
from kaldi_margin.training.method import DEFAULT, FOR_THE_TASK, Choice, build, merged

DEFAULT_ARCHITECTURE = "tdnn"
_EPOCHS, _EPOCHS_ON_AN_ENCODER = 6, 3  # at five hours of speech


@dataclass(frozen=True)
class Schedule(Options):
    num_epochs: int = option(_EPOCHS, "Passes over the data.", low=1)
    learning_rate: float = option(0.02, "The largest step, as a spectral norm.", low=0)
    weight_decay: float = option(
        0.1, "Each step shrinks the matrices by this times the learning rate.", low=0
    )
    batch_seconds: float = option(100.0, "Seconds of speech in a minibatch.", low=0.01)
    shards: int = option(4, "Parts of a minibatch, which processes share out.", low=1)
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
        return {"num_epochs": round(epochs), "batch_seconds": batch_seconds_for(facts)}


def choose_schedule(
    architecture: str | Architecture | None, options: Mapping[str, object], facts: Facts
) -> tuple[Architecture, Schedule, dict[str, Choice]]:
    """Resolve every option of `train-nnet`, each with its source."""
    given = architecture or DEFAULT_ARCHITECTURE
    kind = registry().architecture(given) if isinstance(given, str) else type(given)
    culprit, declared = f"architecture {kind.name}", options_of(kind) | options_of(Schedule)
    for name in options.keys() - declared.keys():
        raise InputError(f"{flag(name)} is not an option of train-nnet with {culprit}")
    with blaming(culprit):
        choices = merged(
            [
                (DEFAULT, {name: own.default for name, own in declared.items()}),
                (DEFAULT + FOR_THE_TASK, Schedule.defaults_for(facts)),
                (culprit + FOR_THE_TASK, kind.defaults_for(facts)),
                (GIVEN, {} if isinstance(given, str) else dataclasses.asdict(given)),
                (GIVEN, options),
            ]
        )
        plugin, schedule = build(kind, choices), build(Schedule, choices)
    values = dataclasses.asdict(plugin) | dataclasses.asdict(schedule)
    choices = {name: Choice(value, choices[name].source) for name, value in values.items()}
    named = Choice(kind.name, GIVEN if architecture else DEFAULT)
    return plugin, schedule, {"architecture": named, **choices}
