"""Measure how well the confidences of `transcribe` say which words are right.

FOLDER has a folder for each speaker, of `.wav` files with `.lab` transcripts. A word is right if
the alignment with the fewest edits pairs it with the same word. The expected calibration error is
the gap between confidence and accuracy in ten bins of equal width, weighted by their words.
"""

import argparse
from pathlib import Path
from unittest import mock

import kaldialign
import numpy as np

import kaldi_margin as km
from kaldi_margin.decoding.confidence import PRIOR, Calibration


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("exp", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--one-speaker", action="store_true", help="take a speaker at a time")
    options = parser.parse_args()
    homes = sorted(options.folder.iterdir()) if options.one_speaker else [options.folder]
    calibrated, right = [], []
    # The calls of the calibration tell the evidence, which saves decoding again without it.
    spy = mock.patch.object(
        Calibration, "confidences", autospec=True, side_effect=Calibration.confidences
    )
    with spy as calls:
        for home in homes:
            files = sorted(home.rglob("*.wav"))
            heard = km.transcribe(options.exp, *files, one_speaker=options.one_speaker, nj=1)
            for file, words in heard.words.items():
                said = Path(file).with_suffix(".lab").read_text().casefold().split()
                pairs = kaldialign.align(said, [word.casefold() for word, _, _ in words], "")
                right += [ours == theirs for ours, theirs in pairs if theirs]
                calibrated += heard.confidences[file]
    evidence = np.vstack([call.args[1] for call in calls.call_args_list])
    print(f"{sum(right)} of {len(right)} words are right.")
    show("Lattice posterior", evidence[:, 0], np.array(right))
    show("Without dev", np.array(PRIOR.confidences(evidence)), np.array(right))
    show("As transcribed", np.array(calibrated), np.array(right))


def show(name: str, sure: np.ndarray, right: np.ndarray) -> None:
    gaps = np.bincount(np.minimum(10 * sure, 9).astype(int), sure - right)
    print(
        f"{name}: mean {sure.mean():.3f}, expected calibration error "
        f"{np.abs(gaps).sum() / len(right):.3f}. "
        f"Above 0.9, {(~right[sure > 0.9]).sum()} of {(sure > 0.9).sum()} words are wrong."
    )


if __name__ == "__main__":
    main()
