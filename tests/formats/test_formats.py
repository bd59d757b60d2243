"""Readers and writers: round trips, and what kaldiio writes."""

import ast
import gc
import gzip
import io
from pathlib import Path

import kaldiio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kaldi_margin as km
import twins
from encodings_of_lattices import encoded
from helpers import TINY
from kaldi_margin.formats.graph import read_graph, write_graph
from kaldi_margin.formats.lattice import read_lattice
from kaldi_margin.formats.model import KaldiModel, read_model, write_model
from kaldi_margin.formats.records import read_npy, read_record, write_record
from kaldi_margin.formats.stream import Stream
from kaldi_margin.formats.tables import (
    alignment_bytes,
    matrix_bytes,
    read_alignment,
    read_matrix,
    read_table,
    write_archive,
)
from kaldi_margin.formats.tree import read_tree, write_tree
from kaldi_margin.lang.openfst import kaldifst
from kaldi_margin.search.dag import Dag
from kaldi_margin.search.lattice import make_lattice
from kaldi_margin.search.transitions import NO_PDF, HmmState, Topology, TransitionModel

seeds = st.integers(0, 10**6)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


def random_model(random, two_classes):
    def entry():
        size = int(random.integers(1, 5))
        reach = ([*{s + 1, *random.integers(size + 1, size=2).tolist()}] for s in range(size))
        states = (
            HmmState(s, s + two_classes, tuple((t, 0.25) for t in ts)) for s, ts in enumerate(reach)
        )
        return (*states, HmmState(NO_PDF, NO_PDF, ()))

    topology = Topology((entry(), entry()), {1: 0, 2: 1, 7: 0})
    states = [(p, s, s, s + two_classes) for p in (1, 2, 7) for s in range(len(topology[p]) - 1)]
    offsets = np.append(0, random.integers(1, 4, 5).cumsum())
    shape = (offsets[-1], random.integers(1, 6))
    gmms = km.Gmms(
        offsets, random.random(shape[0]), random.normal(0, 9, shape), random.lognormal(0, 3, shape)
    )
    return KaldiModel(TransitionModel(topology, np.array(states, np.int32)), gmms)


@given(seeds, st.booleans(), st.booleans())
def test_models_with_any_topology(scratch, seed, binary, two_classes):
    model = random_model(np.random.default_rng(seed), two_classes)
    write_model(scratch / "model", model, binary=binary)
    assert (b"<Tuples>" if two_classes else b"<Triples>") in (scratch / "model").read_bytes()
    transitions, gmms = read_model(scratch / "model")
    assert transitions.topology == model.transitions.topology
    assert_array_equal(transitions.pdf, model.transitions.pdf)
    for name in ("offsets", "weights", "means", "variances"):
        assert_allclose(getattr(gmms, name), getattr(model.gmms, name), rtol=1e-6)


@given(seeds, st.booleans(), st.booleans())
def test_lattices_in_each_encoding(seed, compact, binary):
    random = np.random.default_rng(seed)
    order = np.array([0, 2, 3, 4, 5, 1], np.int32)
    times = np.sort(random.integers(0, 6, 6))
    inner = np.sort([random.choice(5, 2, replace=False) for _ in range(7)])
    first, last = np.vstack([inner, [(2, 5), (4, 5)]]).T
    offsets = np.append(0, (times[last] - times[first]).cumsum()).astype(np.int32)
    lattice = make_lattice(
        Dag(order[first], order[last], 6),
        (random.integers(3, size=9) * (last < 5)).astype(np.int32),
        *random.normal(0, 9, (2, 9)).astype(np.float32),
        *(offsets, random.integers(1, 99, offsets[-1], dtype=np.int32)),
    )
    stream = Stream(io.BytesIO(2 * encoded(lattice, compact, binary)), "two")
    for copy in (read_lattice(stream), read_lattice(stream)):
        assert sorted(twins.lattice_walks(copy, 0.5)) == sorted(twins.lattice_walks(lattice, 0.5))
    assert stream.at_end()


@pytest.mark.parametrize("system", ["mono", "tri3"])
def test_trees(system, tmp_path):
    original = TINY / "exp" / system / "tree"
    write_tree(tmp_path / "text", read_tree(original), binary=False)
    write_tree(tmp_path / "binary", read_tree(tmp_path / "text"))
    assert (tmp_path / "binary").read_bytes() == original.read_bytes()


def test_const_and_vector_graphs(tmp_path):
    original = TINY / "exp/tri3/graph/HCLG.fst"
    graph = read_graph(original)
    write_graph(tmp_path / "const", graph)
    theirs = kaldifst.StdVectorFst(kaldifst.StdConstFst.read(str(tmp_path / "const")))
    theirs.write(str(tmp_path / "vector"))
    for ours, expected in zip(read_graph(tmp_path / "vector"), graph, strict=True):
        assert_array_equal(ours, expected)
    assert theirs.num_states == graph.num_states


