"""One epoch of minibatch descent on a network, whatever its objective.

A minibatch is cut into shards, and each shard has its own random numbers. So the result does not
depend on how many processes share them out. Threads share them out too. torch's own threads meet
after every product, so on a busy machine they mostly wait for each other.
"""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from kaldi_margin._util.devices import matmul_precision, open_device, torch_threads
from kaldi_margin._util.errors import Error
from kaldi_margin._util.parallel import interruptible, num_threads, thread_map
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Example
from kaldi_margin.jobs.passes import Advance, PassResult
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.gmm import held_noise
from kaldi_margin.models.processes import Processes
from kaldi_margin.plugin.settings import Settings

# At a strength of 1:
_TEMPO = 0.15  # the most that its log changes
_HOLD = 10  # frames for which noise stays the same
_MASKED, _LONGEST_MASK = 0.08, 11  # a share of the time; frames

_LENGTH_JITTER = 0.1  # Utterances whose lengths are about this close may share a minibatch.
_WORTH_A_THREAD, _WORTH_TORCHS = 2e8, 1e9  # weights times frames: for one of ours, or of torch's
_POINT = "point/"  # In the state, the weights that descent goes on from, if the model is a mean.

Map = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]  # on several threads


class Distortion(NamedTuple):
    """Of spectral features, at a strength of 1."""

    mixing: float = 0.25  # how much of the other dimensions a random linear map adds to each
    noise: float = 0.25  # in standard deviations


def augment(
    inputs: Array,
    mean: Array,
    deviation: Array,
    strength: float,
    tempo: float,
    stride: int,
    random: np.random.Generator,
    distortion: Distortion | None,
) -> tuple[Array, Array]:
    """New inputs, [new frames, dim], and for each old frame the nearest new one, [frames].

    The utterance gets a `tempo` from -1 to 1, a random linear map as of another speaker, noise, and
    masks. It also starts anywhere within the network's `stride`. Without a `distortion`, it gets
    only the tempo and the masks. `mean` and `deviation` are the data's, [dim].
    """
    frames, dim = inputs.shape
    if not strength:
        return inputs, np.arange(frames)
    step = math.exp(strength * tempo * _TEMPO)
    start = min(random.uniform(0, stride - 1), frames - 1)
    times = np.arange(start, frames - 0.5, step)
    nearest = np.rint((np.arange(frames) - start) / step).astype(int).clip(0, len(times) - 1)
    if distortion:
        before, beyond = times.astype(int), (times % 1)[:, None].astype(np.float32)
        after = np.minimum(before + 1, frames - 1)
        scaled = ((1 - beyond) * inputs[before] + beyond * inputs[after] - mean) / deviation
        if distortion.mixing:
            mixing = random.standard_normal((dim, dim), np.float32)
            scaled += scaled @ (strength * distortion.mixing / math.sqrt(dim) * mixing)
        scaled += strength * distortion.noise * held_noise(random, scaled.shape, _HOLD)
        changed = scaled * deviation + mean
    else:
        changed = inputs[np.rint(times).astype(int)]
    longest = _LONGEST_MASK if distortion else _LONGEST_MASK // 2
    for _ in range(random.poisson(strength * _MASKED * len(times) * 2 / (1 + longest))):
        first = random.integers(len(times))
        changed[first : first + random.integers(1, longest + 1)] = mean
    return changed, nearest


class Learner(ABC):
    """A network's weights in torch, with their optimizer."""

    parameters: dict[str, Tensor]  # those that are trained, named as in `weights`
    log_priors: Array  # The output less these is the scores.
    is_reentrant = True  # whether several threads may be in `forward` at once
    precision = "highest"  # of its matrix products, as torch names it

    @abstractmethod
    def forward(
        self, utterances: Sequence[Array], strength: float, random: np.random.Generator
    ) -> tuple[Tensor, list[Array]]:
        """The output for augmented features, [utterances, rows, pdfs], and each frame's row."""

    @abstractmethod
    def step(self, rate: float, weight_decay: float, share_out: Map) -> None:
        """Move every weight against its `grad`."""

    @abstractmethod
    def state(self) -> dict[str, Array]:
        """The optimizer's, from which the next epoch's learner is made."""

    def weights(self) -> dict[str, Array]:
        """A copy of the model's arrays that training changes."""
        return {name: own.detach().cpu().numpy().copy() for name, own in self.parameters.items()}


