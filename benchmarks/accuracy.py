"""Test errors of `train --dev --graph`, with no other option, on Kaldi's ML systems.

REFERENCE has the Kaldi recipe directories an4 and commands; see docs/accuracy.md.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import kaldi_margin as km

SYSTEMS = ["an4/mono1", "an4/mono", "an4/tri1", "an4/tri3", "commands/mono1", "commands/mono"]


def count_errors(recipe: Path, system: str, model: Path, out: Path) -> int:
    """At the LM weight that is best on dev."""
    exp, sweeps = recipe / "exp" / system, {}
    for part in ("dev", "test"):
        transforms = exp / f"decode_{part}" if (exp / "final.alimdl").exists() else None
        data, options = recipe / "data" / part, {"model": model, "transform_dir": transforms}
        sweeps[part] = km.decode(exp / "graph", data, out / part, lattices=False, **options).sweep
    return sweeps["test"][min(sweeps["dev"], key=lambda point: sweeps["dev"][point].errors)].errors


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
    print("| System | ML | By seed | Mean | Longest run, s |\n|---|---|---|---|---|")
    for name in options.only:
        corpus, system = name.split("/")
        recipe, work = options.reference / corpus, options.work.resolve() / name
        before = count_errors(recipe, system, recipe / f"exp/{system}/final.mdl", work / "ml")
        seconds = [train(recipe, system, seed, work / str(seed)) for seed in options.seeds]
        exps = [work / str(seed) for seed in options.seeds]
        errors = [count_errors(recipe, system, exp / "final.mdl", exp) for exp in exps]
        cells = [before, ", ".join(map(str, errors)), f"{sum(errors) / len(errors):.1f}"]
        print(f"| {corpus} `{system}`", *cells, f"{max(seconds):.0f} |", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
