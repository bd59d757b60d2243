"""Options are shown as a user would type them."""

import re

import pytest

from helpers import directories
from kaldi_margin._util.options import spell, spell_apart
from kaldi_margin.cli.main import COMMANDS
from kaldi_margin.papers.methods import MethodSpec


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (True, "true"),
        (False, "false"),
        (None, "none"),
        (30.0, "30"),
        (0.1 + 0.2, "0.3"),
        (1 / 3, "0.333333"),
        (12345678, "12345678"),
        ("Soft", "Soft"),
    ],
)
def test_values(value, text):
    assert spell(value) == text


def test_values_that_differ_never_look_the_same():
    assert spell_apart(1 / 3, 2.0) == ("0.333333", "2")
    assert spell_apart(0.1, 0.10000001) == ("0.1", "0.10000001")


def test_a_trial_is_named_by_its_exact_values():
    trial = MethodSpec("mmi", "mmi", None, {}).changed({"boost_silence": False, "boost": 0.1234567})
    assert trial.name == "mmi,boost-silence=false,boost=0.1234567"


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_no_python_values(command, cli):
    assert not re.search(r"(default:|\w:)\s+(True|False|None)\b", cli(command, "--help-all").out)


def test_a_changed_option_is_named_as_it_was_typed(tiny, cli):
    train = "train", "--criterion", "mmi", "--num-iters", 0, *directories(), "out"
    cli(*train)
    assert "--cancel was true and is now false" in cli.error(*train, "--cancel", "false")


def test_a_changed_phone_model_is_named_by_its_flag(tiny, cli):
    train = "train-phones", "--criterion", "ml", "--tune", "false", *directories()[:3], "out"
    cli(*train)
    assert "--model was hmm and is now smm" in cli.error(*train, "--model", "smm")
