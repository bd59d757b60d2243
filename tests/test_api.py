"""The public API and the command line. A name, once here, stays in every later release."""

import inspect
import subprocess
import sys

import click
import pytest

import kaldi_margin as km
import kaldi_margin.testing
from kaldi_margin._util.options import options_of
from kaldi_margin.cli.main import program
from kaldi_margin.plugin import hooks
from kaldi_margin.plugin.settings import NETWORK_NAMES, RESERVED_NAMES
from kaldi_margin.training.schedule import Schedule

COMMANDS = """align compare compute_loglikes decode decode_phones demo info make_denlats mkgraph
plugins prepare_data prepare_lang report run score train train_deltas train_lda_mllt train_ml
align_audio export learn_boundaries rescore train_lm train_nnet train_phones train_sat transcribe
update validate"""
RESULTS = """Alignment Decoding ErrorRate PhoneDecoding Result Results Training Transcription
LanguageModel Validation"""
OF_OUTPUT = (
    "json",
    "ctm",
    "confidence",
    "srt",
    "srt_dir",
)  # flags that choose how to print a result
TOOLS = "choose_lm_weight count_errors open_data paired_difference read_sweep read_transcripts"
ERRORS = "Error InputError PluginError"
FOR_PLUGINS = """Architecture Array Coordinates Criterion DataSet Facts FrameGain Gmms Moments
Optimizer Part Path Problem Score Space Statistics edit_distance hookimpl logsumexp option"""


def test_the_public_names():
    assert km.__all__ == sorted(f"{COMMANDS} {RESULTS} {TOOLS} {ERRORS} {FOR_PLUGINS}".split())
    assert all(getattr(km, name) for name in km.__all__)
    assert kaldi_margin.testing.__all__ == ["check_criterion", "check_optimizer"]
    names = [name.removeprefix("kaldi_margin_") for name in vars(hooks) if "kaldi_margin_" in name]
    assert names == ["criteria", "optimizers", "architectures", "open_data", "iteration_done"]


def test_each_command_is_one_python_call():
    assert sorted(name.replace("-", "_") for name in program.commands) == sorted(COMMANDS.split())


@pytest.mark.parametrize("name", program.commands)
def test_flags_have_the_defaults_of_the_python_call(name, cli):
    parameters = inspect.signature(getattr(km, name.replace("-", "_"))).parameters
    for option in program.commands[name].params:
        if not (isinstance(option, click.Option) and option.expose_value):
            continue
        assert option.name in parameters or option.name in (*OF_OUTPUT, "scheduler")
        if option.name in parameters and isinstance(option.default, int | float | str):
            assert (
                option.type.convert(option.default, None, None) == parameters[option.name].default
            )
    assert cli(name, "--help").out.startswith(f"Usage: kaldi-margin {name} ")


@pytest.mark.parametrize("name", ["train", "compare", "train-phones", "run"])
def test_no_plugin_can_take_an_argument_of_the_host_but_those_added_since_the_release(name):
    added = {"system", "pair", "pairs", "seeds", "trials", "tune", "vary"}
    added |= {"dry_run", "device", "encoder", "nnet", "lm_text", "normalize_text", "letters"}
    parameters = inspect.signature(getattr(km, name.replace("-", "_"))).parameters.keys()
    flags = {option.name for option in program.commands[name].params}
    assert (parameters | flags) - {"options"} <= RESERVED_NAMES | added


def test_no_architecture_can_take_an_argument_of_its_command():
    flags = {option.name for option in program.commands["train-nnet"].params}
    assert flags | options_of(Schedule).keys() <= NETWORK_NAMES


@pytest.mark.parametrize("arguments", [["--help"], ["train", "--help"], ["train-nnet", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    script = f"""
import sys
from kaldi_margin.cli.main import execute
execute({arguments})
assert not {{"numba", "kaldiio", "kaldifst", "lhotse", "rich", "torch"}} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
