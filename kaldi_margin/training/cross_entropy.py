"""Training a network to tell each frame's pdf."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from kaldi_margin._util.parallel import progress
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Cache, CacheAddress, Example
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.jobs.passes import PassResult
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.descent import Epoch, Shard, Steps
from kaldi_margin.models.model import Model
from kaldi_margin.models.network import Network, NetworkConfig
from kaldi_margin.models.network_options import Schedule
from kaldi_margin.models.processes import Processes
from kaldi_margin.models.torch_module import ScoringModule
from kaldi_margin.training.fit import Limits, Step, Trainer

_WARMUP = 30  # steps
_DECAY = 0.7  # The rate falls to zero over this last share of the epochs.
_SAMPLE = 500  # utterances, for the mean and deviation of the inputs


@dataclass(frozen=True, eq=False)
class CrossEntropy:
    """The log posterior of each frame's aligned pdf."""

    cache: CacheAddress
    pdf_of: Array  # [transition-ids + 1]

    @cached_property
    def _examples(self) -> Cache:
        return self.cache()

    def load(self, index: int) -> Example:
        return self._examples.load(index)

    def slopes(
        self, shards: Sequence[Shard], log_priors: Array, threads: int, processes: Processes
    ) -> tuple[list[Any], PassResult]:
        slopes, result = list[Any](), PassResult()
        for indices, examples, log_posteriors, rows in shards:
            lengths = [len(own) for own in rows]
            pdfs = [self.pdf_of[example.alignment] for example in examples]
            places = np.arange(len(rows)).repeat(lengths), *map(np.concatenate, (rows, pdfs))
            chosen = log_posteriors[tuple(torch.from_numpy(place).long() for place in places)]
            slopes += torch.autograd.grad(-chosen.sum(), log_posteriors)
            for index, own in zip(indices, chosen.detach().cpu().split(lengths), strict=True):
                result.findings[index] = [float(own.sum())]
        return slopes, result


def initial_network(config: NetworkConfig, cache: Cache, pdf_of: Array, seed: int) -> Network:
    """With random weights, and with the data's own priors and scale."""
    counts, size = np.ones(config.num_pdfs), config.dim * config.frames_per_input
    moments, spacing = np.zeros((3, size)), max(len(cache) // _SAMPLE, 1)
    for index in range(len(cache)):
        example = cache.load(index)
        counts += np.bincount(pdf_of[example.alignment], minlength=len(counts))
        if index % spacing == 0:
            x = config.inputs(example.features)
            moments += np.full(size, len(x)), x.sum(0, np.float64), (x * x).sum(0, np.float64)
    mean = moments[1] / moments[0]
    known = {
        "mean": mean,
        "deviation": np.sqrt(np.maximum(moments[2] / moments[0] - mean**2, 1e-10)),
        "log_priors": np.log(counts / counts.sum()),
    }
    weights = ScoringModule(config, seed).weights()
    return Network(config, weights | {name: a.astype(np.float32) for name, a in known.items()})


class CrossEntropyTrainer(Trainer):
    """An iteration is an epoch."""

    measured = 0.25  # Dev is decoded in this last share of them. No earlier one would be chosen.

    def __init__(
        self,
        seed: Model,
        record: RunRecord,
        schedule: Schedule,
        cache: Cache,
        pdf_of: Array,
        frame_shift: float,
        workers: Workers,
    ) -> None:
        self.seed, self.record, self._schedule = seed, record, schedule
        self._cache, self._objective = cache, CrossEntropy(cache.address, pdf_of)
        self._frame_shift, self._workers, epochs = frame_shift, workers, schedule.num_epochs
        self.limits = Limits(epochs, epochs, patience=epochs, max_drift=0.0)

    def is_candidate(self, number: int) -> bool:
        return number > min((1 - self.measured) * (epochs := self._schedule.num_epochs), epochs - 1)

    def iterate(self, number: int, model: Model, state: dict[str, Any], searcher: Model) -> Step:
        schedule, lengths = self._schedule, self._cache.lengths
        left = [1 - done / schedule.num_epochs for done in (number - 1, number)]
        first, last = (schedule.learning_rate * min(share / _DECAY, 1) for share in left)
        steps = Steps(
            rates=(first, last),
            warmup=_WARMUP if number == 1 else 0,
            weight_decay=schedule.weight_decay,
            batch_frames=round(schedule.batch_seconds / self._frame_shift),
            shards=schedule.shards,
            augment=schedule.augment,
            averages=False,
        )
        epoch = Epoch(
            number=number,
            seed=schedule.seed,
            network=model,
            state=state,
            objective=self._objective,
            indices=np.arange(len(lengths)),
            lengths=lengths,
            steps=steps,
            device=self._workers.device,
            nj=self._workers.threads,
        )
        with progress(f"Epoch {number} of {schedule.num_epochs}", len(lengths)) as advance:
            weights, state, result = epoch.lead(self._workers.directory, advance)
        objective = sum(found[0] for found in result.findings.values()) / float(lengths.sum())
        counts = {"utterances": len(lengths), "skipped": len(self._cache.skipped)}
        return Step(model.with_arrays(weights), state, {"objective": objective, **counts})
