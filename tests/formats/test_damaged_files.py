"""A damaged binary file ends in an InputError, quickly and in little memory."""

import contextlib
import io
import struct
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kaldi_margin as km
from fuzz import READERS
from helpers import TINY, unzipped
from kaldi_margin.formats.graph import parse_graph
from kaldi_margin.formats.lattice import read_lattice
from kaldi_margin.formats.model import parse_model
from kaldi_margin.formats.stream import Stream
from kaldi_margin.formats.tables import read_alignment, read_entries, read_matrix
from kaldi_margin.formats.tree import parse_tree
from kaldi_margin.search.graph import make_graph

HUGE = struct.pack("<i", 2**31 - 1)
TOO_LARGE, TOO_SHORT = "a size field asks for", "the data ends too early"
IMPOSSIBLE = "an impossible size or state number"
edits = st.lists(
    st.tuples(
        st.floats(0, 1), st.sampled_from([b"", b"\0", b"\xff", b"-", b"9", b"\xff" * 4, HUGE])
    ),
    min_size=1,
    max_size=3,
)


def stream(data):
    return Stream(io.BytesIO(data), "input")


@pytest.mark.parametrize("name", READERS)
def test_edited_files(name):
    reader = READERS[name]()
    samples = reader.samples()

    @settings(max_examples=150)
    @given(st.sampled_from(range(len(samples))), edits)
    def check(choice, changes):
        data = samples[choice]
        for place, patch in changes:
            at = int(place * len(data))
            data = data[:at] + (patch and patch + data[at + len(patch) :])
        with contextlib.suppress(km.InputError):
            reader.read(data)

    for sample in samples:
        reader.read(sample)
        with pytest.raises(km.InputError):
            reader.read(sample[: len(sample) // 2 + 1])
    check()


def lattice_with(at, patch):
    data = unzipped(TINY / "exp/mono_denlats/lat.1.gz")[len("f1-0 ") :]
    return data[:at] + patch + data[at + len(patch) :]


@pytest.mark.parametrize(
    ("read", "data", "cause"),
    [
        (read_matrix, b"\0BFM \4" + HUGE + b"\4" + struct.pack("<i", 1), TOO_LARGE),
        (read_matrix, b"\0BFM \4" + struct.pack("<ibi", 10**6, 4, 100), TOO_SHORT),
        (read_matrix, b"\0BCM " + bytes(8) + HUGE + HUGE, TOO_LARGE),
        (read_alignment, b"\0B\4" + struct.pack("<i", 10**9), TOO_SHORT),
        (parse_tree, b"ContextDependency 1 0 ToPdf TE 0 2000000000 ( CE 1", TOO_SHORT),
        (parse_model, b"\0B<TransitionModel> <Topology> \4" + HUGE, TOO_SHORT),
        (read_lattice, lattice_with(58, struct.pack("<i", 10**9)), IMPOSSIBLE),  # states
        (read_lattice, lattice_with(82, HUGE), TOO_SHORT),  # the length of a string
        (read_lattice, lattice_with(86, HUGE), IMPOSSIBLE),  # arcs
    ],
    ids=range(9),
)
def test_a_size_field_drives_no_allocation(read, data, cause):
    with contextlib.suppress(km.InputError):
        read(stream(data))  # Leaves imports and compilation out of the measurement.
    tracemalloc.start()
    try:
        with pytest.raises(km.InputError, match=f"^input: {cause}"):
            read(stream(data))
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1 5 0,0,1\n1 0 5 0,0,1\n1", "has a cycle"),
        ("0 0 0 0\n0", "has a cycle"),
        ("0 1 5 0,0,1\n0 1 6 0,0,1_1\n1", "differ in length"),
        ("0 1 5 nan,0,1\n1", "NaN"),
        ("0 1 5 0,0,1\n1 2 3 4\n2", "mixes compact and state-level"),
    ],
)
def test_impossible_lattices(text, cause):
    with pytest.raises(km.InputError, match=f"input, entry u: .*{cause}"):
        list(read_entries(stream(f"u \n{text}\n\n".encode()), read_lattice))


def test_an_epsilon_loop_is_refused():
    data = bytearray((TINY / "exp/mono/graph/HCLG.fst").read_bytes())
    graph = parse_graph(stream(bytes(data)))
    data[-16:] = struct.pack("<iifi", 0, 0, -1.0, graph.num_states - 1)
    with pytest.raises(km.InputError, match="loop of epsilon arcs"):
        parse_graph(stream(bytes(data)))
    with pytest.raises(ValueError, match="loop of epsilon arcs"):
        make_graph(0, np.zeros(2), *np.array([[0, 1], [1, 0], [0, 0], [0, 0], [0, 0]]))


def test_a_very_deep_tree_is_refused_without_recursion():
    assert sys.getrecursionlimit() < 20_000
    with pytest.raises(km.InputError, match="deeper than"):
        parse_tree(stream(b"ContextDependency 1 0 ToPdf " + b"SE 0 [ 1 ] { " * 20_000))
