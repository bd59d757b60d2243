"""All the files of an alignment for people."""

from collections.abc import Sequence
from pathlib import Path

from kaldi_margin._util.files import remove
from kaldi_margin.alignment.passage import Passage
from kaldi_margin.alignment.review import write_review
from kaldi_margin.alignment.textgrids import (
    by_recording,
    textgrid_file,
    textgrid_files,
    write_lists,
    write_textgrids,
)
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.formats.lang import Lang


def write_passages(directory: Path, data: DataSet, lang: Lang, passages: Sequence[Passage]) -> None:
    recordings = by_recording(data, lang, passages)
    # An earlier TextGrid of a recording that is now skipped would pass for a result.
    fresh = {textgrid_file(directory, name) for name in recordings}
    remove(*(file for file in textgrid_files(directory, data) if file not in fresh))
    write_textgrids(directory, recordings)
    write_lists(directory, recordings)
    write_review(directory, data, lang, passages)
