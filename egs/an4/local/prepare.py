"""List CMU's AN4 as data directories. Dev is every sixth training speaker."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

from data_lists import Recording, arguments, write_data, write_file


def recordings(corpus: Path, part: str) -> Iterator[Recording]:
    files = (corpus / f"etc/an4_{part}.fileids").read_text().split()
    audio = {Path(name).name: corpus / f"wav/{name}.wav" for name in files}
    transcripts = (corpus / f"etc/an4_{part}.transcription").read_text()
    for text, name in re.findall(r"(.*) \((.*)\)", re.sub("</?s>", "", transcripts)):
        take, speaker, _ = name.split("-")
        # Names of one length keep utterances in the order of their speakers, as Kaldi needs.
        speaker = speaker.ljust(5, "_")
        yield Recording(f"{speaker}-{take}", speaker, audio[name], text.strip())


corpus, out = arguments()
if not (corpus / "etc/an4.dic").exists():
    sys.exit(f"Error: {corpus} has no etc/an4.dic; is it a copy of github.com/cmusphinx/an4?")
training = list(recordings(corpus, "train"))
held_out = sorted({row.speaker for row in training})[2::6]
write_data(out / "train", (row for row in training if row.speaker not in held_out))
write_data(out / "dev", (row for row in training if row.speaker in held_out))
write_data(out / "test", recordings(corpus, "test"))
write_file(out / "lexicon.txt", (corpus / "etc/an4.dic").read_text())
