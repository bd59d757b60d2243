"""The claims of Kim, Yun and Yoo. A word is one phone here, and any string of them may be heard.

Usage: segments.py EXP GAUSSIANS SEEDS OUT, where `run` made EXP.
"""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import kaldi_margin as km

SMM = {"model": "smm", "max_duration": 100}
MODELS: dict[str, dict[str, Any]] = {
    "SMM": SMM,
    "HMM, three states": {"model": "hmm", "states": 3},
    "SMM, hard max": SMM | {"max": "hard"},
    "SMM, perceptron": SMM | {"criterion": "perceptron"},
}
ITERATIONS = 3

exp, gaussians, seeds, out = Path(sys.argv[1]), *map(int, sys.argv[2:4]), Path(sys.argv[4])
data, lang = exp / "data", exp / "lang"
references = km.read_transcripts(data / "test/text")
speakers = {key: own for key, (own,) in km.read_transcripts(data / "test/utt2spk").items()}
km.align(data / "dev", lang, exp / "ali", out / "dev_ali")


def recognize(place: Path, **options: Any) -> Mapping[str, Sequence[str]]:
    options |= {"dev": data / "dev", "dev_ali": out / "dev_ali", "gaussians": gaussians}
    km.train_phones(data / "train", lang, exp / "ali", place, num_iters=ITERATIONS, **options)
    return km.decode_phones(place, data / "test", place / "test").hypotheses


print(f"{'Model':19}{'Test errors, by seed':22}The SMM's less these [95%]")
of_smm = None
for number, (name, options) in enumerate(MODELS.items()):
    runs = [recognize(out / f"{number}_{seed}", seed=seed, **options) for seed in range(seeds)]
    errors = ", ".join(str(km.count_errors(references, run).errors) for run in runs)
    of_smm = of_smm or runs
    gap, (low, high) = km.paired_difference(references, of_smm, runs, speakers=speakers)
    difference = f"{gap:+.1f} [{low:+.1f}, {high:+.1f}]" if number else ""
    print(f"{name:19}{errors:22}{difference}".rstrip())
