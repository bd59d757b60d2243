"""Choose on dev, and print the recipe's table. Run it in the work directory.

score.py best DECODING...      the one of these decodings of dev with the fewest errors
score.py table NAME=EXP,... ...  a row for each, over its seeds, each against those above it
"""

import itertools
import sys
from pathlib import Path
from statistics import fmean

import kaldi_margin as km

REFERENCES = {part: km.read_transcripts(Path("data", part, "text")) for part in ("dev", "test")}


def best_on_dev(decoding: Path) -> tuple[int, float]:
    """The errors at the LM weight that is chosen, and that weight."""
    sweep = km.read_sweep(decoding).items()
    errors = {weight: km.count_errors(REFERENCES["dev"], heard).errors for weight, heard in sweep}
    weight = km.choose_lm_weight(errors)
    return errors[weight], weight


def print_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_errors(systems: dict[str, list[Path]]) -> None:
    dev_words, words = (sum(map(len, text.values())) for text in REFERENCES.values())
    rows = [["Model", f"Dev errors of {dev_words}", f"Test errors of {words}", "%WER", "LM weight"]]
    runs: dict[str, list] = {}
    for name, exps in systems.items():
        dev, weights = zip(*(best_on_dev(exp / "decode_dev") for exp in exps), strict=True)
        runs[name] = [
            km.read_sweep(exp / "decode_test")[weight]
            for exp, weight in zip(exps, weights, strict=True)
        ]
        test = [km.count_errors(REFERENCES["test"], run).errors for run in runs[name]]
        cells = [", ".join(f"{value:g}" for value in values) for values in (dev, test, weights)]
        rows.append([name, *cells[:2], f"{100 * fmean(test) / words:.2f}", cells[2]])
    pairs = [["Model", "Against", "Difference in test errors [95%]"]]
    for second, first in itertools.combinations(runs, 2):
        gap, (low, high) = km.paired_difference(REFERENCES["test"], runs[first], runs[second])
        pairs.append([first, second, f"{gap:+.1f} [{low:+.1f}, {high:+.1f}]"])
    print_table(rows)
    print()
    print_table(pairs)


command, *arguments = sys.argv[1:]
if command == "best":
    print(min(arguments, key=lambda decoding: best_on_dev(Path(decoding))[0]))
else:
    named = (argument.split("=") for argument in arguments)
    print_errors({name: [*map(Path, exps.split(","))] for name, exps in named})
