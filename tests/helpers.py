"""Paths and small tools that several test files need."""

import os
import sys
from pathlib import Path

import numpy as np

import kaldi_margin_plugins
from readers import open_stream, read_model, read_table, write_archive

ROOT = Path(__file__).resolve().parents[1]
TINY = ROOT / "egs" / "tiny"
EXPECTED = ROOT / "tests" / "expected"
BUILT_IN_CRITERIA = {kind.name: kind for kind in kaldi_margin_plugins.kaldi_margin_criteria()}
BUILT_IN_OPTIMIZERS = {kind.name: kind for kind in kaldi_margin_plugins.kaldi_margin_optimizers()}
PROGRAM = [sys.executable, "-m", "kaldi_margin"]
# Tests run side by side, and torch's idle threads would spin on the cores that others need.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
DEV = ["--dev", "data/test", "--graph", "exp/mono/graph"]
# Sends itself a signal just before a file takes its name.
SUICIDE = """
import os, sys
from kaldi_margin.cli.main import main
name, number, rename = sys.argv.pop(), int(sys.argv.pop()), os.replace
def replace(source, target):
    if str(target).endswith(name):
        os.kill(os.getpid(), number)
    rename(source, target)
os.replace = replace
main()
"""


def directories(system="mono"):
    """DATA LANG ALI DENLATS, relative to a recipe."""
    return ["data/train", "data/lang", f"exp/{system}_ali", f"exp/{system}_denlats"]


def relative_distances(ours, theirs, seed):
    """For each kind of parameter: how far `ours` is from `theirs`, over how far that moved."""
    ours, theirs, seed = (read_model(path).gmms for path in (ours, theirs, seed))
    return [
        np.linalg.norm(getattr(ours, name) - getattr(theirs, name))
        # The weights of single Gaussians cannot move.
        / max(np.linalg.norm(getattr(theirs, name) - getattr(seed, name)), 1e-30)
        for name in ("means", "variances", "weights")
    ]


def edit_archive(path, read, write, change):
    """Rewrite an archive. `change` edits a dict of its entries in place."""
    entries = dict(read_table(Path(path), read))
    change(entries)
    Path(path).unlink()
    write_archive(Path(path), ((key, write(value)) for key, value in entries.items()))


def edit_text(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def unzipped(path):
    with open_stream(Path(path)) as stream:
        return bytes(stream.window(1 << 30))


def all_pdfs(scorer, features):
    """[frames, pdfs], asked for as runs of one frame."""
    frames, pdfs = np.indices((len(features), scorer.gmms.num_pdfs), np.int32).reshape(2, -1)
    runs = frames, np.arange(len(pdfs) + 1, dtype=np.int32), pdfs
    return scorer.loglikes(features).spans(*runs, np.unique(pdfs)).reshape(len(features), -1)


def fail_at(name, monkeypatch):
    """Make the disk full when a file of this name is written."""
    rename = os.replace

    def replace(source, target):
        if str(target).endswith(name):
            raise OSError(28, "No space left on device")
        rename(source, target)

    monkeypatch.setattr(os, "replace", replace)
