"""One epoch of minibatch descent on a network, whatever its objective.

Jordan et al., Muon: An Optimizer for Hidden Layers in Neural Networks. torch's own Muon works in
bfloat16, which most processors lack, so the step is written here.

A minibatch is cut into shards, and each shard has its own random numbers. So the result does not
depend on how many processes share them out.
"""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from kaldi_margin._util.devices import open_device, torch_threads
from kaldi_margin._util.errors import Error
from kaldi_margin._util.parallel import num_threads
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Example
from kaldi_margin.jobs.passes import Advance, PassResult
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.gmm import held_noise
from kaldi_margin.models.processes import Processes
from kaldi_margin.models.torch_module import ScoringModule
from kaldi_margin.plugin.settings import Settings

if TYPE_CHECKING:  # A network names the optimizer that imports this file.
    from kaldi_margin.models.network import Network

# At a strength of 1:
_TEMPO = 0.15  # the most that its log changes
_MIXING = 0.25  # how much of the other dimensions a random linear map adds to each
_NOISE, _HOLD = 0.25, 10  # in standard deviations; the frames for which it stays the same
_MASKED, _LONGEST_MASK = 0.08, 11  # a share of the time; frames

_MOMENTUM, _ITERATIONS = 0.95, 4
_POLYNOMIAL = 3.4445, -4.7750, 2.0315  # It draws every singular value toward 1.
_ADAM_SHARE, _ADAM_BETAS, _ADAM_DECAY = 0.15, (0.9, 0.98), 0.01  # The share is of Muon's rate.

_LENGTH_JITTER = 0.1  # Utterances whose lengths are about this close may share a minibatch.
_POINT = "point/"  # In the state, the weights that descent goes on from, if the model is a mean.


def augment(
    inputs: Array,
    mean: Array,
    deviation: Array,
    strength: float,
    tempo: float,
    stride: int,
    random: np.random.Generator,
    *,
    is_spectral: bool,
) -> tuple[Array, Array]:
    """New inputs, [new frames, dim], and for each old frame the nearest new one, [frames].

    The utterance gets a `tempo` from -1 to 1, a random linear map as of another speaker, noise, and
    masks. It also starts anywhere within the network's `stride`. An encoder's vectors are not
    spectral, and get only the tempo and the masks. `mean` and `deviation` are the data's, [dim].
    """
    frames, dim = inputs.shape
    if not strength:
        return inputs, np.arange(frames)
    step = math.exp(strength * tempo * _TEMPO)
    start = min(random.uniform(0, stride - 1), frames - 1)
    times = np.arange(start, frames - 0.5, step)
    nearest = np.rint((np.arange(frames) - start) / step).astype(int).clip(0, len(times) - 1)
    if is_spectral:
        before, beyond = times.astype(int), (times % 1)[:, None].astype(np.float32)
        after = np.minimum(before + 1, frames - 1)
        scaled = ((1 - beyond) * inputs[before] + beyond * inputs[after] - mean) / deviation
        mixing = random.standard_normal((dim, dim), np.float32)
        scaled += scaled @ (strength * _MIXING / math.sqrt(dim) * mixing)
        scaled += strength * _NOISE * held_noise(random, scaled.shape, _HOLD)
        changed = scaled * deviation + mean
    else:
        changed = inputs[np.rint(times).astype(int)]
    longest = _LONGEST_MASK if is_spectral else _LONGEST_MASK // 2
    for _ in range(random.poisson(strength * _MASKED * len(times) * 2 / (1 + longest))):
        first = random.integers(len(times))
        changed[first : first + random.integers(1, longest + 1)] = mean
    return changed, nearest


def orthogonalized(matrix: Tensor) -> Tensor:
    """The matrix with each singular value near 1, by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalized(matrix.T).T
    result, (a, b, c) = matrix / (matrix.norm() + 1e-12), _POLYNOMIAL
    for _ in range(_ITERATIONS):
        gram = result @ result.T
        result = torch.addmm(result, torch.addmm(gram, gram, gram, beta=b, alpha=c), result, beta=a)
    return result


class Optimizers:
    """`state` is what `arrays` gave at the end of the last epoch, or else empty."""

    def __init__(self, module: nn.Module, num_pdfs: int, state: Mapping[str, Array]) -> None:
        trained = {name: p for name, p in module.named_parameters() if p.requires_grad}
        self.parameters = list(trained.values())
        # The output layer's rows see very unequal amounts of data, which suits Adam better.
        self._matrices = {n: p for n, p in trained.items() if p.ndim > 1 and len(p) != num_pdfs}
        self._others = {name: p for name, p in trained.items() if name not in self._matrices}

        def stored(kind: str, name: str, like: Tensor) -> Tensor:
            key = f"{kind}/{name}"
            return torch.tensor(state[key]).to(like) if key in state else torch.zeros_like(like)

        self._momenta = {name: stored("momentum", name, p) for name, p in self._matrices.items()}
        self._adam = torch.optim.AdamW(
            [{"params": list(self._others.values())}], betas=_ADAM_BETAS, weight_decay=_ADAM_DECAY
        )
        for name, parameter in self._others.items():
            own = {kind: stored(kind, name, parameter) for kind in ("exp_avg", "exp_avg_sq")}
            self._adam.state[parameter] = own | {"step": stored("step", name, torch.zeros(()))}

    def arrays(self) -> dict[str, Array]:
        tensors = {f"momentum/{name}": momentum for name, momentum in self._momenta.items()}
        for name, parameter in self._others.items():
            tensors |= {f"{kind}/{name}": t for kind, t in self._adam.state[parameter].items()}
        return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}

    @torch.no_grad()
    def step(self, rate: float, weight_decay: float) -> None:
        """Move every weight against its `grad`."""
        self._adam.param_groups[0]["lr"] = _ADAM_SHARE * rate
        self._adam.step()
        for name, matrix in self._matrices.items():
            assert matrix.grad is not None
            momentum = self._momenta[name].lerp_(matrix.grad, 1 - _MOMENTUM)
            direction = orthogonalized(matrix.grad.lerp(momentum, _MOMENTUM).flatten(1))
            size = rate * max(direction.shape[0] / direction.shape[1], 1) ** 0.5
            matrix.mul_(1 - rate * weight_decay).sub_(direction.reshape_as(matrix), alpha=size)


class Shard(NamedTuple):
    """Some utterances with the network's output for them."""

    indices: list[int]
    examples: list[Example]
    log_posteriors: Tensor  # [utterances, rows, pdfs]
    rows: list[Array]  # for each utterance, the row that serves each of its frames

    def scores(self, log_priors: Array) -> Array:
        """[utterances, rows, pdfs]"""
        return self.log_posteriors.detach().cpu().numpy() - log_priors

    def backward(self, slopes: Array) -> None:
        """Take the gradient of the loss by the scores on to the weights."""
        self.log_posteriors.backward(torch.from_numpy(slopes).to(self.log_posteriors.device))


