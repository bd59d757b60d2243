"""Forks happen only in a process with one thread, which pytest's is not."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import directories

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, threads do the work")


def alone(script):
    header = "import os, signal, time\nfrom kaldi_margin._util.parallel import fork_map\n"
    header += "me = os.getpid()\n"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", header + script]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


def test_results_come_in_order_from_several_processes():
    done = alone("print([*fork_map(lambda n: (n, os.getpid() == me), range(4), 3)])")
    assert done.stdout == "[(0, True), (1, False), (2, False), (3, True)]\n"


def test_blas_has_one_thread_in_each_fork():
    script = """
import numpy, threadpoolctl, kaldi_margin._util.parallel as forks
forks._can_fork = lambda: True  # As with a BLAS that starts its threads only when first used.
threadpoolctl.threadpool_limits(2)
def work(n):
    return os.getpid() == me, threadpoolctl.threadpool_info()[0]["num_threads"]
print(work(0), [*fork_map(work, range(2), 2)])
"""
    assert alone(script).stdout == "(True, 2) [(True, 1), (False, 1)]\n"


def test_the_share_of_a_killed_fork_is_done_again():
    script = """
def work(n):
    if os.getpid() != me:
        print("dying", flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
    return n
print([*fork_map(work, range(4), 2)])
"""
    assert alone(script).stdout == "dying\n[0, 1, 2, 3]\n"


def test_an_error_in_a_fork_reaches_the_caller():
    script = """
import kaldi_margin as km
def work(n):
    if n: raise km.InputError(os.getpid() == me)
list(fork_map(work, range(2), 2))
"""
    assert alone(script).stderr.endswith("InputError: False\n")


def test_a_fork_dies_with_its_parent():
    script = """
def work(n):
    if os.getpid() != me:
        print("working", flush=True)
        os.kill(me, signal.SIGKILL)
    time.sleep(10)
    print("outlived", flush=True)
list(fork_map(work, range(2), 2))
"""
    done = alone(script)
    assert (done.returncode, done.stdout) == (-signal.SIGKILL, "working\n")


def test_forks_give_the_model_that_threads_do(tiny):
    km.train(*directories(), "threads", criterion="mmi", nj=2)
    script = f"""
import kaldi_margin as km, kaldi_margin.jobs.runners as runners
runners._WORTH_A_FORK = 0
os.register_at_fork(after_in_parent=lambda: print("fork", flush=True))
km.train(*{directories()}, "forks", criterion="mmi", nj=2)
"""
    assert alone(script).stdout.count("fork") >= 5
    assert Path("forks/final.mdl").read_bytes() == Path("threads/final.mdl").read_bytes()
