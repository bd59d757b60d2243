"""Each option has one value and one source, whoever asks: a run, a dry run or the help."""

import json
import re
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import BUILT_IN_CRITERIA, DEV, ROOT, directories
from kaldi_margin._util.options import flag, spell

SINGLE = [
    "data/train",
    "data/lang",
    ROOT / "tests/stored/release-0.1b/single_ali",
    "exp/mono_denlats",
]
RUN = ["run", "--train", "corpus/train", "--lexicon", "corpus/lexicon.txt", "--num-iters", 1]


def record(exp):
    return json.loads(Path(exp, "run.json").read_text())


def snapshot():
    return {path: path.stat().st_mtime_ns for path in Path().rglob("*")}


def foreseen(inputs=None, **options):
    return km.train(*inputs or directories(), "out", dry_run=True, **options).options


def test_each_source_is_named(tiny):
    choices = foreseen(SINGLE, jitter="0.1", num_iters=2)
    assert choices["acwt"] == (0.1, "default")
    assert choices["dropout"] == (0.3, "criterion large-margin with adam")
    assert choices["pull"] == (15, "criterion large-margin, for this task")
    assert choices["jitter"] == (0.1, "given")
    assert choices["max_iters"] == (2, "given as --num-iters")
    choices = foreseen(criterion="mmi")
    assert choices["optimizer"] == ("ebw", "criterion mmi")
    assert choices["competitors"] == ("lattice", "optimizer ebw")


def test_a_head_on_an_encoder_is_asked_for_wider_margins_than_a_whole_network():
    whole, head = (
        BUILT_IN_CRITERIA["large-margin"].defaults_for(km.Facts(network=True, encoder=fact))
        for fact in (False, True)
    )
    assert head["boost"] == 2 * whole["boost"]


def test_only_mixtures_are_restrained(tiny):
    mixtures, single = (foreseen(inputs, criterion="mce") for inputs in (directories(), SINGLE))
    assert (mixtures["learning_rate"].value, mixtures["jitter"].value) == (0.01, 0.3)
    assert (single["learning_rate"].value, single["jitter"].value) == (0.03, 0)


@pytest.mark.parametrize("optimizer", ["ebw", "cls", "sgd", "gpd", "cg"])
def test_adams_values_for_single_gaussians_reach_no_other_optimizer(optimizer, tiny):
    assert foreseen(SINGLE, optimizer=optimizer) == foreseen(optimizer=optimizer)


@pytest.mark.parametrize("inputs", [directories("tri3"), SINGLE], ids=["mixtures", "single"])
def test_a_dry_run_prints_what_the_run_records_and_writes_nothing(inputs, tiny, cli):
    train, before = ["train", "--num-iters", 0, "--momentum", 0.5, *inputs, "out"], snapshot()
    printed = cli(*train, "--dry-run").out
    assert snapshot() == before
    cli(*train)
    options, sources = record("out")["options"], record("out")["sources"]
    lines = [" ".join(line.split()) for line in printed.splitlines()[1:]]
    assert lines == [f"{flag(name)} {spell(v)} {sources[name]}" for name, v in options.items()]


def test_a_dry_run_shows_both_stages_and_the_beam_that_a_criterion_needs(tiny, cli):
    found = json.loads(
        cli(
            "train",
            "--criterion",
            "lme",
            "--epsilon",
            30,
            "--dry-run",
            "--json",
            *directories(),
            "out",
        ).out
    )
    assert found["start"]["options"]["criterion"]["value"] == "mce"
    assert found["options"]["beam"]["source"] == "follows from the widest margin of criterion lme"


@pytest.mark.parametrize("totgauss", [1, 100])
def test_a_dry_run_of_the_recipe_foresees_its_options(totgauss, tiny, cli):
    before = snapshot()
    found = json.loads(cli(*RUN, "--totgauss", totgauss, "--dry-run", "--json", "out").out)[
        "options"
    ]
    assert snapshot() == before
    assert "if the ML model has" in found["boost"]["source"]
    cli(*RUN, "--totgauss", totgauss, "out")
    assert (
        record("out/final")["options"].items() <= {n: f["value"] for n, f in found.items()}.items()
    )


def test_the_recipe_follows_each_change_of_the_method(tiny, cli):
    models = []
    for options in ([], ["--boost", 0.5], ["--start-from", "mmi"], []):
        cli(*RUN, "--totgauss", 1, *options, "out")
        models.append(Path("out/final/final.mdl").read_bytes())
    assert len(set(models)) == 3
    assert models[-1] == models[0]


@pytest.mark.parametrize(
    ("command", "inputs"),
    [("train", directories()), ("train-phones", ["--tune", "false", *directories()[:3]])],
)
def test_the_help_has_the_values_that_the_default_method_uses(command, inputs, tiny, cli):
    cli(command, "--num-iters", 0, *inputs, "out")
    text = " ".join(cli(command, "--help-all").out.split())
    shown = 0
    for name, value in record("out")["options"].items():
        pattern = rf" {flag(name)} \S+ [A-Z][^[]*\[(?:default|large-margin|adam): ([^],;]+)"
        # The first are given, and the others follow from the inputs.
        if name not in (
            "num_iters",
            "max_iters",
            "tune",
            "criterion",
            "optimizer",
            "competitors",
            "bins",
            "features",
            "max_duration",
        ) and (entry := re.search(pattern, text)):
            assert entry[1] == spell(value), name
            shown += 1
    assert shown > 20
    assert f'The default is "{record("out")["options"]["criterion"]}"' in text


def test_the_record_has_the_beams(tiny, cli):
    cli("train", "--num-iters", 0, "--beam", 8, *DEV, *directories(), "out")
    derived = record("out")["derived"]
    assert derived["beams"] == {"beam": 8, "lattice_beam": 6, "max_active": 7000, "min_active": 0}
    assert (derived["reference_beams"]["beam"], derived["dev_beams"]["beam"]) == (32, 16)


@pytest.mark.parametrize("command", [["train", *directories()], RUN])
def test_kaldis_boost_silence_is_told_from_ours(command, tiny, cli):
    message = cli.error(*command, "--boost-silence", 1.25, "out")
    assert "whether wrong silence frames count" in message
    assert "a factor on the likelihood of silence" in message
    assert not Path("out").exists()


def test_deleting_the_iterations_changes_no_speakers_transform(tiny):
    km.train(*directories("tri3"), "out", num_iters=1)
    km.align("data/train", "data/lang", "exp/tri3", "by_seed", nj=1)
    for file in Path("out").glob("[0-9]*.mdl"):
        file.unlink()
    km.align("data/train", "data/lang", "out", "by_final", nj=1)
    km.align("data/train", "data/lang", "by_final", "by_its_copy", nj=1)
    names = "by_seed", "by_final", "by_its_copy"
    assert len({Path(name, "trans.1").read_bytes() for name in names}) == 1
