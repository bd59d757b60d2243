"""Choosing a method's options on dev, within a number of trials."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from kaldi_margin._util.errors import PluginError


@dataclass(frozen=True, kw_only=True)
class Trial:
    values: Mapping[str, Any]
    """Of every option that was open to tuning."""
    dev_errors: int | None = None
    failure: str | None = None


def tune(
    defaults: Mapping[str, Any],
    candidates: Sequence[tuple[str, Any]],
    budget: int,
    dev_errors: Callable[[Mapping[str, Any]], int],
) -> tuple[dict[str, Any], list[Trial]]:
    """Try the defaults, and then each candidate on top of the best so far, which wins a tie.

    `dev_errors` is given the values that differ from the defaults. The best of those come back.
    """
    trials: list[Trial] = []
    best: dict[str, Any] = {}
    fewest = None
    for step in [{}, *({name: value} for name, value in candidates)]:
        values = {name: defaults[name] for name, _ in candidates} | best | step
        if len(trials) == budget or any(values == trial.values for trial in trials):
            continue
        changes = {name: value for name, value in values.items() if value != defaults[name]}
        try:
            errors = dev_errors(changes)
        except PluginError as error:  # A value may be so bold that training breaks down.
            trials.append(Trial(values=values, failure=str(error)))
            continue
        trials.append(Trial(values=values, dev_errors=errors))
        if fewest is None or errors < fewest:
            best, fewest = changes, errors
    if fewest is None:
        raise PluginError(trials[0].failure)
    return best, trials
