"""Time the phone recognizers with one Gaussian, on a recipe directory with exp/tri1_ali."""

import argparse
import json
import os
from pathlib import Path

from speed import OURS, measure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe", type=Path)
    parser.add_argument("work", type=Path)
    options = parser.parse_args()
    inputs = [
        str(options.recipe.absolute() / d) for d in ("data/train", "data/lang", "exp/tri1_ali")
    ]
    options.work.mkdir(parents=True, exist_ok=True)
    os.chdir(options.work)
    print("| Model | Epoch, s | Whole command, s | Peak MB |")
    for model in ("hmm", "smm"):
        command = [*OURS, "train-phones", "--model", model, "--num-iters", "1", *inputs]
        seconds, peak = measure(command, model)
        epoch = json.loads(Path(model, "metrics.jsonl").read_text())["seconds"]
        print(f"| {model.upper()} | {epoch:.0f} | {seconds:.0f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
