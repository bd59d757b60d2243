"""CTM files: lines of utterance, channel, start, duration and label, with times in seconds."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from kaldi_margin._util.files import write_text
from kaldi_margin._util.text import read_lines
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.collections.clips import as_token

TimedLabels = Sequence[tuple[str, float, float]]  # label, start, duration


def recording_names(short: Mapping[str, str]) -> dict[str, str]:
    """For each path, its short name as a CTM can hold it, or the path if two would be the same."""
    uses = Counter(map(as_token, short.values()))
    return {
        path: as_token(own if uses[as_token(own)] == 1 else path) for path, own in short.items()
    }


def ctm_lines(utterances: Mapping[str, TimedLabels]) -> Iterator[str]:
    for key in sorted(utterances):
        for label, start, duration in utterances[key]:
            yield f"{key} 1 {start:.3f} {duration:.3f} {label}\n"


def write_ctm(path: PathLike, utterances: Mapping[str, TimedLabels]) -> None:
    write_text(path, "".join(ctm_lines(utterances)))


def read_ctm(path: PathLike) -> dict[str, TimedLabels]:
    """Each utterance's labels, in order of time."""
    rows: dict[str, list[tuple[str, float, float]]] = {}
    for line in read_lines(path):
        if line.text.startswith(";;"):
            continue
        try:
            key, _, start, duration, label, *_ = line.text.split()
            row = (label, float(start), float(duration))
        except ValueError:
            raise line.error("expected: utterance channel start duration label") from None
        if not (0 <= row[1] < 1e7 and 0 <= row[2] < 1e7):
            raise line.error(f"{start} and {duration} are not a start and a duration in seconds")
        rows.setdefault(key, []).append(row)
    return {key: sorted(labels, key=lambda row: row[1:]) for key, labels in rows.items()}
