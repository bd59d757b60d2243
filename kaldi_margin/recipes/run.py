"""The whole job: from audio to a margin-trained recognizer and its error rate."""

from pathlib import Path
from typing import Any

from kaldi_margin.base.files import exclusive, write_text
from kaldi_margin.base.types import PathLike
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.method import choose_method
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.options import Option
from kaldi_margin.recipes.ladder import SYSTEMS, Ladder
from kaldi_margin.recipes.results import Results
from kaldi_margin.recipes.steps import Steps


def run(
    exp: PathLike,
    *,
    train: object,
    dev: object = None,
    test: object = None,
    lexicon: PathLike | None = None,
    grammar: PathLike | None = None,
    mfcc_config: PathLike | None = None,
    states: int | None = None,
    totgauss: int = 1000,
    system: str = "auto",
    criterion: str | Criterion | None = None,
    optimizer: str | Optimizer | None = None,
    nj: int | None = None,
    **options: Any,
) -> Results:
    """Make EXP/ml, the best ML system, and EXP/final, skipping the stages that are up to date.

    `system` is the last of "mono", "deltas", "lda-mllt" and "sat" to train, or "auto" for the one
    that is best on dev. `totgauss` is the size of the first. `options` are those of `train`. The
    grammar is "isolated" if every training transcript is one word, and otherwise "loop", unless
    one of those or an ARPA file is given.
    """
    exp, method = Path(exp), choose_method(criterion, optimizer, options)
    Option("system", str, choices=("auto", *SYSTEMS)).parse(system)
    with exclusive(exp):
        steps = Steps(exp, {"max_skipped": method.settings.max_skipped, "nj": nj})
        steps.prepare_data({"train": train, "dev": dev, "test": test}, mfcc_config)
        texts, has_dev = steps.transcripts("train") or {}, bool(steps.transcripts("dev"))
        grammar = grammar or ("isolated" if all(len(w) <= 1 for w in texts.values()) else "loop")
        ladder = Ladder(exp, steps.data["train"], steps.lang, steps.stages, totgauss, steps.running)
        plan = ladder.plan(system, lexicon is None, has_dev)
        has_contexts = lexicon is not None and len(plan) > 1
        steps.prepare_lang(lexicon, grammar, states, has_contexts)
        chooses = has_dev and len(plan) > 1
        if system == "auto":
            best = ladder.climb(plan, steps.try_system if chooses else None)
        else:
            best = ladder.climb(plan, None)
            for name in plan if chooses else ():
                steps.try_system(exp / name)
        steps.align(best)
        steps.adopt(best, steps.choose_lexicon(best) if chooses and has_contexts else steps.lang)
        steps.discriminate(method, grammar == "isolated", criterion, optimizer, options)
        note = "" if dev is not None else "There is no dev set, so nothing was validated."
        results = Results(rows=steps.final_rows(), note=note, stages=steps.rows)
        write_text(exp / "RESULTS", f"{results}\n")
    return results
