"""The command line follows from the public calls."""

import inspect
import re
import subprocess
import sys

import pytest

import kaldi_margin as km
from kaldi_margin._util.options import Option
from kaldi_margin.cli.commands import declared
from kaldi_margin.cli.main import COMMANDS


def options(function):
    return [Option.of(parameter) for parameter in inspect.signature(function).parameters.values()]


def flags(help):
    return re.findall(r"^  (--[a-z-]+)", help, re.M)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_the_arguments_types_and_defaults_of_its_call(name, cli):
    function = name.replace("-", "_")
    assert options(declared(function)) == options(getattr(km, function))
    assert cli(name, "--help").out.startswith(f"Usage: kaldi-margin {name} ")


@pytest.mark.parametrize("name", COMMANDS)
def test_the_short_help_has_about_a_dozen_flags_and_the_long_one_all(name, cli):
    short, whole = (cli(name, flag).out for flag in ("--help", "--help-all"))
    assert len(flags(short)) <= 14
    assert {*flags(short), "--config", "--quiet"} <= set(flags(whole))
    assert not re.search("kaldi_margin|None", whole)


def test_a_flag_shows_the_help_choices_and_default_that_its_function_declares(cli):
    text = " ".join(cli("run", "--help-all").out.split())
    assert "--system auto|mono|deltas|lda-mllt|sat The ML" in text
    assert "--totgauss N The Gaussians to aim for in the first ML system." in text
    assert "sized by the data. [default: 1000]" in text
    assert "--device TEXT Where torch trains and encodes" in text


def test_an_argument_out_of_range_is_refused_alike_in_python_and_on_the_command_line(tiny, cli):
    message = "--max-active must be between 2 and 2.14748e+09, not 1"
    assert message in cli.error("decode", "--max-active", 1, "exp/mono/graph", "data/test", "out")
    with pytest.raises(km.InputError, match=re.escape(message)):
        km.decode("exp/mono/graph", "data/test", "out", max_active=1)
    assert not (tiny / "out").exists()


def test_help_imports_nothing_heavy():
    script = """
import sys
from kaldi_margin.cli.main import execute
for arguments in (["--help"], ["train", "--help"], ["train-nnet", "--help"]):
    execute(arguments)
assert not {"numba", "kaldiio", "kaldifst", "lhotse", "rich", "torch"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
