"""Which files may be replaced, and what becomes of scratch files."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import kaldi_margin as km
from kaldi_margin._util import ledger
from kaldi_margin._util.directories import check_directory, exclusive, remove_output
from kaldi_margin._util.files import remove, scratch_directory, write_bytes

NAMES = st.sampled_from(["a", 'line\nbreak "é"', os.fsdecode(b"\xff"), "x" * 255])
STEPS = st.tuples(
    st.sampled_from(["write", "remove", "edit", "copy"]), NAMES, st.sampled_from([b"1", b"2", b"3"])
)


@given(st.lists(STEPS, max_size=25))
def test_only_bytes_that_we_wrote_under_that_name_are_ever_lost(steps):
    with tempfile.TemporaryDirectory() as top:
        (home := Path(top, "0")).mkdir()
        written, files = set(), {}
        for number, (step, name, content) in enumerate(steps, 1):
            is_theirs = name in files and (name, files[name]) not in written
            if step == "copy":
                home = shutil.copytree(home, Path(top, str(number)), copy_function=shutil.copy)
            elif step == "edit":
                (home / name).write_bytes(content)
                files[name] = content
            elif is_theirs and (step == "remove" or files[name] != content):
                with pytest.raises(km.InputError, match="would be lost"):
                    remove(home / name) if step == "remove" else write_bytes(home / name, content)
            elif step == "remove":
                remove(home / name)
                files.pop(name, None)
            else:
                write_bytes(home / name, content)
                written |= set() if is_theirs else {(name, content)}
                files[name] = content
            assert {
                p.name: p.read_bytes() for p in home.iterdir() if p.name != ledger.FILE
            } == files


def test_a_torn_line_costs_no_other_file_its_record(tmp_path):
    write_bytes(tmp_path / "a", b"1")
    with open(tmp_path / ledger.FILE, "a") as file:
        file.write('{"version": 1, "na')
    write_bytes(tmp_path / "b", b"1")
    remove(tmp_path / "a", tmp_path / "b")
    assert os.listdir(tmp_path) == [ledger.FILE]


def test_a_link_or_a_pipe_is_kept_and_an_empty_file_is_not(tmp_path):
    write_bytes(tmp_path / "ours", b"1")
    (tmp_path / "link").symlink_to("ours")
    os.mkfifo(tmp_path / "pipe")
    for name in ("link", "pipe"):
        with pytest.raises(km.InputError, match=f"{name} is not on record"):
            write_bytes(tmp_path / name, b"2")
    (tmp_path / "empty").touch()
    write_bytes(tmp_path / "empty", b"2")
    assert (tmp_path / "empty").read_bytes() == b"2"


def test_a_file_of_an_earlier_release_is_kept_beside_the_one_that_replaces_it(tmp_path):
    for name, text in {".lock": "process 1 on host\n", "a": "old", "b": "same", "c": "x"}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / ".align-k2x_91ab").mkdir()
    with exclusive(tmp_path, ("a", "b", "later")):
        for name, content in (("a", b"new"), ("a", b"newer"), ("b", b"same"), ("b", b"other")):
            write_bytes(tmp_path / name, content)
    found = {p.name: p.read_text() for p in tmp_path.iterdir()}
    del found[".lock"], found[ledger.FILE]
    assert found == {".a.old": "old", "a": "newer", "b": "other", "c": "x"}
    (tmp_path / "later").write_text("mine")
    with pytest.raises(km.InputError, match="later is not on record"):
        check_directory(tmp_path, ("a", "b", "later"))


def test_an_output_is_deleted_but_for_what_others_wrote_or_changed(tmp_path):
    names = ("N.mdl", "in/a", "other/a")
    with exclusive(out := tmp_path / "out", names):
        for name in ("1.mdl", "2.mdl", "in/a", "other/a"):
            write_bytes(out / name, b"ours")
    for name in ("2.mdl", "in/notes"):
        (out / name).write_text("mine")
    remove_output(out, names)
    left = sorted(str(path.relative_to(out)) for path in out.rglob("[!.]*"))
    assert left == ["2.mdl", "in", "in/notes"]


def test_scratch_goes_after_a_kill_and_stays_while_it_is_in_use(tmp_path):
    program = f"""
import os, pathlib
from kaldi_margin._util import files
home = pathlib.Path({str(tmp_path)!r})
with files.scratch_directory(home) as inner, files.replacing(home / "half"):
    (inner / "large").touch()
    os.kill(os.getpid(), 9)
"""
    with scratch_directory(tmp_path) as mine:
        in_use = set(tmp_path.iterdir())
        assert subprocess.run([sys.executable, "-c", program]).returncode == -9
        assert mine.is_dir()
        assert len(set(tmp_path.iterdir()) - in_use) == 3
        check_directory(tmp_path, ())
        assert set(tmp_path.iterdir()) == in_use
    assert os.listdir(tmp_path) == []
