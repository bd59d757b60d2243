"""What LME adds to the MCE model that it starts from, with the margins before and after.

REFERENCE has the Kaldi recipe directories an4 and commands; see docs/results/accuracy.md. The tasks
`an4/digits` and `an4/letters` are whole-word models of the utterances that have only such words.
"""

import argparse
import json
import os
import string
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kaldi_margin as km
from accuracy import lm_weight

DIGITS = ["ZERO", "OH", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE"]
VOCABULARIES = {"digits": set(DIGITS), "letters": set(string.ascii_uppercase)}
TASKS = ["an4/mono1", "commands/mono1", "commands/mono", "an4/digits", "an4/letters"]
GAUSSIANS_PER_WORD = 24
WHOLE_WORD_EPSILON = 25.0  # After MCE, hardly any of their margins is within the default.


class Task(NamedTuple):
    data: Path  # has train, dev and test
    lang: Path
    ali: Path
    denlats: Path
    graph: Path


def write_subset(source: Path, target: Path, vocabulary: set[str]) -> None:
    keys = {
        k for k, words in km.read_transcripts(source / "text").items() if {*words} <= vocabulary
    }
    speakers = {s for k, (s,) in km.read_transcripts(source / "utt2spk").items() if k in keys}
    target.mkdir(parents=True, exist_ok=True)
    for name in ("text", "utt2spk", "feats.scp", "cmvn.scp"):
        lines = (source / name).read_text().splitlines(keepends=True)
        wanted = speakers if name == "cmvn.scp" else keys
        (target / name).write_text("".join(line for line in lines if line.split()[0] in wanted))


def prepare(system: str, work: Path) -> Task:
    if system not in VOCABULARIES:
        places = (Path(f"exp/{system}{end}") for end in ("_ali", "_denlats", "/graph"))
        return Task(Path("data"), Path("data/lang"), *places)
    words, exp = VOCABULARIES[system], work / "ml"
    if not (exp / "RESULTS").exists():
        parts = {part: work / "data" / part for part in ("train", "dev", "test")}
        for part, place in parts.items():
            write_subset(Path("data", part), place, words)
        km.run(exp, **parts, totgauss=GAUSSIANS_PER_WORD * len(words), system="mono", num_iters=0)
    return Task(*(exp / name for name in ("data", "lang", "ali", "denlats", "ml/graph")))


def recognize(task: Task, model: Path, out: Path) -> tuple[int, dict[str, list[str]]]:
    """The dev errors at the best LM weight, and the test hypotheses at that weight."""
    dev, _ = (
        km.decode(task.graph, task.data / part, out / part, model=model, lattices=False).sweep
        for part in ("dev", "test")
    )
    weight = lm_weight(dev)
    return dev[weight, 0.0].errors, km.read_sweep(out / "test")[weight]


def error_cells(task: Task, runs: list[km.Training], work: Path) -> list[object]:
    references = km.read_transcripts(task.data / "test/text")

    def errors(heard: Mapping[str, Sequence[str]]) -> int:
        return km.count_errors(references, heard).errors

    measure = partial(recognize, task, out=work / "decode")
    mce = [measure(run.start.model) for run in runs if run.start]
    lme = [measure(run.model) if run.iteration else m for run, m in zip(runs, mce, strict=True)]
    cells = [sum(map(len, references.values())), errors(measure(task.ali / "final.mdl")[1])]
    cells += [", ".join(str(dev) for dev, _ in stage) for stage in (mce, lme)]
    cells += [", ".join(str(errors(test)) for _, test in stage) for stage in (mce, lme)]
    before, after = ([test for _, test in stage] for stage in (mce, lme))
    gap, (low, high) = km.paired_difference(references, after, before)
    return [*cells, f"{gap:+.1f} [{low:+.1f}, {high:+.1f}]"]


def margin_cells(task: Task, run: km.Training, work: Path) -> list[str]:
    """Of LME's seed and of its last iteration, chosen or not."""
    km.align(task.data / "dev", task.lang, task.ali, work / "dev_ali")
    cells, out = [], work / "margins"
    for part, ali in (("train", task.ali), ("dev", work / "dev_ali")):
        for iteration in (0, run.history[-1]["iteration"]):
            options = {
                "criterion": "perceptron",
                "competitors": "graph",
                "num_iters": 0,
                "stage": 0,
            }
            model = run.model.with_stem(str(iteration))
            km.train(task.data / part, task.lang, ali, task.denlats, out, init=model, **options)
            found = json.loads((out / "diagnostics.json").read_text())["margins_after"]
            margins = np.array([np.inf if margin is None else margin for margin in found])
            cells.append(f"{(margins < 0).sum()}, {((margins >= 0) & (margins < 2)).sum()}")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--only", nargs="+", default=TASKS, metavar="CORPUS/SYSTEM")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    reference, root = options.reference.resolve(), options.work.resolve()
    header = ["Task", "Test words", "ML", "MCE, dev", "LME, dev", "MCE", "LME", "LME less MCE"]
    header += [f"{part} margins, {stage}" for part in ("Train", "Dev") for stage in ("MCE", "LME")]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name in options.only:
        (corpus, system), work = name.split("/"), root / name
        os.chdir(reference / corpus)  # Paths in its .scp files are relative.
        task = prepare(system, work)
        inputs = task.data / "train", task.lang, task.ali, task.denlats
        method = {"criterion": "lme", "dev": task.data / "dev", "graph": task.graph}
        method |= {"epsilon": WHOLE_WORD_EPSILON} if system in VOCABULARIES else {}
        runs = [km.train(*inputs, work / str(seed), seed=seed, **method) for seed in options.seeds]
        cells = [*error_cells(task, runs, work), *margin_cells(task, runs[0], work)]
        print(f"| `{name}` | {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
