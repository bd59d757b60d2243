"""Arrays by key in a temporary file, so that memory does not grow with the corpus."""

import os
import tempfile
import threading
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from kaldi_margin._util.errors import Error
from kaldi_margin._util.types import Array


class Spool(Mapping[str, Array]):
    """Any thread may add or read. The file has no name, so it goes with the process."""

    def __init__(self, directory: Path | None = None) -> None:
        self._directory = directory or Path(tempfile.gettempdir())
        self._file = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115
        weakref.finalize(self, self._file.raw.close)
        self._places: dict[str, tuple[int, tuple[int, ...], np.dtype]] = {}
        self._lock = threading.Lock()

    def add(self, key: str, array: Array) -> None:
        with self._lock:
            self._places[key] = (self._file.tell(), array.shape, array.dtype)
            try:
                self._file.write(array.tobytes())
                self._file.flush()
            except OSError as error:
                raise Error(f"{self._directory}: cannot write: {error.strerror}") from error

    def __getitem__(self, key: str) -> Array:
        offset, shape, dtype = self._places[key]
        array = np.empty(shape, dtype)
        if array.size:
            os.preadv(self._file.fileno(), [array.data], offset)
        return array

    def __contains__(self, key: object) -> bool:
        return key in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)