class Shard(NamedTuple):
    """Some utterances with the network's output for them."""

    indices: list[int]
    examples: list[Example]
    log_posteriors: Tensor  # [utterances, rows, pdfs]
    rows: list[Array]  # for each utterance, the row that serves each of its frames

    def scores(self, log_priors: Array) -> Array:
        """[utterances, rows, pdfs]"""
        return self.log_posteriors.detach().cpu().numpy() - log_priors


class Objective(Protocol):
    """What is maximized. It is a dataclass, so that it can travel to the other processes."""

    def load(self, index: int) -> Example: ...

    def slopes(
        self, shards: Sequence[Shard], log_priors: Array, threads: int, processes: Processes
    ) -> tuple[list[Any], PassResult]:
        """The gradient of the loss, which is minus the objective, by each shard's output.

        The findings are lists of numbers, of which the first is the utterance's objective.
        """


class ScoresProblem(Protocol):
    """What the host's `Problem` has beyond the plugins' contract, for descent on a network."""

    settings: Settings
    workers: Workers
    advance: Advance
    indices: Array  # of the utterances to train on
    lengths: Array  # [all utterances] frames
    frame_shift: float

    def on_scores(self) -> Objective: ...

    def note_epoch(self, result: PassResult) -> None: ...


class Steps(NamedTuple):
    """How an epoch's steps are taken."""

    rates: tuple[float, float]  # Muon's, at the first step and after the last
    warmup: int  # steps over which the rate rises from 0
    weight_decay: float
    batch_frames: int
    shards: int
    augment: float
    averages: bool  # The model is the mean over all steps of the run.


class Outcome(NamedTuple):
    weights: dict[str, Array]
    state: dict[str, Array]
    result: PassResult


class _Threads(NamedTuple):
    members: int  # that are trained at once
    each: int  # for each of those
    inner: int  # of torch's, for each shard


