"""List the ten commands of Speech Commands v0.02's test set, split again by speaker."""

import hashlib

from data_lists import Recording, arguments, write_data, write_file

WORDS = ("down", "go", "left", "no", "off", "on", "right", "stop", "up", "yes")
# Of a speaker's hash, modulo 100. The last fifth of the speakers is left unused.
PARTS = {"train": range(48), "dev": range(48, 60), "test": range(60, 80)}


def bucket(speaker: str) -> int:
    return int(hashlib.sha1(speaker.encode()).hexdigest(), 16) % 100


corpus, out = arguments()
recordings = []
for word in WORDS:
    for audio in corpus.glob(f"{word}/*_nohash_*.wav"):
        speaker, _, take = audio.stem.partition("_nohash_")
        recordings.append(Recording(f"{speaker}-{word}{take}", speaker, audio, word))
for part, buckets in PARTS.items():
    write_data(out / part, (row for row in recordings if bucket(row.speaker) in buckets))
write_file(out / "lexicon.txt", "".join(f"{word} {word.upper()}\n" for word in WORDS))
