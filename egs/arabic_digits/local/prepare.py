"""Lay out Spoken Arabic Digit, which has MFCCs and no audio, split again by speaker."""

import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import kaldiio
import numpy as np

from data_lists import arguments, write_file
from kaldi_margin import Array

WORDS = "SIFR WAHID ITHNAN THALATHA ARBAA KHAMSA SITTA SABA THAMANIYA TISA"
# Of every eight speakers. Most go to test, so that it can tell small differences apart.
PARTS = ("train", "test", "test", "dev", "test", "train", "test", "test")
REPEATS = 10


def utterances(corpus: Path) -> Iterator[tuple[str, int, str, Array]]:
    """Key, speaker, word and [frames, 13]. A file is in order of word, and then of speaker."""
    words, first = WORDS.split(), 0
    for path in (corpus / "Train_Arabic_Digit.txt", corpus / "Test_Arabic_Digit.txt"):
        if not path.is_file():
            sys.exit(f"Error: {path}: no such file")
        blocks = re.split(r"\n\s*\n", path.read_text().strip())
        speakers, rest = divmod(len(blocks), len(words) * REPEATS)
        if rest:
            sys.exit(f"Error: {path}: {len(blocks)} utterances are not a hundred for each speaker")
        places = np.ndindex(len(words), speakers, REPEATS)
        for block, (digit, speaker, repeat) in zip(blocks, places, strict=True):
            key = f"s{first + speaker:02}-{digit}-{repeat}"
            frames = np.loadtxt(block.splitlines(), np.float32, ndmin=2)
            yield key, first + speaker, words[digit], frames
        first += speakers


corpus, out = arguments()
every = sorted(utterances(corpus))
for part in dict.fromkeys(PARTS):
    archive, lists = io.BytesIO(), {"feats.scp": "", "text": "", "utt2spk": ""}
    for key, speaker, word, frames in every:
        if PARTS[speaker % len(PARTS)] == part:
            place = f"{out.resolve() / part}/feats.ark:{archive.tell() + len(key) + 1}"
            kaldiio.save_ark(archive, {key: frames})
            for name, value in zip(lists, (place, word, f"s{speaker:02}"), strict=True):
                lists[name] += f"{key} {value}\n"
    write_file(out / part / "feats.ark", archive.getvalue())
    for name, text in lists.items():
        write_file(out / part / name, text)
