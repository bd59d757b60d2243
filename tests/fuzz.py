"""Fuzz one reader with atheris: python tests/fuzz.py READER DIRECTORY [libFuzzer's flags].

A finding is any exception but InputError, a warning, a crash, ten seconds on one input, or a
gigabyte. It is saved in DIRECTORY. Fix it, and add its case to test_damaged_files.py.
"""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

TINY = Path(__file__).resolve().parents[1] / "egs/tiny"


class Reader:
    def __init__(self):
        self._scratch = tempfile.TemporaryDirectory()
        self.home = Path(self._scratch.name)

    @staticmethod
    def stream(data):
        from kaldi_margin.formats.stream import Stream

        return Stream(io.BytesIO(data), "input")

    def written(self, write, value, **options):
        write(self.home / "sample", value, **options)
        return (self.home / "sample").read_bytes()


def toy():
    from kaldi_margin.testing.toy import Toy

    return Toy()


class Model(Reader):
    def samples(self):
        from kaldi_margin.formats.model import KaldiModel, write_model

        model = KaldiModel(toy().transitions, toy().model)
        return [self.written(write_model, model, binary=binary) for binary in (True, False)]

    def read(self, data):
        from kaldi_margin.formats.model import parse_model

        parse_model(self.stream(data))


class Tree(Reader):
    def samples(self):
        from kaldi_margin.formats.tree import read_tree, write_tree

        trees = (read_tree(TINY / "exp" / system / "tree") for system in ("mono", "tri3"))
        return [
            self.written(write_tree, t, binary=binary) for t in trees for binary in (True, False)
        ]

    def read(self, data):
        from kaldi_margin.formats.tree import parse_tree

        tree = parse_tree(self.stream(data))
        tree.pdf([2] * tree.width, 0)


class Lattice(Reader):
    def samples(self):
        from encodings_of_lattices import encoded
        from kaldi_margin.search.strings import determinize

        lattice = determinize(toy().utterances[3].lattice, 0.3, 3.0)
        forms = ((compact, binary) for compact in (True, False) for binary in (True, False))
        return [b"u " + encoded(lattice, c, b) for c, b in forms]

    def read(self, data):
        from kaldi_margin.formats.lattice import read_lattice
        from kaldi_margin.formats.tables import read_entries

        for _, lattice in read_entries(self.stream(data), read_lattice):
            lattice.spans.join(lattice.best_arcs(0.1))


class Graph(Reader):
    def samples(self):
        from kaldi_margin.formats.graph import write_graph

        return [self.written(write_graph, toy().graph), (TINY / "data/lang/G.fst").read_bytes()]

    def read(self, data):
        from kaldi_margin.formats.graph import parse_graph

        parse_graph(self.stream(data))


class Cache(Reader):
    """An input is the index's members and the shard. The zip's own checksums are made anew, or
    they would turn every change away; an input without the separator is the index as it is."""

    SEPARATOR = b"|next|"
    MEMBERS = ("header.npy", "0.npy", "1.npy")

    def samples(self):
        import numpy as np

        from kaldi_margin.data.cache import write_index, write_shard

        first, second = (u._replace(features=np.float32(u.features)) for u in toy().utterances[:2])
        entries = write_shard(self.home, 0, [first, second._replace(lattice=None)])
        write_index(self.home, "fingerprint", entries, {"other": "no frames"})
        with zipfile.ZipFile(self.home / "index.npz") as index:
            parts = [*map(index.read, self.MEMBERS), (self.home / "shard-0.bin").read_bytes()]
        return [(self.home / "index.npz").read_bytes(), self.SEPARATOR.join(parts)]

    def read(self, data):
        from kaldi_margin.data.cache import Cache

        *members, shard = data.split(self.SEPARATOR)
        if members:
            with zipfile.ZipFile(self.home / "index.npz", "w") as index:
                for name, member in zip(self.MEMBERS, members, strict=False):
                    index.writestr(name, member)
            (self.home / "shard-0.bin").write_bytes(shard)
        else:
            (self.home / "index.npz").write_bytes(data)
        cache = Cache(self.home)
        for index in range(len(cache)):
            cache.load(index)


READERS = {kind.__name__.lower(): kind for kind in (Model, Tree, Lattice, Graph, Cache)}


def fuzz(name, directory, *flags):
    # Kernels get a cache of their own, since here they check every index.
    os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=f"{directory}/kernels")
    import atheris

    from kaldi_margin import InputError

    reader, corpus = READERS[name](), Path(directory) / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, sample in enumerate(reader.samples()):
        reader.read(sample)
        (corpus / f"sample-{number}").write_bytes(sample)
    for module in [m for n, m in sys.modules.items() if n.startswith("kaldi_margin.")]:
        for owner in (module, *(v for v in vars(module).values() if isinstance(v, type))):
            for function in list(vars(owner).values()):
                if type(function) is type(fuzz) and function.__module__ == module.__name__:
                    atheris.instrument_func(function)

    def attempt(data):
        with contextlib.suppress(InputError):
            reader.read(data)

    warnings.simplefilter("error", RuntimeWarning)
    limits = ["-max_total_time=120", "-timeout=10", "-rss_limit_mb=1024", "-max_len=8192"]
    atheris.Setup([name, str(corpus), f"-artifact_prefix={corpus}-", *limits, *flags], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    if os.environ.get("FUZZ_ROUND"):
        fuzz(*sys.argv[1:])
    # atheris leaks the result of each comparison of arrays, so each round gets a new process.
    for number in range(1, 6):
        environment = os.environ | {"FUZZ_ROUND": str(number)}
        subprocess.run([sys.executable, *sys.argv], env=environment, check=True)
