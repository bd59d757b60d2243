"""Networks on a large-vocabulary system: errors, time and memory.

LIBRI is the recipe directory that docs/results/accuracy.md describes. For --encoder, its data
directories also need a wav.scp. `criteria` and `kaldi` take the networks that `stages` has made.
`kaldi` needs Kaldi's programs on the PATH, and KALDI_ROOT.
"""

import argparse
import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import kaldi_margin as km
import workloads
from speed import OURS, measure

DEV = {"dev": "data/dev", "graph": "exp/tri3/graph", "dev_transform_dir": "exp/tri3/decode_dev"}
DEV_FLAGS = [part for name, value in DEV.items() for part in (f"--{name}", value)]
INPUTS = ["data/train", "data/lang", "exp/tri3_ali"]
DECODER = "latgen-faster-mapped-parallel --num-threads=2 --beam=15 --max-active=7000"


def lm_weight(exp: str) -> float:
    """The best on dev, for the iteration that was chosen."""
    chosen = json.loads(Path(exp, "diagnostics.json").read_text())["iteration"]
    lines = map(json.loads, Path(exp, "metrics.jsonl").read_text().splitlines())
    return next(line["dev"]["lm_weight"] for line in lines if line["iteration"] == chosen)


def kaldi_words(exp: str) -> dict[str, list[str]]:
    """The best paths of the test set, from Kaldi's decoder on our scores."""
    if not Path(exp, "test.hyp").exists():
        scale = f"--acoustic-scale={1 / lm_weight(exp)}"
        spell = "utils/int2sym.pl -f 2- data/lang/words.txt"
        files = f"{exp}/final.mdl exp/tri3/graph/HCLG.fst ark:- ark:/dev/null ark,t:{exp}/test.int"
        decoder = f"{DECODER} --lattice-beam=0.5 {scale} {files} 2> {exp}/test.log"
        km.compute_loglikes(
            "data/test", exp, f"ark:| {decoder}", transform_dir="exp/tri3/decode_test"
        )
        subprocess.run(f"{spell} {exp}/test.int > {exp}/test.hyp", shell=True, check=True)
    return km.read_transcripts(f"{exp}/test.hyp")


def our_words(exp: str) -> dict[str, list[str]]:
    """The same from our decoder."""
    if not Path(exp, "decode_test/hyp.txt").exists():
        beams = {"acwt": 1 / lm_weight(exp), "beam": 15, "lattice_beam": 0.5, "max_active": 7000}
        place, transforms = f"{exp}/decode_test", "exp/tri3/decode_test"
        km.decode("exp/tri3/graph", "data/test", place, transform_dir=transforms, **beams)
    return km.read_transcripts(f"{exp}/decode_test/hyp.txt")


def test_errors(words: dict[str, list[str]]) -> int:
    return km.count_errors(km.read_transcripts("data/test/text"), words).errors


def stages(name: str, seed: int, encoder: str | None) -> None:
    """Both stages with their defaults."""
    first, second = f"exp/{name}{seed}", f"exp/{name}{seed}_margin"
    options = ["--seed", str(seed), *DEV_FLAGS, *INPUTS]
    entropy = [*OURS, "train-nnet", *(["--encoder", encoder] if encoder else []), *options]
    margin = [*OURS, "train", "--init", first, *options, "exp/tri3_denlats"]
    for exp, command in ((first, entropy), (second, margin)):
        seconds, peak = measure(command, exp)
        log = Path("log").rename(Path(exp, "train.log"))
        print(f"{exp}: {seconds:.0f} s, {peak:.0f} MB, {test_errors(our_words(exp))} test errors")
        # metrics.jsonl may have only a rescored count. The log ends with that of a full decode.
        print("Dev:", log.read_text().splitlines()[-1], flush=True)


def kaldi(exp: str) -> None:
    """Both decoders on the same scores."""
    theirs, ours = kaldi_words(exp), our_words(exp)
    same = sum(theirs.get(key) == words for key, words in ours.items())
    print(f"{exp}: {test_errors(theirs)} test errors by Kaldi, and {test_errors(ours)} by us")
    print(f"The words are the same in {same} of {len(ours)} utterances", flush=True)


@dataclass(frozen=True)
class MoreCrossEntropy(km.Criterion):
    """The control: the same steps and augmentation, with no competitor."""

    name = "more-cross-entropy"
    needs_graph_score = False

    def objective(self, space: km.Space) -> km.Score:
        return space.reference_sum()


CRITERIA: dict[str, dict[str, Any]] = {
    # With lattices, the reference is the GMM's alignment, as in the first stage.
    "more-cross-entropy": {"criterion": MoreCrossEntropy(), "competitors": "lattice"},
    "mmi": {"criterion": "mmi", "boost": 0},
    "smbr": {"criterion": "smbr"},
    "large-margin": {"criterion": "large-margin"},
}


def tune(name: str, seed_network: str, rates: list[float]) -> str:
    """Each rate gets one iteration, and the best on dev goes on. Gives its directory."""
    place = Path("exp/criteria", name)

    def train(rate: float, **limit: int) -> km.Training:
        options = {**DEV, **CRITERIA[name], **limit, "learning_rate": rate}
        return km.train(
            *INPUTS, "exp/tri3_denlats", f"{place}_{rate}", init=seed_network, **options
        )

    if not place.exists():
        first = {rate: train(rate, num_iters=1).history[1]["dev"] for rate in rates}
        best = min(rates, key=lambda rate: first[rate]["smoothed_errors"])
        print(f"{name} after one iteration: {first}\n{train(best)}", flush=True)
        place.symlink_to(f"{name}_{best}")
    return str(place)


def criteria(seed_network: str, rates: list[float]) -> None:
    """Each criterion is tuned alike, and tested."""
    words = {"cross-entropy": our_words(seed_network)}
    words |= {name: our_words(tune(name, seed_network, rates)) for name in CRITERIA}
    references = km.read_transcripts("data/test/text")
    for name, found in words.items():
        gaps = (
            km.paired_difference(references, [found], [words[n]])
            for n in ("cross-entropy", "large-margin")
        )
        cells = [f"{gap:+.0f} [{low:+.0f}, {high:+.0f}]" for gap, (low, high) in gaps]
        print(f"| {name} | {test_errors(found)} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libri", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("part", choices=["stages", "criteria", "kaldi"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--encoder", help="for stages and kaldi")
    parser.add_argument(
        "--rates", nargs="+", type=float, default=[0.004, 0.01], help="for criteria"
    )
    options = parser.parse_args()
    root = Path(os.environ["KALDI_ROOT"]).resolve() if options.part == "kaldi" else None
    workloads.make_recipe(options.libri, options.work, root)
    os.chdir(options.work)
    name = "encoder" if options.encoder else "nnet"
    if options.part == "criteria":
        criteria(f"exp/nnet{options.seeds[0]}", options.rates)
    elif options.part == "kaldi":
        for seed in options.seeds:
            kaldi(f"exp/{name}{seed}_margin")
    else:
        for seed in options.seeds:
            stages(name, seed, options.encoder)


if __name__ == "__main__":
    main()
