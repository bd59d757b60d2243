"""Test errors of `train --dev --graph`, with no other option, on Kaldi's ML systems.

REFERENCE has the Kaldi recipe directories an4 and commands; see docs/results/accuracy.md.
"""

import argparse
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import kaldi_margin as km

HEADER = "ML | Kaldi's best | Ours, by seed | Mean less ML | Mean less Kaldi's"
CRITERIA = ("mmi", "bmmi", "mpe")  # Kaldi's
SYSTEMS = ["an4/mono1", "an4/mono", "an4/tri1", "an4/tri3", "commands/mono1", "commands/mono"]


def lm_weight(sweep: Mapping[tuple[float, float], km.ErrorRate]) -> float:
    """The one that `run` would choose from this sweep of dev."""
    return km.choose_lm_weight({weight: rate.errors for (weight, _), rate in sweep.items()})


def recognize(
    recipe: Path, system: str, model: Path, out: Path, **beams: Any
) -> Mapping[str, Sequence[str]]:
    """The test set's words, at the LM weight that is best on dev."""
    exp, sweeps = recipe / "exp" / system, {}
    # A model that Kaldi trained may lack the files beside it that say how features are made.
    shutil.rmtree(home := out / "system", ignore_errors=True)
    home.mkdir(parents=True)
    for file in filter(Path.is_file, exp.iterdir()):
        shutil.copyfile(model if file.name == "final.mdl" else file, home / file.name)
    model = home / "final.mdl"
    for part in ("dev", "test"):
        transforms = exp / f"decode_{part}" if (exp / "final.alimdl").exists() else None
        data, options = recipe / "data" / part, {"model": model, "transform_dir": transforms}
        decoding = km.decode(exp / "graph", data, out / part, lattices=False, **options, **beams)
        sweeps[part] = decoding.sweep
    return km.read_sweep(out / "test")[lm_weight(sweeps["dev"])]


def cells(
    recipe: Path,
    ml: Mapping[str, Sequence[str]],
    kaldi: list[Mapping[str, Sequence[str]]],
    ours: list[Mapping[str, Sequence[str]]],
) -> list[str]:
    """Those of HEADER. Kaldi is given the best of its models on test."""
    references = km.read_transcripts(recipe / "data/test/text")

    def errors(hypotheses: Mapping[str, Sequence[str]]) -> int:
        return km.count_errors(references, hypotheses).errors

    best = min(kaldi, key=errors)
    gaps = (km.paired_difference(references, ours, [other]) for other in (ml, best))
    return [
        *(str(errors(hypotheses)) for hypotheses in (ml, best)),
        ", ".join(str(errors(run)) for run in ours),
        *(f"{gap:+.0f} [{low:+.0f}, {high:+.0f}]" for gap, (low, high) in gaps),
    ]


def train(recipe: Path, system: str, seed: int, exp: Path) -> float:
    command = [sys.executable, "-m", "kaldi_margin", "train", "--stage", "0", "--seed", str(seed)]
    command += ["--dev", "data/dev", "--graph", f"exp/{system}/graph", "data/train", "data/lang"]
    command += [f"exp/{system}_ali", f"exp/{system}_denlats", str(exp)]
    started = time.perf_counter()
    subprocess.run(command, cwd=recipe, stdout=sys.stderr, check=True)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--only", nargs="+", default=SYSTEMS, metavar="CORPUS/SYSTEM")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    print(f"| System | {HEADER} | Longest run, s |")
    for name in options.only:
        corpus, system = name.split("/")
        recipe, work = options.reference / corpus, options.work.resolve() / name
        ml = recognize(recipe, system, recipe / f"exp/{system}/final.mdl", work / "ml")
        models = [m for c in CRITERIA for m in recipe.glob(f"exp/{system}_{c}/[0-9].mdl")]
        kaldi = [recognize(recipe, system, model, work / "kaldi") for model in sorted(models)]
        exps = {seed: work / str(seed) for seed in options.seeds}
        seconds = max(train(recipe, system, seed, exp) for seed, exp in exps.items())
        ours = [recognize(recipe, system, exp / "final.mdl", exp) for exp in exps.values()]
        row = [f"{corpus} `{system}`", *cells(recipe, ml, kaldi, ours), f"{seconds:.0f}"]
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