@given(
    seeds, st.sampled_from([{}, {"text": True}, *({"compression_method": n} for n in (2, 3, 5))])
)
def test_matrices_that_kaldiio_writes(scratch, seed, form):
    random = np.random.default_rng(seed)
    matrices = {key: random.normal(0, 5, (random.integers(9, 20), 3)).astype("f4") for key in "ab"}
    ark, scp = str(scratch / "m.ark"), str(scratch / "m.scp")
    kaldiio.save_ark(ark, matrices, scp=scp, **form)
    expected = dict(kaldiio.load_ark(ark))
    for source in (
        Path(ark),
        f"ark,s,cs:{ark}",
        f"scp:{scp}",
        f"ark:cat {ark} |",
        f"scp:cat {scp} |",
    ):
        found = dict(read_table(source, read_matrix))
        assert found.keys() == expected.keys()
        for key, matrix in found.items():
            assert_allclose(matrix, expected[key], rtol=1e-6)


@given(st.lists(st.integers(1, 2**31 - 1), min_size=1, max_size=30), seeds)
def test_kaldiio_reads_our_archives(scratch, alignment, seed):
    matrix = np.random.default_rng(seed).normal(size=(len(alignment), 2)).astype("f4")
    write_archive(scratch / "a.gz", [("u", alignment_bytes(np.array(alignment)))])
    write_archive(scratch / "ours.ark", [("u", matrix_bytes(matrix))])
    with gzip.open(scratch / "a.gz") as file:
        assert dict(kaldiio.load_ark(io.BytesIO(file.read())))["u"].tolist() == alignment
    assert_array_equal(dict(kaldiio.load_ark(str(scratch / "ours.ark")))["u"], matrix)
    (scratch / "a.txt").write_text(f"u {' '.join(map(str, alignment))} \nv 1")
    for name in ("a.gz", "a.txt"):
        assert dict(read_table(scratch / name, read_alignment))["u"].tolist() == alignment


def test_script_lines_with_offsets_ranges_and_pipes(tmp_path):
    matrix, ark = np.arange(20, dtype="f4").reshape(5, 4), tmp_path / "a b.ark"
    at = write_archive(ark, [("u", matrix_bytes(matrix))])["u"]
    lines = [
        f"a {ark}:{at}[1:2]",
        f"b {ark}:{at}[:,0:1]",
        f"c {ark}:{at}[3:6,3:3]",
        f"d tail -c +3 '{ark}' |",
    ]
    (tmp_path / "x.scp").write_text("\n".join(lines))
    found = dict(read_table(f"scp:{tmp_path}/x.scp", read_matrix))
    for key, expected in zip(
        "abcd", (matrix[1:3], matrix[:, :2], matrix[3:, 3:], matrix), strict=True
    ):
        assert_array_equal(found[key], expected)
    (tmp_path / "x.scp").write_text(f"a {ark}:{at}[2:9]")
    with pytest.raises(km.InputError, match=r"x.scp, line 1: the range \[2:9\] does not fit"):
        list(read_table(f"scp:{tmp_path}/x.scp", read_matrix))


def test_a_pipe_that_fails_is_an_error():
    with pytest.raises(km.InputError, match="failed with status 3"):
        list(read_table("ark:exit 3 |", read_matrix))


def test_records_hold_arrays_and_refuse_other_versions(tmp_path):
    write_record(tmp_path / "r", "thing", 2, {"a": [1.5, "é", None], "b": np.eye(2, dtype="f4")})
    content = read_record(tmp_path / "r", "thing", 2)
    assert content["a"] == [1.5, "é", None]
    assert_array_equal(content["b"], np.eye(2))
    with pytest.raises(km.InputError, match="version 2 is unknown"):
        read_record(tmp_path / "r", "thing", 1)


@pytest.mark.parametrize("dtype", ["?", "u1", ">i4", "i8", "f2", "f4", "f8"])
@pytest.mark.parametrize("shape", [(), (0,), (5,), (0, 3), (2, 3, 4)])
def test_an_array_is_read_as_numpy_saved_it(dtype, shape):
    array = np.random.default_rng(0).integers(0, 3, shape).astype(dtype)
    for saved in array, array.T:
        np.save(file := io.BytesIO(), saved)
        file.seek(0)
        assert_array_equal(read_npy(file), saved, strict=True)


def test_a_record_is_read_while_other_code_parses_python(tmp_path):
    """Up to Python 3.11.7, that breaks NumPy's reader. Any collection may let another thread in."""
    write_record(tmp_path / "r", "thing", 1, np.arange(3))
    thresholds = gc.get_threshold()
    gc.callbacks.append(lambda phase, info: ast.parse("0"))
    gc.set_threshold(1, 10**6, 10**6)
    try:
        found = read_record(tmp_path / "r", "thing", 1)
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.pop()
    assert found.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("file", "facts"),
    [
        ("exp/mono/final.mdl", {"phones": 20, "pdfs": 62, "dimension": 39, "gaussians": 93}),
        ("exp/tri3/tree", {"context_width": 3, "central_position": 1}),
        ("exp/tri3/final.mat", {"kind": "matrix", "rows": 20}),
        ("exp/mono_ali/ali.1.gz", {"kind": "alignments", "utterances": 24}),
        ("exp/mono_denlats/lat.1.gz", {"kind": "lattices", "utterances": 24}),
        ("data/test/feats.scp", {"dimension": 13, "utterances": 12}),
        ("exp/mono/graph/HCLG.fst", {"kind": "graph"}),
    ],
)
def test_info(file, facts):
    assert km.info(TINY / file).items() >= facts.items()
