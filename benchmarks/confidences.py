"""Measure how well the confidences of `transcribe` say which words are right.

FOLDER has a folder for each speaker, of `.wav` files with `.lab` transcripts. A word is right if
the alignment with the fewest edits pairs it with the same word. The expected calibration error is
the gap between confidence and accuracy in ten bins of equal width, weighted by their words.
"""

import argparse
from pathlib import Path

import kaldialign
import numpy as np

import kaldi_margin as km


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("exp", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--one-speaker", action="store_true", help="take a speaker at a time")
    options = parser.parse_args()
    homes = sorted(options.folder.iterdir()) if options.one_speaker else [options.folder]
    rows = []
    for home in homes:
        files = sorted(home.rglob("*.wav"))
        heard = km.transcribe(options.exp, *files, one_speaker=options.one_speaker, nj=1)
        for file, words in heard.words.items():
            said = Path(file).with_suffix(".lab").read_text().casefold().split()
            pairs = kaldialign.align(said, [word.casefold() for word, _, _ in words], "")
            rows += zip(heard.confidences[file], (a == b for a, b in pairs if b), strict=True)
    sure, right = np.array(rows).T
    gaps = np.bincount(np.minimum(10 * sure, 9).astype(int), sure - right)
    print(
        f"{len(right)} words, {right.mean():.1%} right, mean confidence {sure.mean():.3f}. "
        f"Expected calibration error {np.abs(gaps).sum() / len(right):.3f}. "
        f"Above 0.9, {(right[sure > 0.9] == 0).sum()} of {(sure > 0.9).sum()} are wrong."
    )


if __name__ == "__main__":
    main()
