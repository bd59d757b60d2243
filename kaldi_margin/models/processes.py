"""The processes that torchrun starts.

The first does all that a single process would: it prepares the data, decodes dev and writes the
results. The others wait for its orders, and take their share of each epoch. An order travels as a
file, as a cluster's job does, so nothing is pickled.
"""

import contextlib
import contextvars
import datetime
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from kaldi_margin._util.errors import Error, InputError
from kaldi_margin._util.files import scratch_directory
from kaldi_margin.jobs import wire

Result = TypeVar("Result")

# The first process may search or decode for days between two epochs.
_PATIENCE = datetime.timedelta(days=30)
_is_leading = contextvars.ContextVar("is_leading", default=False)


class Processes:
    """All must call the same methods in the same order. A single process is a group of one."""

    def __init__(self) -> None:
        is_group = distributed.is_available() and distributed.is_initialized()
        self.rank = distributed.get_rank() if is_group else 0
        self.size = distributed.get_world_size() if is_group else 1

    def add_up(self, tensors: list[Tensor]) -> None:
        """Replace each tensor by its sum over the processes."""
        if self.size > 1:
            flat = torch.cat([tensor.flatten() for tensor in tensors])
            with _communicating():
                distributed.all_reduce(flat)
            for tensor, total in zip(
                tensors, flat.split([t.numel() for t in tensors]), strict=True
            ):
                tensor.copy_(total.view_as(tensor))

    def exchange(self, value: Any) -> list[Any]:
        """Every process's value, by rank. It must be one that JSON can hold."""
        if self.size == 1:
            return [value]
        own = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        longest = torch.tensor(len(own))
        with _communicating():
            distributed.all_reduce(longest, distributed.ReduceOp.MAX)
            texts = [torch.empty(int(longest), dtype=torch.uint8) for _ in range(self.size)]
            padded = torch.nn.functional.pad(own, (0, int(longest) - len(own)), value=ord(" "))
            distributed.all_gather(texts, padded)
        return [json.loads(text.numpy().tobytes()) for text in texts]

    def send(self, order: object, exp: Path) -> None:
        """Give the other processes an order, which `serve` receives."""
        if self.size > 1:
            with scratch_directory(exp.absolute()) as scratch:
                wire.write(file := scratch / "order.npz", order)
                self.exchange(str(file))
                self.exchange(None)  # All have read it.

    def serve(self) -> Any:
        """Carry out orders until one is a result and not a task, and return that."""
        while True:
            order = wire.read(Path(self.exchange(None)[0]))
            self.exchange(None)
            if not hasattr(order, "carry_out"):
                return order
            order.carry_out(self)


def lead_or_serve(work: Callable[[], Result], exp: Path, device: str) -> Result:
    """Do `work` in the first of torchrun's processes, or the only one. All return its result."""
    if _is_leading.get():  # The others wait for the result of the whole.
        return work()
    with _joined(device):
        if (processes := Processes()).rank:
            return processes.serve()
        (context := contextvars.copy_context()).run(_is_leading.set, True)
        result = context.run(work)
        processes.send(result, exp)
        return result


@contextlib.contextmanager
def _joined(device: str) -> Iterator[None]:
    """Join the group that torchrun's variables describe, unless the caller has done so."""
    if os.environ.get("WORLD_SIZE", "1") == "1" or distributed.is_initialized():
        yield
        return
    backend = "cpu:gloo,cuda:nccl" if device.startswith("cuda") else "gloo"
    try:
        distributed.init_process_group(backend, timeout=_PATIENCE)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"WORLD_SIZE is set, but the processes cannot meet: {error}") from error
    try:
        yield
    finally:
        distributed.destroy_process_group()


@contextlib.contextmanager
def _communicating() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise Error("another process of this run has stopped; its own message says why") from error
