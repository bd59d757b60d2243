"""List Mini LibriSpeech as train, dev and test, which share no speaker, and print the rule."""

import sys
from pathlib import Path

from data_lists import Recording, arguments, write_data

SHORTEST = 500


def recordings(part: Path) -> list[Recording]:
    rows = []
    for transcripts in part.glob("*/*/*.trans.txt"):
        for line in transcripts.read_text().splitlines():
            key, _, text = line.partition(" ")
            audio = transcripts.with_name(f"{key}.flac")
            if not audio.exists():
                sys.exit(f"Error: {audio} is missing; the copy of the corpus is incomplete")
            rows.append(Recording(key, key.partition("-")[0], audio, text))
    return rows


def samples(flac: Path) -> int:
    """From the 36 bits that FLAC's first block has for it."""
    with open(flac, "rb") as file:
        return int.from_bytes(file.read(26)[21:], "big") % 2**36


def speakers(rows: list[Recording]) -> list[str]:
    return sorted({row.speaker for row in rows}, key=int)


corpus, out = arguments()
train, others = recordings(corpus / "train-clean-5"), recordings(corpus / "dev-clean-2")
if not train:
    sys.exit(f"Error: {corpus} has no train-clean-5; name the folder LibriSpeech")
if others:
    held_out = speakers(others)
    print("Train is train-clean-5. The speakers of dev-clean-2 go in turn to test and to dev.")
else:
    others, held_out = train, speakers(train)[::4]
    if len(held_out) < 2:
        sys.exit(f"Error: {corpus} has no dev-clean-2, and too few speakers to hold some out")
    print("WARNING: THIS COPY HAS NO dev-clean-2. Every fourth speaker of train-clean-5, by")
    print("number, is held out of training, and they go in turn to test and to dev.")
    print("The figures are not comparable with published ones.")
train = [row for row in train if row.speaker not in held_out]
write_data(out / "train", train)
by_length = sorted(train, key=lambda row: (samples(Path(str(row.audio))), row.key))
write_data(out / "train_short", by_length[:SHORTEST])
for part, own in (("dev", held_out[1::2]), ("test", held_out[::2])):
    write_data(out / part, (row for row in others if row.speaker in own))
    print(f"Speakers of {part}: {' '.join(own)}")
