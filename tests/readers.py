"""The readers and writers with which tests of behaviour look into files, or damage them.

tests/formats tests them against Kaldi. The other tests need no private import for them.
"""

from pathlib import Path

from kaldi_margin.features.pipeline import read_transforms
from kaldi_margin.formats.ctm import read_ctm
from kaldi_margin.formats.graph import read_graph
from kaldi_margin.formats.lang import Lang, Symbols
from kaldi_margin.formats.lattice import lattice_bytes, read_lattice
from kaldi_margin.formats.model import read_model, write_model
from kaldi_margin.formats.records import read_record, write_record
from kaldi_margin.formats.stream import open_stream
from kaldi_margin.formats.tables import (
    alignment_bytes,
    matrix_bytes,
    read_alignment,
    read_matrix,
    read_table,
    write_archive,
)
from kaldi_margin.formats.textgrid import read_tiers, write_tiers
from kaldi_margin.formats.tiers import Tier
from kaldi_margin.lang.grammar import read_arpa
from kaldi_margin.papers.phones.model import PhoneModel

__all__ = [
    "Lang",
    "Symbols",
    "Tier",
    "alignment_bytes",
    "lattice_bytes",
    "matrix_bytes",
    "open_stream",
    "read_alignment",
    "read_alignments",
    "read_arpa",
    "read_ctm",
    "read_graph",
    "read_lattice",
    "read_matrix",
    "read_model",
    "read_phone_model",
    "read_record",
    "read_table",
    "read_tiers",
    "read_transforms",
    "write_archive",
    "write_model",
    "write_phone_model",
    "write_record",
    "write_tiers",
]


def read_alignments(directory):
    files = sorted(Path(directory).glob("ali.*.gz"))
    return dict(entry for file in files for entry in read_table(file, read_alignment))


def read_phone_model(path):
    return PhoneModel.read(Path(path))


def write_phone_model(path, model):
    model.write(Path(path))
