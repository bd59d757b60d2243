"""List the adults of TIDIGITS. The corpus has no dev set, so every tenth speaker is held out."""

import re
import shlex

from data_lists import Recording, arguments, write_data

NAMES = "zero one two three four five six seven eight nine oh"
WORDS = dict(zip("z123456789o", NAMES.split(), strict=True))
LAYOUT = re.compile(r".*/(train|test)/(man|woman)/(\w+)/([1-9zo]+)([ab])\.(?:wav|flac)")

corpus, out = arguments()
parts: dict[str, list[Recording]] = {"train": [], "test": []}
for path in corpus.rglob("*.*"):
    if match := LAYOUT.fullmatch(str(path).lower()):
        part, sex, initials, digits, take = match.groups()
        with open(path, "rb") as file:
            shortened = b"embedded-shorten" in file.read(1024)
        audio = f"sph2pipe -f wav {shlex.quote(str(path))} |" if shortened else path
        speaker, text = f"{sex[0]}{initials}", " ".join(WORDS[digit] for digit in digits)
        parts[part].append(Recording(f"{speaker}_{digits}{take}", speaker, audio, text))
held_out = sorted({row.speaker for row in parts["train"]})[::10]
write_data(out / "train", (row for row in parts["train"] if row.speaker not in held_out))
write_data(out / "dev", (row for row in parts["train"] if row.speaker in held_out))
write_data(out / "test", parts["test"])
