"""What training did to the margins and the parameters: the material of the report."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kaldi_margin._util.progress import progress
from kaldi_margin._util.types import Array
from kaldi_margin.decoding.scoring import Transcripts, confusions
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.objectives.passes import MarginPass, UtteranceMargin
from kaldi_margin.plugin.criterion import Criterion

_LISTED = 20
_QUANTILES = (0.5, 0.9, 0.99, 1.0)


def _finite(value: float) -> float | None:
    """JSON has no infinity. A margin is infinite if no competitor was found."""
    return round(float(value), 4) if np.isfinite(value) else None


def margin_summary(margins: Array) -> dict[str, Any]:
    ordered = np.sort(margins) if len(margins) else np.array([np.inf])
    return {
        "minimum": _finite(ordered[0]),
        "median": _finite(ordered[len(ordered) // 2]),
        "negative": int((margins < 0).sum()),
    }


def measure_margins(
    runner: Runner, criterion: Criterion, model: Any, indices: Array
) -> dict[str, UtteranceMargin]:
    """By utterance, under a model with no noise."""
    work = MarginPass(criterion=criterion, model=model, initial_model=model)
    with progress("Margins", len(indices)) as advance:
        findings = runner.run(work, indices, advance).findings
    return {runner.corpus.keys[index]: found for index, found in findings.items()}


def describe_margins(
    before: Sequence[float],
    after: Mapping[str, UtteranceMargin],
    spell: Callable[[Sequence[int]], list[str]],
) -> dict[str, Any]:
    """All margins, the utterances with the worst, and the confusions of those that lose."""
    ranked = sorted((margin, key, right, rival) for key, (margin, right, rival) in after.items())
    rivalled = [
        (m, key, spell(right), spell(rival)) for m, key, right, rival in ranked if m < np.inf
    ]
    lost = [row for row in rivalled if row[0] < 0]
    references, hypotheses = {row[1]: row[2] for row in lost}, {row[1]: row[3] for row in lost}
    return describe_confusions("train", references, hypotheses) | {
        "margins_before": [_finite(margin) for margin in sorted(before)],
        "margins_after": [_finite(row[0]) for row in ranked],
        "worst": [[key, _finite(m), right, rival] for m, key, right, rival in rivalled[:_LISTED]],
    }


def describe_confusions(
    part: str, references: Transcripts, hypotheses: Transcripts
) -> dict[str, Any]:
    pairs = confusions(references, hypotheses).most_common(_LISTED)
    return {"confusions_on": part, "confusions": [[*pair, count] for pair, count in pairs]}


def describe_movement(distances: Mapping[str, Array]) -> dict[str, list[float | None]]:
    return {kind: [*map(_finite, np.quantile(d, _QUANTILES))] for kind, d in distances.items()}
