"""Recognizing with Vosk. It runs in processes of its own, because it ends them on any complaint."""

import contextlib
import json
import queue
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError, Skip, report_skips, require_extra
from kaldi_margin._util.files import scratch_directory
from kaldi_margin._util.parallel import num_threads, progress, thread_map
from kaldi_margin._util.types import Array
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.readers.interface import resample
from kaldi_margin.models.chain_directory import ChainDirectory

_PROGRAM = Path(__file__).with_name("vosk_process.py")
_MOST_PROCESSES = 4  # Each holds the whole model.
Audio = Callable[[str], tuple[Array, int]]


class Heard(NamedTuple):
    word: str
    start: float  # seconds
    duration: float
    confidence: float


def audio_for_vosk(data: DataSet) -> Audio:
    require_extra("vosk", "decoding with a Vosk model")
    if data.audio is None:
        raise InputError(f"{data.name} has only features, and Vosk needs the audio")
    return data.audio


def recognize_all(
    directory: ChainDirectory, data: DataSet, max_skipped: float, nj: int | None
) -> dict[str, list[str]]:
    found = dict(recognize(directory, audio_for_vosk(data), list(data.speakers), nj))
    skipped = {key: str(own) for key, own in found.items() if isinstance(own, Skip)}
    report_skips(skipped, len(found), data.name, max_skipped)
    return {k: [x.word for x in own] for k, own in found.items() if not isinstance(own, Skip)}


def recognize(
    directory: ChainDirectory, audio: Audio, keys: Sequence[str], nj: int | None
) -> Iterator[tuple[str, list[Heard] | Skip]]:
    """Each utterance's words, in order."""
    require_extra("vosk", "decoding with a Vosk model")
    directory.check()  # Our messages name the file.
    rate = directory.sample_rate
    idle = queue.SimpleQueue[subprocess.Popen[bytes]]()
    count = min(num_threads(nj), _MOST_PROCESSES, len(keys))

    def hear(key: str) -> list[Heard] | Skip:
        try:
            samples = resample(*audio(key), rate)
        except Skip as skip:
            return skip
        sound = (samples * 32768).round().clip(-32768, 32767).astype(np.int16)
        process = idle.get()
        assert process.stdin
        assert process.stdout
        try:
            sound.tofile(file := scratch / str(process.pid))
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(bytes(file) + b"\n")
            answer = process.stdout.readline()
        finally:
            idle.put(process)
        if not answer:
            lines = log_file.read_text(errors="replace").splitlines() or ["it was killed"]
            cause = next((line for line in lines if "ERROR" in line), lines[-1])
            raise InputError(f"{directory.source}: Vosk cannot decode {key} with it: {cause}")
        return [
            Heard(w, round(max(at, 0.0), 3), round(span, 3), c)
            for w, at, span, c in json.loads(answer)
        ]

    with scratch_directory() as scratch, contextlib.ExitStack() as stack:
        errors = stack.enter_context(open(log_file := scratch / "log", "wb"))
        for _ in range(count):
            command = [*map(str, (sys.executable, "-P", _PROGRAM, directory.path.absolute(), rate))]
            process = subprocess.Popen(command, 0, None, subprocess.PIPE, subprocess.PIPE, errors)
            stack.enter_context(process)
            stack.callback(process.kill)
            idle.put(process)
        with progress("Decoding with Vosk", len(keys)) as advance:
            for key, heard in zip(keys, thread_map(hear, keys, max(count, 1)), strict=True):
                advance(1)
                yield key, heard
