"""Where torch computes: on how many threads, and on which device."""

import contextlib
import os
from collections.abc import Iterator

# Threads that spin while they wait make training ten times slower on a busy machine. OpenMP reads
# this when torch loads it.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

import torch

from kaldi_margin._util.errors import InputError


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Keep torch's threads from multiplying with ours. It holds for the calling thread."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def open_device(name: str) -> torch.device:
    """A device that works. Under torchrun, a plain "cuda" is the process's own GPU."""
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # torch raises an assertion if it was built without the device.
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"--device {name} cannot be used: {cause}") from error
    return device


@contextlib.contextmanager
def matmul_precision(name: str) -> Iterator[None]:
    """The name "highest" is torch's default, so it leaves the caller's own choice alone."""
    if name == "highest":
        yield
        return
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(name)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def in_bfloat16(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Products take half the time so, on a device that has instructions for it."""
    if device.type == "cuda":
        is_native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        is_native = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    return torch.autocast(device.type, torch.bfloat16) if is_native else contextlib.nullcontext()