@dataclass(frozen=True, kw_only=True)
class Epoch:
    """The order that every process carries out."""

    number: int
    seed: int
    network: Any  # a `TorchModel`
    state: Mapping[str, Array]  # the optimizers'
    objective: Objective
    indices: Array  # of the utterances to train on
    lengths: Array  # [all utterances] frames
    steps: Steps
    device: str
    nj: int | None

    def lead(self, exp: Path, advance: Advance) -> Outcome:
        """Carry it out in the first process, with the help of any others."""
        (processes := Processes()).send(self, exp)
        return self.carry_out(processes, advance)

    def carry_out(self, processes: Processes, advance: Advance = lambda steps: None) -> Outcome:
        """Each member of an ensemble has its own order and noise. The result is the last one's."""
        point = {n.removeprefix(_POINT): a for n, a in self.state.items() if n.startswith(_POINT)}
        start = self.network.with_arrays(point or self.network.weights)
        device, members = open_device(self.device), range(self.network.num_members)
        learners = [start.learner(self.state, device, member) for member in members]
        threads = self._threads(learners, device, processes)

        def train(member: int) -> Outcome:
            def count(batch: Array) -> None:  # Only one of the members counts each utterance.
                advance(int(np.sum(batch % len(members) == member)))

            own = replace(self, seed=len(members) * self.seed + member)
            with torch_threads(threads.inner):
                return own._train(learners[member], device, threads, processes, count)

        weights, state = dict(self.network.weights), dict[str, Array]()
        mapping = partial(thread_map, threads=threads.members) if threads.members > 1 else map
        with (  # The whole process shares these, so no member may be the one to restore them.
            torch_threads(threads.inner),
            matmul_precision(learners[0].precision),
            torch.random.fork_rng([device] if device.type == "cuda" else []),
        ):
            for outcome in mapping(train, members):
                weights |= outcome.weights
                state |= outcome.state
        return Outcome(weights, state, outcome.result)

    def _train(
        self,
        learner: Learner,
        device: torch.device,
        threads: _Threads,
        processes: Processes,
        count: Callable[[Array], None],
    ) -> Outcome:
        parameters: list[Any] = list(learner.parameters.values())
        averaged = learner.parameters if self.steps.averages else {}
        means = {name: torch.tensor(self.network.weights[name], device=device) for name in averaged}
        batches, own, (_, each, inner) = self._minibatches(), PassResult(), threads
        pool = ThreadPoolExecutor(each // inner, "descent", torch.set_num_threads, (inner,))
        mapping = pool.map if each > 1 and device.type == "cpu" else map

        def share_out(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
            return list(mapping(function, items))

        def backward(pair: tuple[Shard, Any]) -> Sequence[Tensor]:
            output, slopes = pair[0].log_posteriors, torch.as_tensor(pair[1], device=device)
            return torch.autograd.grad(output, parameters, slopes, materialize_grads=True)

        with pool:
            for step, batch in interruptible(enumerate(batches)):
                for weights in parameters:
                    weights.grad = torch.zeros_like(weights)
                forward = partial(self._forward, learner, step)
                parts = self._parts(batch, processes)
                made = share_out(forward, parts) if learner.is_reentrant else [*map(forward, parts)]
                slopes, found = self.objective.slopes(made, learner.log_priors, each, processes)
                own.add(found)
                for gradients in share_out(backward, zip(made, slopes, strict=True)):
                    for weights, gradient in zip(parameters, gradients, strict=True):
                        weights.grad += gradient
                self._sum_gradients(parameters, processes)
                learner.step(self._rate(step, len(batches)), self.steps.weight_decay, share_out)
                taken = (self.number - 1) * len(batches) + step + 1
                for name, weights in averaged.items():
                    means[name].lerp_(weights.detach(), 1 / taken)
                count(batch)
        state = learner.state()
        if self.steps.averages:
            state |= {_POINT + name: array for name, array in learner.weights().items()}
            for name, weights in averaged.items():
                weights.data = means[name]
        return Outcome(learner.weights(), state, _gather(own, processes))

    def _threads(
        self, learners: Sequence[Learner], device: torch.device, processes: Processes
    ) -> _Threads:
        # torchrun may have started several processes on this machine's cores.
        cores = num_threads(self.nj) // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        # Members never wait for each other, as shards do. But processes must exchange in one order.
        is_free = processes.size == 1 and device.type == "cpu"
        members = math.gcd(len(learners), cores) if is_free else 1
        weights = sum(map(torch.numel, learners[0].parameters.values()))
        work, shards = weights * self.steps.batch_frames, self.steps.shards
        each = max(min(cores // members, int(work / _WORTH_A_THREAD)), 1)
        spare = each // math.ceil(shards / processes.size)
        return _Threads(members, each, max(min(spare, int(work / shards / _WORTH_TORCHS)), 1))

    def _minibatches(self) -> list[Array]:
        """In a random order. Each has utterances of about one length, so little is padding."""
        random, lengths = np.random.default_rng([self.seed, self.number]), self.lengths
        jitter = random.uniform(1 - _LENGTH_JITTER, 1 + _LENGTH_JITTER, len(self.indices))
        ordered = self.indices[np.argsort(lengths[self.indices] * jitter)]
        numbers = (lengths[ordered].cumsum() - 1) // self.steps.batch_frames
        batches = np.split(ordered, np.flatnonzero(np.diff(numbers)) + 1)
        return [batches[at] for at in random.permutation(len(batches))]

    def _rate(self, step: int, count: int) -> float:
        (first, last), warmup = self.steps.rates, self.steps.warmup
        return (first + (last - first) * step / count) * min((step + 1) / max(warmup, 1), 1)

    def _parts(self, batch: Array, processes: Processes) -> list[tuple[int, list[int]]]:
        """The number and the utterances of each of this process's shards."""
        ordered = batch[np.argsort(self.lengths[batch], kind="stable")]
        parts = [part.tolist() for part in np.array_split(ordered, self.steps.shards) if len(part)]
        return list(enumerate(parts))[processes.rank :: processes.size]

    def _forward(self, learner: Learner, step: int, part: tuple[int, list[int]]) -> Shard:
        number, indices = part
        random = np.random.default_rng([self.seed, self.number, step, number])
        examples = [self.objective.load(index) for index in indices]
        features = [example.features for example in examples]
        return Shard(indices, examples, *learner.forward(features, self.steps.augment, random))

    def _sum_gradients(self, parameters: list[Any], processes: Processes) -> None:
        """Add up the processes' gradients, and make them per frame."""
        gradients = [weights.grad for weights in parameters]
        processes.add_up(gradients)
        if not torch.isfinite(torch.stack([gradient.sum() for gradient in gradients])).all():
            raise Error(
                f"the loss became NaN or infinite in iteration {self.number}. The iterations "
                "before it are kept. Train again with a lower --learning-rate"
            )
        for gradient in gradients:
            gradient.div_(self.steps.batch_frames)


def _gather(own: PassResult, processes: Processes) -> PassResult:
    """What all processes found."""
    total = PassResult()
    for findings, skipped in processes.exchange([list(own.findings.items()), own.skipped]):
        total.add(PassResult(None, dict(findings), skipped))
    return total
