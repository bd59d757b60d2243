"""The errors that end a command with a message, and the utterances that are left out instead."""

import importlib.util
import logging
from collections.abc import Mapping

log = logging.getLogger(__name__)

MAX_SKIPPED = 0.2
# These keep a message to one screen.
_MAX_CAUSES, _MAX_DETAIL = 6, 300

_PACKAGES = {
    "nnet": ("torch", "safetensors"),
    "vosk": ("vosk",),
    "encoders": ("torch", "safetensors", "transformers"),
}


class Error(Exception):
    """A problem that the user can act on. The message is complete by itself.

    Catching it catches `InputError` and `PluginError` too. It is raised itself for a directory that
    is locked or cannot be written, an extra that is not installed, and a failed job.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> try:
    ...     km.info("missing.mdl")
    ... except km.Error as error:
    ...     print(error)
    missing.mdl: cannot read: No such file or directory
    """


class InputError(Error):
    """A file or an option cannot be used. The message names it and the cause.

    It names an option by its flag: `--num-iters` is `num_iters`.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> km.prepare_lang("corpus/lexicon.txt", "work/lang", silence_prob=2)
    Traceback (most recent call last):
    kaldi_margin._util.errors.InputError: --silence-prob must be between 0 and 0.999, not 2
    """


class PluginError(Error):
    """A plugin broke its contract. The message names the plugin.

    If the plugin raised an exception, that is the `__cause__`.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> class Lazy(km.Optimizer):
    ...     name = "lazy"
    ...     def step(self, problem, model):
    ...         return None
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> km.train(*inputs, "work/lazy", optimizer=Lazy())
    Traceback (most recent call last):
    kaldi_margin._util.errors.PluginError: optimizer lazy returned a NoneType, not a model
    """


class Skip(Exception):
    """An utterance cannot be used, but the others can. The message is the reason."""


def describe_skips(skipped: Mapping[str, str]) -> list[str]:
    """One line for each cause, from a mapping of utterance to reason.

    A reason is a cause, and perhaps a colon and details. Only the first details are shown.
    """
    by_cause: dict[str, list[str]] = {}
    for key, reason in sorted(skipped.items()):
        by_cause.setdefault(reason.partition(": ")[0], []).append(key)
    lines = []
    for cause, keys in sorted(by_cause.items(), key=lambda item: -len(item[1])):
        some = ", ".join(keys[:3]) + ", ..." * (len(keys) > 3)
        if detail := skipped[keys[0]].partition(": ")[2]:
            half = _MAX_DETAIL // 2
            detail = f"{detail[:half]} ... {detail[-half:]}" if detail[_MAX_DETAIL:] else detail
            detail = f"{', of which the first' * (len(keys) > 1)}: {detail}"
        lines.append(f"{len(keys)} with {cause} ({some}){detail}")
    more = len(lines) - _MAX_CAUSES
    return lines[:_MAX_CAUSES] + [f"others, for {more} more causes"] * (more > 0)


def check_skips(skipped: Mapping[str, str], total: int, source: object, limit: float) -> None:
    if len(skipped) > limit * total or len(skipped) == total:
        raise InputError(
            f"{source}: {len(skipped)} of {total} utterances cannot be used, more than the "
            f"{limit:.0%} that --max-skipped allows: {'; '.join(describe_skips(skipped))}"
        )


def report_skips(skipped: Mapping[str, str], total: int, source: object, limit: float) -> None:
    """Warn of skipped utterances, or stop if their share is above `limit`."""
    check_skips(skipped, total, source, limit)
    for line in describe_skips(skipped):
        log.warning("%s: of %d utterances, skipped %s", source, total, line)


def require_extra(extra: str, what: str) -> None:
    """Raise an error that names the extra, unless its packages are installed."""
    for package in _PACKAGES[extra]:
        if importlib.util.find_spec(package) is None:
            raise Error(
                f'{what} needs {package}, which comes with an extra: pip install ".[{extra}]" in '
                "the source"
            )
