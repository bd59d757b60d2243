"""Training a network by a criterion."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Example
from kaldi_margin.jobs.passes import Advance, PassResult
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.models.descent import Epoch, Shard, Steps
from kaldi_margin.models.network import Network
from kaldi_margin.models.network_options import Muon
from kaldi_margin.models.processes import Processes
from kaldi_margin.objectives.batch import Batch
from kaldi_margin.objectives.corpus import WordCorpus, WordCorpusAddress
from kaldi_margin.objectives.matrix_acoustics import MatrixAcoustics
from kaldi_margin.objectives.passes import Contribution
from kaldi_margin.objectives.space_corpus import FixedPaths
from kaldi_margin.objectives.spaces import WordSpace
from kaldi_margin.plugin.criterion import Criterion, overrides
from kaldi_margin.search.loglikes import MatrixLoglikes
from kaldi_margin.training.criterion_trainer import CriterionTrainer, TrainingSetup
from kaldi_margin.training.iteration import Iteration, Surveys, summarize
from kaldi_margin.training.method import Method
from kaldi_margin.training.network_checkpoints import NetworkCheckpoints

_WARMUP = 10  # steps
_REPORTED = 150  # utterances, if each costs a search


@dataclass(eq=False)
class SequenceObjective:
    """A criterion on the spaces of a corpus. An utterance's finding is its `Contribution`."""

    address: WordCorpusAddress
    criterion: Criterion
    fixed: Mapping[int, FixedPaths]
    first_survey: Surveys

    def __post_init__(self) -> None:
        self.corpus: WordCorpus | None = None  # The first process has it open already.

    def _opened(self) -> WordCorpus:
        self.corpus = self.corpus or self.address()
        return self.corpus

    def load(self, index: int) -> Example:
        return self._opened().load(index)

    def backward(
        self, shards: Sequence[Shard], log_priors: Array, threads: int, processes: Processes
    ) -> PassResult:
        corpus, settings = self._opened(), self.address.settings
        scores = [shard.log_posteriors.detach().cpu().numpy() - log_priors for shard in shards]
        gradients = [np.zeros_like(matrices) for matrices in scores]
        inputs, sums = {}, {}
        for shard, matrices, gradient in zip(shards, scores, gradients, strict=True):
            if not np.isfinite(matrices).all():  # A search cannot take them, and the step fails.
                gradient[:] = np.nan
                continue
            for at, index in enumerate(shard.indices):
                inputs[index] = shard.examples[at], MatrixLoglikes.of(matrices[at], shard.rows[at])
                sums[index] = gradient[at]

        def open_space(index: int) -> WordSpace:
            example, loglikes = inputs[index]
            return corpus.space(index, example, MatrixAcoustics(loglikes), self.fixed.get(index))

        batch = Batch(self.criterion, {i: corpus.keys[i] for i in inputs}, open_space, threads)
        result = batch.objective(settings.ml_weight, self._summary(batch, processes), sums)
        for shard, gradient in zip(shards, gradients, strict=True):
            slopes = torch.from_numpy(gradient).mul_(-settings.acwt).to(shard.log_posteriors.device)
            shard.log_posteriors.backward(slopes)
        return result

    def _summary(self, batch: Batch, processes: Processes) -> dict[str, float]:
        """Of the whole minibatch, whichever processes have its shards."""
        if not overrides(self.criterion, "survey"):
            return {}
        parts = processes.exchange(list(batch.survey().findings.items()))
        current = dict(sorted(item for part in parts for item in part))
        return summarize(self.criterion, list(current), current, self.first_survey)


class NetworkTrainer(CriterionTrainer):
    def __init__(
        self,
        setup: TrainingSetup,
        method: Method,
        runner: Runner,
        seed: Network,
        device: str,
        nj: int,
    ) -> None:
        super().__init__(setup, method, runner, seed)
        self._device, self._nj = device, nj

    def checkpoints(self, exp: Path) -> NetworkCheckpoints:
        return NetworkCheckpoints(exp)

    def begin(self, exp: Path) -> None:
        self._exp = exp
        super().begin(exp)

    def arrays(self, model: Network) -> Mapping[str, Array]:
        return model.weights

    def restore(self, arrays: Mapping[str, Array]) -> Network:
        return self.seed.with_weights(arrays)

    def _optimize(
        self, number: int, model: Network, state: dict[str, Any], advance: Advance
    ) -> tuple[Network, dict[str, Any], Iteration]:
        corpus, method = cast(WordCorpus, self._runner.corpus), self._method
        iteration = Iteration(self._runner, method, number, model, advance)
        if not len(iteration.indices):
            return model, state, iteration
        address, muon = cast(WordCorpusAddress, corpus.address), cast(Muon, method.optimizer)
        objective = SequenceObjective(
            address, method.criterion, iteration.fixed, iteration.first_survey
        )
        objective.corpus, processes = corpus, Processes()
        # With a steady rate, a run can be extended. The mean over the run stands in for a decay.
        steps = Steps(
            rates=(muon.learning_rate, muon.learning_rate),
            warmup=_WARMUP if number == 1 else 0,
            weight_decay=0.0,
            batch_frames=round(100 * muon.batch_seconds),
            shards=muon.shards,
            augment=muon.augment,
            averages=True,
        )
        epoch = Epoch(
            number=number,
            seed=method.settings.seed,
            network=model,
            state=state,
            objective=objective,
            indices=iteration.indices,
            lengths=corpus.lengths,
            steps=steps,
            device=self._device,
            nj=self._nj,
        )
        processes.send(epoch, self._exp)
        network, state, result = epoch.carry_out(processes, advance)
        result.findings = {i: Contribution(*found) for i, found in sorted(result.findings.items())}
        total = sum(found.objective for found in result.findings.values())
        iteration.note(result, total, float(corpus.lengths[iteration.indices].sum()), network)
        return network, state, iteration

    def _reported(self) -> Array:
        indices = super()._reported()
        is_searched = self._method.settings.competitors == "graph"
        return indices[:: math.ceil(len(indices) / _REPORTED)] if is_searched else indices

    def _movement(self, model: Network) -> dict[str, Array]:
        pairs = [
            (array, self.seed.weights[n]) for n, array in model.weights.items() if array.ndim > 1
        ]
        changes = [np.linalg.norm(new - old) / (np.linalg.norm(old) + 1e-12) for new, old in pairs]
        return {"matrices, as a share of their size": np.array(changes or [0.0])}
