"""A large-vocabulary system beside Kaldi: errors, time and memory.

LIBRI is the recipe directory that docs/results/accuracy.md describes. Kaldi's programs must be on
the PATH, and KALDI_ROOT must be set.
"""

import argparse
import json
import os
import re
import resource
import subprocess
from pathlib import Path

import accuracy
import kaldi_margin as km
import workloads
from speed import OURS, measure

DEV = ["--dev", "data/dev", "--graph", "exp/tri3/graph"]
INPUTS = ["data/train", "data/lang", "exp/tri3_ali"]
BEAMS = ["--nj", "2", "--acwt", "0.083333", "--beam", "13", "--lattice-beam", "6"]
TEST = ["--transform-dir", "exp/tri3/decode_test", "exp/tri3/graph", "data/test"]


def cost(command: list[str], out: str) -> str:
    """Run a command. Kaldi's jobs may be of unequal length, so the CPU time counts too."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds, peak = measure(command, out)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return f"{seconds:.1f} s, {cpu:.1f} s of CPU, {peak:.0f} MB"


def train(seeds: list[int]) -> None:
    for seed in seeds:
        graph = cost([*OURS, "make-denlats", "--lattices", "false", *INPUTS], "exp/denlats")
        command = [*OURS, "train", "--seed", str(seed), *DEV, *INPUTS, "exp/denlats"]
        spent, log = cost(command, f"exp/margin{seed}"), Path("log").read_text()
        print(f"Seed {seed}: make-denlats {graph}; train {spent}")
        print(*re.findall("Prepared.*|Searched the graph.*|Iteration.*|.*final.*", log), sep="\n")


def kaldi_errors(exp: str, lm_weight: float) -> tuple[int, str]:
    """Test errors of a full decode, and its cost."""
    spent = cost(["steps/decode.sh", *BEAMS, "--skip-scoring", "true", *TEST], f"{exp}/kaldi")
    best = (
        f"gunzip -c {exp}/kaldi/lat.*.gz | lattice-best-path --lm-scale={lm_weight} ark:- ark,t:-"
    )
    spell = "utils/int2sym.pl -f 2- data/lang/words.txt > hyp"
    subprocess.run(f"{best} 2> log | {spell}", shell=True, check=True)
    return km.score("data/test/text", km.read_transcripts("hyp"))[0].errors, spent


def test(seeds: list[int]) -> None:
    for seed in seeds:
        exp = Path(f"exp/margin{seed}")
        chosen = json.loads((exp / "diagnostics.json").read_text())["iteration"]
        line = json.loads((exp / "metrics.jsonl").read_text().splitlines()[chosen])
        errors, spent = kaldi_errors(str(exp), weight := line["dev"]["lm_weight"])
        print(f"Seed {seed}: {errors} test errors at LM weight {weight:g}; Kaldi took {spent}")


def decode(seeds: list[int]) -> None:
    exp = f"exp/margin{seeds[0]}"
    spent = cost([*OURS, "decode", *BEAMS, *TEST], f"{exp}/ours")
    print(f"decode of test {spent}: {Path('log').read_text()}")


def mmi(_: list[int]) -> None:
    arguments = ["--boost", "0.1", *INPUTS, "exp/tri3_denlats"]
    ours = cost([*OURS, "train", "--criterion", "mmi", *arguments], "exp/ours_mmi")
    print(f"Boosted MMI {ours}; Kaldi {cost(['steps/train_mmi.sh', *arguments], 'exp/kaldi_mmi')}")


def errors(seeds: list[int]) -> None:
    """All by our decoder. Of Kaldi's models, from `mmi`, the first is the best on dev."""
    beams = {"acwt": 0.083333, "beam": 13, "lattice_beam": 6}
    models = ["tri3/final", "kaldi_mmi/1", *(f"margin{seed}/final" for seed in seeds)]
    ml, kaldi, *ours = (
        accuracy.recognize(Path(), "tri3", Path(f"exp/{name}.mdl"), Path("decoded", name), **beams)
        for name in models
    )
    print(accuracy.HEADER, " | ".join(accuracy.cells(Path(), ml, [kaldi], ours)), sep="\n")


def denlats(_: list[int]) -> None:
    command = ["steps/make_denlats.sh", "--nj", "2", "--transform-dir", "exp/tri3_ali", *INPUTS]
    print(f"make_denlats.sh {cost(command, 'exp/kaldi_denlats')}")


PARTS = {part.__name__: part for part in (train, test, decode, mmi, errors, denlats)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libri", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    workloads.make_recipe(options.libri, options.work, Path(os.environ["KALDI_ROOT"]).resolve())
    os.chdir(options.work)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for name in options.only:
        PARTS[name](options.seeds)


if __name__ == "__main__":
    main()
