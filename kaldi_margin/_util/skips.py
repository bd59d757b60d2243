"""Counting the utterances that were left out, by reason."""

import logging
from collections.abc import Mapping

from kaldi_margin._util.errors import InputError

log = logging.getLogger(__name__)

MAX_SKIPPED = 0.2
# These keep a message to one screen.
_MAX_CAUSES, _MAX_DETAIL = 6, 300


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
