"""Whether the commands that data names, as in a line of `wav.scp`, may be run."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

from kaldi_margin._util.errors import InputError

NO_PIPES = "KALDI_MARGIN_NO_PIPES"
_refused = ContextVar("refused", default=False)


class PipeRefused(InputError):
    """It stops the command, where a command that fails costs only its utterance."""


def pipes_are_refused() -> bool:
    return _refused.get() or os.environ.get(NO_PIPES, "0") not in ("", "0")


def check_pipes_allowed(command: str) -> None:
    if pipes_are_refused():
        raise PipeRefused(f"{command!r} is a command, and pipes are refused (--no-pipes)")


@contextlib.contextmanager
def refusing_pipes(refuse: bool) -> Iterator[None]:
    """Refuse them in this thread alone, as in a worker that serves other users too."""
    token = _refused.set(refuse)
    try:
        yield
    finally:
        _refused.reset(token)
