"""Test errors of each criterion with its defaults and no dev set, beside those of the seed.

REFERENCE has the Kaldi recipe directories of docs/results/accuracy.md. Every model of a system is
decoded at the LM weight that is best on dev for its seed.
"""

import argparse
import os
from pathlib import Path

import kaldi_margin as km
from accuracy import SYSTEMS, lm_weight

CRITERIA = "large-margin mce lme slme sme ammi memmi perceptron mpe mwe md mmi mpfe smbr"


def errors(system: str, criteria: list[str], work: Path) -> list[int]:
    """The seed's, and then each criterion's."""
    exp, inputs = Path("exp", system), ("data/train", "data/lang", f"exp/{system}_ali")

    def decode(part: str, model: Path, weights: list[float] | None = None) -> km.Decoding:
        transforms = exp / f"decode_{part}" if (exp / "final.alimdl").exists() else None
        return km.decode(
            *(exp / "graph", f"data/{part}", work / part),
            model=model / "final.mdl",
            transform_dir=transforms,
            acwt=1 / 12,
            beam=13,
            lattice_beam=6,
            lm_weights=weights,
            lattices=False,
        )

    weight, denlats = lm_weight(decode("dev", exp).sweep), f"exp/{system}_denlats"
    for name in criteria:
        km.train(*inputs, denlats, work / name, criterion=name, cache_dir=work / "cache")
    models = exp, *(work / name for name in criteria)
    return [decode("test", model, [weight]).sweep[weight, 0.0].errors for model in models]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--only", nargs="+", default=[*SYSTEMS, "libri/tri3"], metavar="SYSTEM")
    parser.add_argument("--criteria", nargs="+", default=CRITERIA.split())
    options = parser.parse_args()
    reference, work = options.reference.resolve(), options.work.resolve()
    print("| System | ML |", " | ".join(options.criteria), "|")
    for name in options.only:
        corpus, system = name.split("/")
        os.chdir(reference / corpus)  # Paths in its .scp files are relative.
        counts = errors(system, options.criteria, work / name)
        print(f"| {corpus} `{system}` |", " | ".join(map(str, counts)), "|", flush=True)


if __name__ == "__main__":
    main()
