"""Score aligners' phone boundaries against a CTM, with 95% intervals over speakers.

Each ALIGNED folder has a folder of TextGrids for each speaker. Every one after the first is also
compared with the first. The start and the end of each phone count, so most boundaries count twice.
"""

import argparse
from pathlib import Path

import numpy as np

from kaldi_margin.formats.ctm import TimedLabels, read_ctm
from kaldi_margin.formats.textgrid import read_tiers


def sums(folder: Path, reference: dict[str, TimedLabels], speakers: list[str]) -> np.ndarray:
    """[speakers, 5]: boundaries; their errors; those within 10 and 20 ms; their signed errors."""
    table = np.zeros((len(speakers), 5))
    for row, speaker in zip(table, speakers, strict=True):
        for file in (folder / speaker).glob("*.TextGrid"):
            (tier,) = (tier for tier in read_tiers(file) if tier.name == "phones")
            found = [times for _, *times in tier.intervals]
            right = [(start, start + duration) for _, start, duration in reference[file.stem]]
            if len(found) != len(right):
                print(f"{file} has other phones than the reference, and is not scored")
                continue
            errors = 1000 * np.subtract(found, right).ravel()
            sizes = np.abs(errors)
            row += np.sum([sizes >= 0, sizes, sizes <= 10.01, sizes <= 20.01, errors], axis=1)
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path)
    parser.add_argument("aligned", nargs="+", type=Path)
    parser.add_argument("--without", type=Path, help="leave out the speakers of this folder")
    options = parser.parse_args()
    names = {path.name for path in options.aligned[0].iterdir() if path.is_dir()}
    speakers = sorted(names - {path.name for path in Path(options.without or "-").glob("*")})
    # The first draw is the data itself.
    draws = np.random.default_rng(0).integers(len(speakers), size=(2000, len(speakers)))
    draws[0], reference, figures = np.arange(len(speakers)), read_ctm(options.reference), {}
    for folder in options.aligned:
        totals = sums(folder, reference, speakers)[draws].sum(axis=1)
        figures[str(folder)] = totals[:, 1:] / totals[:, :1] * [1, 100, 100, 1]
    (_, first), *others = figures.items()
    figures |= {f"{name}, change": own - first for name, own in others}
    print("| | Mean error, ms | Within 10 ms, % | Within 20 ms, % | Mean signed error, ms |")
    for name, own in figures.items():
        cells = zip(own[0], *np.percentile(own, [2.5, 97.5], axis=0), strict=True)
        print("|", name, *("| {:.1f} [{:.1f}, {:.1f}]".format(*cell) for cell in cells), "|")


if __name__ == "__main__":
    main()
