"""Exchange a tenth of a data set's transcripts, and count which utterances `align-audio` flags.

EXP is a recognizer from `run`. An utterance counts as flagged if it is doubtful, has a note, or
cannot be aligned.
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

import kaldi_margin as km


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("exp", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    data = km.open_data(options.data, options.exp / "boundaries/mfcc.conf")
    keys, texts = list(data.speakers), data.transcripts
    for seed in options.seeds:
        wrong = np.random.default_rng(seed).choice(keys, len(keys) // 10, replace=False).tolist()
        others = {key: texts[other] for key, other in zip(wrong, np.roll(wrong, 1), strict=True)}
        changed = dataclasses.replace(data, transcripts={**texts, **others})
        found = km.align_audio(options.exp, changed, options.work)
        flagged = {*found.doubtful, *(key for key in keys if found.notes.get(key, True))}
        print(
            f"Seed {seed}: {len(flagged & {*wrong})} of {len(wrong)} wrong ones are flagged, and "
            f"{len(flagged - {*wrong})} of {len(keys) - len(wrong)} others.",
            flush=True,
        )


if __name__ == "__main__":
    main()