class Objective(Protocol):
    """What is maximized. It is a dataclass, so that it can travel to the other processes."""

    def load(self, index: int) -> Example: ...

    def backward(
        self, shards: Sequence[Shard], log_priors: Array, threads: int, processes: Processes
    ) -> PassResult:
        """Add to each weight's `grad` the gradient of the loss, which is minus the objective.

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
    network: "Network"
    state: dict[str, Array]
    result: PassResult


@dataclass(frozen=True, kw_only=True)
class Epoch:
    """The order that every process carries out."""

    number: int
    seed: int
    network: "Network"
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
        point = {n.removeprefix(_POINT): a for n, a in self.state.items() if n.startswith(_POINT)}
        module = ScoringModule.of(self.network.config, point or self.network.weights)
        device, own = open_device(self.device), PassResult()
        optimizers = Optimizers(module.to(device).train(), self.network.num_pdfs, self.state)
        averaged = dict(module.named_parameters()) if self.steps.averages else {}
        means = {name: torch.tensor(self.network.weights[name], device=device) for name in averaged}
        # torchrun may have started several processes on this machine's cores.
        threads = max(num_threads(self.nj) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), 1)
        batches = self._minibatches()
        with (
            torch_threads(threads),
            torch.random.fork_rng([device] if device.type == "cuda" else []),
        ):
            for step, batch in enumerate(batches):
                for weights in optimizers.parameters:
                    weights.grad = torch.zeros_like(weights)
                shards = list(self._forward(module, step, batch, processes))
                log_priors = self.network.weights["log_priors"]
                own.add(self.objective.backward(shards, log_priors, threads, processes))
                self._sum_gradients(optimizers.parameters, processes)
                optimizers.step(self._rate(step, len(batches)), self.steps.weight_decay)
                taken = (self.number - 1) * len(batches) + step + 1
                for name, weights in averaged.items():
                    means[name].lerp_(weights.detach(), 1 / taken)
                advance(len(batch))
        state = optimizers.arrays()
        if self.steps.averages:
            state |= {_POINT + name: array for name, array in module.weights().items()}
            for name, weights in averaged.items():
                weights.data = means[name]
        return Outcome(self.network.with_arrays(module.weights()), state, _gather(own, processes))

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

    def _forward(
        self, module: ScoringModule, step: int, batch: Array, processes: Processes
    ) -> Iterator[Shard]:
        """This process's shards of a minibatch."""
        ordered = batch[np.argsort(self.lengths[batch], kind="stable")]
        parts = [part.tolist() for part in np.array_split(ordered, self.steps.shards) if len(part)]
        for number, indices in list(enumerate(parts))[processes.rank :: processes.size]:
            random = np.random.default_rng([self.seed, self.number, step, number])
            examples = [self.objective.load(index) for index in indices]
            # One tempo for the shard keeps its utterances about as long as each other.
            tempo = random.uniform(-1, 1)
            changed = [self._augmented(e.features, tempo, module.stride, random) for e in examples]
            inputs = [torch.from_numpy(inputs) for inputs, _ in changed]
            padded = torch.nn.utils.rnn.pad_sequence(inputs, batch_first=True)
            lengths, device = torch.tensor([len(own) for own in inputs]), module.mean.device
            torch.manual_seed(int(random.integers(2**63)))
            log_posteriors = module(padded.to(device), lengths.to(device))
            yield Shard(indices, examples, log_posteriors, [rows for _, rows in changed])

    def _augmented(
        self, features: Array, tempo: float, stride: int, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """An utterance's inputs for this epoch, and the row of output for each of its frames."""
        config, weights = self.network.config, self.network.weights
        scaling, is_spectral = (weights["mean"], weights["deviation"]), not config.encoder
        inputs, nearest = augment(
            config.inputs(features),
            *scaling,
            self.steps.augment,
            tempo,
            stride,
            random,
            is_spectral=is_spectral,
        )
        own = np.minimum(np.arange(len(features)) // config.frames_per_input, len(nearest) - 1)
        return inputs, nearest[own] // stride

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
