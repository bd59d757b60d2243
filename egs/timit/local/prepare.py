"""List TIMIT's training set, 50-speaker dev set and core test set, without the SA sentences."""

from pathlib import Path

from data_lists import Recording, arguments, write_data, write_file

CONF = Path(__file__).resolve().parents[1] / "conf"

corpus, out = arguments()
speakers = {part: (CONF / f"{part}_speakers.txt").read_text().split() for part in ("dev", "test")}
rows = (line.split() for line in (CONF / "phone_map.txt").read_text().splitlines())
folded = {phone: "".join(label) for phone, *label in rows}
# Copies of the corpus differ in letter case.
files = {str(path.relative_to(corpus)).lower(): path for path in corpus.rglob("*.*")}
parts: dict[str, list[Recording]] = {"train": [], "dev": [], "test": []}
for name, labels in files.items():
    if not Path(name).match("t*/dr?/*/s[ix]*.phn"):
        continue
    side, _, speaker, sentence = Path(name).with_suffix("").parts[-4:]
    part = next((part for part in speakers if speaker in speakers[part]), None)
    if part or side == "train":
        key, marks = f"{speaker}_{sentence}", labels.read_text()
        text = " ".join(filter(None, (folded.get(phone, phone) for phone in marks.split()[2::3])))
        parts[part or "train"].append(Recording(key, speaker, files[name[:-3] + "wav"], text))
        write_file(out / "labels" / f"{key}.phn", marks)
for part, recordings in parts.items():
    write_data(out / part, recordings)
phones = sorted({phone for row in parts["train"] for phone in row.text.split()})
write_file(out / "lexicon.txt", "".join(f"{phone} {phone}\n" for phone in phones))
