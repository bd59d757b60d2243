"""The files of an alignment for people, and which of its passages they should check."""

import csv
import io
import logging
from collections.abc import Sequence
from pathlib import Path

from kaldi_margin._util.files import remove, write_bytes
from kaldi_margin._util.text import public_names
from kaldi_margin.alignment.goodness import least_trusted
from kaldi_margin.alignment.page import Exhibit, write_page
from kaldi_margin.alignment.passages import ALIGNED, UNSAID, UNTRANSCRIBED, Passage
from kaldi_margin.alignment.timelines import (
    by_recording,
    locate,
    spoken_phones,
    tier_files,
    write_lists,
    write_recording,
)
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.formats.lang import Lang

log = logging.getLogger(__name__)

TABLE, PAGE = "fit.csv", "review.html"
_BAD_FIT = "fits badly"
_COLUMNS = "recording start end speaker fit problem worst_word worst_word_fit transcript"


def write_review(directory: Path, data: DataSet, lang: Lang, passages: Sequence[Passage]) -> None:
    bound = least_trusted(passage.fit for passage in passages if passage.kind == ALIGNED)
    exhibits = []
    for passage in sorted(passages, key=lambda p: (p.fit.utterance, p.start - p.end)):
        problem = passage.kind if passage.kind != ALIGNED else _BAD_FIT
        exhibits.append(
            Exhibit(
                passage._replace(phones=spoken_phones(passage, lang)),
                *locate(data, passage.key)[:2],
                problem if passage.fit.utterance < bound else "",
            )
        )
    names = public_names(exhibit.recording for exhibit in exhibits)
    exhibits = [exhibit._replace(recording=names[exhibit.recording]) for exhibit in exhibits]
    _write_table(directory / TABLE, data, exhibits)
    summary = _summary(exhibits)
    write_page(directory / PAGE, data, exhibits, summary or "no passage is doubtful")
    if summary:
        log.warning("%s: %s. %s shows the worst first", data.name, summary, directory / PAGE)


def _summary(exhibits: Sequence[Exhibit]) -> str:
    """What is wrong, as a sentence without its stop. It is empty if nothing is."""
    bad, unsaid, extra = (
        [exhibit.passage for exhibit in exhibits if exhibit.problem == problem]
        for problem in (_BAD_FIT, UNSAID, UNTRANSCRIBED)
    )
    words, seconds = sum(len(p.words) for p in unsaid), sum(p.end - p.start for p in extra)
    aligned = len(exhibits) - len(unsaid) - len(extra)
    clauses = (
        (bad, f"{len(bad)} of {aligned} passages fit their audio badly, and may be wrong"),
        (unsaid, f"{words} words of the transcripts were not found in the audio"),
        (extra, f"{seconds:.1f} s of sound are not in the transcripts"),
    )
    return "; ".join(text for found, text in clauses if found)


def _write_table(path: Path, data: DataSet, exhibits: Sequence[Exhibit]) -> None:
    table = csv.writer(text := io.StringIO())
    table.writerow(_COLUMNS.split())
    speakers = public_names(data.speakers[exhibit.passage.key] for exhibit in exhibits)
    for passage, recording, offset, problem, _ in exhibits:
        pairs = zip(passage.fit.words, passage.words, strict=False)
        worst_fit, (worst, *_) = min(pairs, default=("", [""]))
        times = (f"{offset + time:.3f}" for time in (passage.start, passage.end))
        speaker = speakers[data.speakers[passage.key]]
        cells = recording, *times, speaker, passage.fit.utterance, problem
        table.writerow(map(_as_text, (*cells, worst, worst_fit, passage.text)))
    # Without the byte order mark, Excel takes the file for a local code page.
    write_bytes(path, text.getvalue().encode("utf-8-sig", "backslashreplace"))


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from taking the user's text for a formula."""
    is_risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_risky else cell


def write_passages(
    directory: Path,
    data: DataSet,
    lang: Lang,
    passages: Sequence[Passage],
    format: str | None = None,
) -> None:
    recordings = by_recording(data, lang, passages)
    for name, file in tier_files(directory, data, format).items():
        if name in recordings:
            write_recording(file, data, recordings[name])
        else:  # An earlier file of a recording that is now skipped would pass for a result.
            remove(file)
    write_lists(directory, recordings)
    write_review(directory, data, lang, passages)
