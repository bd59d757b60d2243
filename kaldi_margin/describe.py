"""Describing a file."""

from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import PathLike
from kaldi_margin.formats.graph import MAGIC, parse_graph
from kaldi_margin.formats.lattice import read_lattice
from kaldi_margin.formats.mfa import is_mfa_model
from kaldi_margin.formats.model import parse_model
from kaldi_margin.formats.stream import BINARY_MARK, Stream, open_stream
from kaldi_margin.formats.tables import is_specifier, read_alignment, read_matrix, read_table
from kaldi_margin.formats.tree import parse_tree
from kaldi_margin.models.chain_directory import ChainDirectory, is_chain_model
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.papers.phones.model import PhoneModel
from kaldi_margin.recognizer.mfa import describe_mfa
from kaldi_margin.search.lattice import Lattice
from kaldi_margin.search.tree import Split, Table


def info(file: PathLike, *, lexicon: PathLike | None = None) -> dict[str, Any]:
    """Describe a model, network, tree, graph, matrix or archive.

    Parameters
    ----------
    file
        The file, or a model's directory, or the zip of a Vosk or MFA model. An archive of
        lattices, alignments or features may also be named by its `.scp` file, or by a Kaldi
        specifier such as "ark:feats.ark".
    lexicon
        The dictionary of an MFA model, which is then checked against it.

    Returns
    -------
    dict
        The file's "kind", and sizes that depend on the kind.

    Raises
    ------
    InputError
        If the file is missing, empty, damaged or of another kind.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> km.info("exp/mono/tree")
    {'kind': 'tree', 'pdfs': 62, 'context_width': 1, 'central_position': 0}
    >>> km.info("data/test/feats.scp")
    {'kind': 'matrices', 'dimension': 13, 'utterances': 12, 'frames': 1263}
    """
    if isinstance(file, str) and is_specifier(file):
        return _table(file)
    if is_mfa_model(Path(file)):
        return describe_mfa(Path(file), Path(lexicon) if lexicon else None)
    if lexicon:
        raise InputError(f"--lexicon is for an MFA model, and {file} is none")
    if is_chain_model(file):
        return ChainDirectory(file).describe()
    directory = ModelDirectory.named(file)
    if directory.model_file.suffix == directory.kind.suffix and directory.model_file.exists():
        return directory.kind.read(directory.model_file).describe()
    if Path(file).suffix == ".scp":
        return _table(f"scp:{file}")
    with open_stream(Path(file)) as stream:
        head = stream.peek(32).removeprefix(BINARY_MARK).lstrip()
        if head.startswith(b"<"):
            return _model(stream)
        if head.startswith(b"ContextDependency"):
            return _tree(stream)
        if head.startswith(MAGIC):
            graph = parse_graph(stream)
            return {"kind": "graph", "states": graph.num_states, "arcs": graph.num_arcs}
        if stream.peek(2) == BINARY_MARK or head.startswith(b"["):
            rows, columns = read_matrix(stream).shape
            return {"kind": "matrix", "rows": rows, "columns": columns}
    if head.startswith(b"PK\3\4"):
        return PhoneModel.read(Path(file)).describe()
    return _table(Path(file))


def _model(stream: Stream) -> dict[str, Any]:
    return GmmHmm(*parse_model(stream)).describe()


def _tree(stream: Stream) -> dict[str, Any]:
    width, centre, root = parse_tree(stream)
    pending, pdfs = [root], 0
    while pending:
        if isinstance(node := pending.pop(), Table | Split):
            pending += node.children
        elif node is not None:
            pdfs = max(pdfs, node + 1)
    return {"kind": "tree", "pdfs": pdfs, "context_width": width, "central_position": centre}


def _read_any(stream: Stream) -> Any:
    head = stream.peek(16)
    if head.startswith((MAGIC, b"\n", b"\r\n")):
        return read_lattice(stream)
    is_alignment = head.startswith(BINARY_MARK + b"\4") or head.lstrip()[:1].isdigit()
    return read_alignment(stream) if is_alignment else read_matrix(stream)


def _table(source: PathLike) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    entries = frames = arc_frames = 0
    for _, entry in read_table(source, _read_any):
        entries += 1
        if isinstance(entry, Lattice):
            frames, arc_frames = frames + entry.num_frames, arc_frames + len(entry.spans.tids)
            facts = {"kind": "lattices", "depth": round(arc_frames / max(frames, 1), 3)}
        else:
            frames += len(entry)
            facts = {"kind": "alignments"}
            if np.ndim(entry) == 2:
                facts = {"kind": "matrices", "dimension": entry.shape[1]}
    if not entries:
        raise InputError(f"{source}: the file is empty")
    return facts | {"utterances": entries, "frames": frames}
