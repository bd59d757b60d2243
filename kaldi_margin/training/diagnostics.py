"""What training did to the margins and the parameters: the material of the report."""

from typing import Any

import numpy as np

from kaldi_margin.base.progress import progress
from kaldi_margin.base.types import Array
from kaldi_margin.evaluation.errors import Transcripts, confusions
from kaldi_margin.evaluation.report import DIAGNOSTICS_VERSION
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.training.checkpoints import Checkpoint
from kaldi_margin.training.corpus import TrainingSetup
from kaldi_margin.training.criterion_passes import MarginPass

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


def diagnose(
    setup: TrainingSetup,
    runner: Runner,
    criterion: Criterion,
    before: list[float] | None,
    chosen: Checkpoint,
    dev_references: Transcripts | None,
) -> dict[str, Any]:
    model = chosen.restore(setup.parametrization.seed)

    def measure(model: Any) -> dict[int, Any]:
        work = MarginPass(criterion=criterion, model=model, initial_model=model)
        with progress("Margins", len(runner.corpus.keys)) as advance:
            return runner.run(work, None, advance).findings

    after = measure(model)
    if before is None:
        findings = measure(setup.parametrization.seed) if chosen.iteration else after
        before = [margin for margin, _, _ in findings.values()]
    ranked = sorted((m, runner.corpus.keys[index], words) for index, (m, *words) in after.items())
    rivalled = [
        (margin, key, setup.spell(right), setup.spell(rival))
        for margin, key, (right, rival) in ranked
        if margin < np.inf
    ]
    if dev_references is not None:
        pairs = confusions(dev_references, chosen.dev_hypotheses or {})
    else:
        wrong = [row for row in rivalled if row[0] < 0]
        pairs = confusions({row[1]: row[2] for row in wrong}, {row[1]: row[3] for row in wrong})
    return {
        "version": DIAGNOSTICS_VERSION,
        "iteration": chosen.iteration,
        "margins_before": [_finite(margin) for margin in sorted(before)],
        "margins_after": [_finite(margin) for margin, _, _ in ranked],
        "worst": [[key, _finite(m), right, rival] for m, key, right, rival in rivalled[:_LISTED]],
        "confusions_on": "train" if dev_references is None else "dev",
        "confusions": [[*pair, count] for pair, count in pairs.most_common(_LISTED)],
        "movement": {
            kind: [_finite(q) for q in np.quantile(distances, _QUANTILES)]
            for kind, distances in setup.parametrization.movement(model).items()
        },
    }
