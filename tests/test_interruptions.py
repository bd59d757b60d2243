"""Signals that a library catches, services that go away, and a cache that fails."""

import os
import signal
import subprocess
import sys
from concurrent.futures import Executor, Future
from types import SimpleNamespace

import pytest

import kaldi_margin as km
from kaldi_margin.plugin.registry import blaming

# Runs `info` with a body of the test's own.
PROGRAM = """
import os, sys, time
import kaldi_margin as km
from kaldi_margin.cli.main import main
def signalled():
    os.kill(os.getpid(), {number})
    time.sleep(9)
class Finalized:
    def __del__(self):
        signalled()
def swallowed(*arguments):
    Finalized()
    time.sleep(9)
def disguised(*arguments):
    try:
        signalled()
    except KeyboardInterrupt:
        raise SystemError("a kernel returned a result with an exception set") from None
km.info, sys.argv[1:] = {body}, ["info", "file"]
main()
"""
KERNEL = """
import logging
from kaldi_margin._util.jit import kernel
logging.basicConfig()
@kernel
def twice(x):
    return 2 * x
print(twice(21))
"""


@pytest.mark.parametrize(
    ("body", "number"),
    [("swallowed", signal.SIGINT), ("disguised", signal.SIGTERM), ("disguised", signal.SIGHUP)],
)
def test_a_signal_ends_the_program_wherever_it_arrives(body, number):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM.format(body=body, number=int(number))],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    )
    assert (done.returncode, done.stderr.strip()) == (
        130,
        "Interrupted. What was complete is kept.",
    )


def test_no_plugin_is_blamed_for_ctrl_c():
    with pytest.raises(KeyboardInterrupt), blaming("a plugin"):
        raise SystemError from KeyboardInterrupt()


def test_a_scheduler_that_goes_away_ends_the_run(tiny):
    class Abandoned(Executor):
        """Like Dask's, whose futures then stay pending."""

        _client = SimpleNamespace(status="running")

        def submit(self, *arguments):
            self._client.status = "connecting"
            return Future()

    with pytest.raises(km.Error, match="connection to Dask's scheduler is lost"):
        km.align("data/test", "data/lang", "exp/mono", "ali", nj=1, executor=Abandoned())


def test_a_kernel_cache_that_is_damaged_or_full_costs_only_time(tmp_path):
    def run(script):
        (tmp_path / "script.py").write_text(script)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, tmp_path / "script.py"]
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert done.stdout == "42\n", done.stderr
        return done.stderr

    assert run(KERNEL) == ""
    (index,) = tmp_path.glob("cache/*/*.nbi")
    index.write_bytes(index.read_bytes()[:30])
    assert run(KERNEL) == ""
    full = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))"
    assert "Set NUMBA_CACHE_DIR" in run(full + KERNEL)
