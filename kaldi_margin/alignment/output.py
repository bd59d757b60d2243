"""All the files of an alignment for people."""

from collections.abc import Sequence
from pathlib import Path

from kaldi_margin.alignment.passage import Passage
from kaldi_margin.alignment.review import write_review
from kaldi_margin.alignment.textgrids import by_recording, write_lists, write_textgrids
from kaldi_margin.kaldi.lang import Lang
from kaldi_margin.plugin.dataset import DataSet


def write_passages(directory: Path, data: DataSet, lang: Lang, passages: Sequence[Passage]) -> None:
    recordings = by_recording(data, lang, passages)
    write_textgrids(directory, recordings)
    write_lists(directory, recordings)
    write_review(directory, data, lang, passages)
