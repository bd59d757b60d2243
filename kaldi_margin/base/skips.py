"""Counting the utterances that were left out, by reason."""

import logging
from collections.abc import Mapping

from kaldi_margin.base.errors import InputError

log = logging.getLogger(__name__)

MAX_SKIPPED = 0.2
_MAX_REASONS = 20


def describe_skips(skipped: Mapping[str, str]) -> list[str]:
    """One line for each reason, from a mapping of utterance to reason."""
    by_reason: dict[str, list[str]] = {}
    for key, reason in sorted(skipped.items()):
        by_reason.setdefault(reason, []).append(key)
    lines = [
        f"{len(keys)} with {reason} ({', '.join(keys[:3])}{', ...' if len(keys) > 3 else ''})"
        for reason, keys in by_reason.items()
    ]
    more = len(lines) - _MAX_REASONS
    return lines[:_MAX_REASONS] + [f"others, for {more} more reasons"] * (more > 0)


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
