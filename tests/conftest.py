import gc
import os
import shutil
from pathlib import Path
from typing import NamedTuple

# A run's record has a digest of its features, down to their rounding. The stored runs had these
# kernels, and those for AVX-512 round differently.
os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")

import pytest
from hypothesis import HealthCheck, settings

from helpers import TINY
from kaldi_margin.cli.main import execute

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,  # The first example compiles kernels.
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
gc.set_threshold(100_000, 20, 100)  # As the command line does, and for its reason.


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """A private copy of the tiny experiment, as the working directory."""
    home = tmp_path / "tiny"
    shutil.copytree(TINY, home, ignore=shutil.ignore_patterns("work"))
    monkeypatch.chdir(home)
    return home


@pytest.fixture(scope="session")
def shared():
    path = Path(os.environ.get("KALDI_MARGIN_SHARED", TINY.parents[2] / "shared")).resolve()
    if not (path / "kaldi-reference").is_dir():
        pytest.skip(f"no reference experiments in {path}; set KALDI_MARGIN_SHARED")
    return path


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


class CommandLine:
    """Runs commands in this process, where a traceback fails the test by itself."""

    def __init__(self, capsys):
        self._capsys = capsys

    def attempt(self, *arguments):
        self._capsys.readouterr()
        return Outcome(execute([*map(str, arguments)]), *self._capsys.readouterr())

    def __call__(self, *arguments):
        outcome = self.attempt(*arguments)
        assert outcome.status == 0, outcome.err
        return outcome

    def error(self, *arguments):
        """The one error message of a command that must fail."""
        outcome = self.attempt(*arguments)
        assert outcome.status != 0, outcome
        assert outcome.err.count("Error: ") >= 1, outcome.err
        return outcome.err.partition("Error: ")[2]


@pytest.fixture
def cli(capsys, monkeypatch):
    monkeypatch.setenv("KALDI_MARGIN_NO_PIPES", "0")  # Undoes --no-pipes after the test.
    return CommandLine(capsys)
