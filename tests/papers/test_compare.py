"""Controlled comparisons: what is held, tuned, repeated and tested."""

import json
import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import pytest

import kaldi_margin as km
from helpers import DEV, directories, edit_text
from kaldi_margin._util.options import options_of
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.papers.methods import MethodSpec, candidates, tune
from kaldi_margin.plugin.registry import registry


def compare(*methods, **options):
    options = {"dev": "data/test", "graph": "exp/mono/graph", "num_iters": 1} | options
    return km.compare(*directories(), "out", methods=methods, **options)


def recorded(name):
    return json.loads(Path("out", name, "run.json").read_text())["options"]


def differing(*names):
    first, second = map(recorded, names)
    return {name for name in first | second if first.get(name) != second.get(name)}


@dataclass(frozen=True)
class Plain(km.Criterion):
    name = "plain"

    weight: float = km.option(1.0, "Of the margin.")

    def objective(self, space):
        return self.weight * space.margin().clip(high=0)


@dataclass(frozen=True)
class Pushy(Plain):
    name, optimizer = "pushy", "sgd"
    defaults: ClassVar = {"*": {"jitter": 0.2, "weight": 2.0}, "adam": {"pull": 9.0}}

    @classmethod
    def defaults_for(cls, facts):
        return {"momentum": 0.5, "competitors": "lattice", "max_iters": 0}


@dataclass(frozen=True)
class Still(km.Optimizer):
    name = "still"
    defaults: ClassVar = {"dropout": 0.2, "boost": 3.0}

    @classmethod
    def defaults_for(cls, facts):
        return {"acwt": 0.5, "max": "hard"}

    def step(self, problem, model):
        return model


@pytest.fixture
def plugins(tiny, monkeypatch):
    for criterion in (Plain, Pushy):
        monkeypatch.setitem(registry().criteria, criterion.name, criterion)
    monkeypatch.setitem(registry().optimizers, Still.name, Still)


def test_only_the_criterion_differs(plugins):
    results = compare("plain", "pushy", "large-margin", "mmi", vary="criterion", ml_weight=0.02)
    assert differing("plain", "pushy") == {"criterion", "weight"}
    assert differing("plain", "mmi") == {"criterion", "weight", "boost", "boost_silence"}
    assert differing("mmi", "large-margin") == {"criterion", "boost", "boost_silence", "max"}
    expected = {"optimizer": "adam", "ml_weight": 0.02, "jitter": 0, "max_iters": 1}
    assert expected.items() <= recorded("pushy").items()
    assert expected.items() <= results.held.items()
    assert not results.note


def test_without_vary_each_method_has_its_own_defaults(plugins):
    compare("plain", "pushy")
    assert differing("plain", "pushy") >= {"optimizer", "jitter", "competitors"}


def test_only_the_optimizer_differs(plugins):
    names = ["still", "cls", "adam"]
    compare(*(f"large-margin:{name}" for name in names), vary="optimizer")
    for name in names[1:]:
        own = options_of(registry().optimizer(name))
        assert differing("large-margin_still", f"large-margin_{name}") == {"optimizer", *own}


def test_a_refusal_is_reported_and_costs_no_other_row(tiny):
    results = compare("lme", "mmi", vary="criterion", optimizer="ebw", pairs=[("lme", "mmi")])
    assert "lme failed: lme refuses ebw: its penalties" in str(results)
    assert not Path("out/lme").exists()
    assert [(d.first, d.second) for d in results.differences] == [("mmi", "seed")]


def test_the_paired_test_can_draw_speakers(tiny):
    (found,) = compare("mmi:cls", vary="optimizer", num_iters=2, resample="speakers").differences
    text, gaps = km.read_transcripts("data/test/text"), {}
    for key, (speaker,) in km.read_transcripts("data/test/utt2spk").items():
        for sign, name in ((1, "mmi_cls"), (-1, "seed")):
            heard = km.read_transcripts(f"out/{name}/decode_dev/hyp.txt")
            errors = km.count_errors({key: text[key]}, heard).errors
            gaps[speaker] = gaps.get(speaker, 0) + sign * errors
    low, high = sorted(gaps.values())  # Each of the two is drawn twice a quarter of the time.
    assert found.interval == (2 * low, 2 * high) != (0, 0)


def test_other_training_data_is_reported(tiny):
    Path("exp/mono_denlats/dengraph/HCLG.fst").unlink()
    key, rest = Path("data/train/text").read_text().splitlines()[0].split(maxsplit=1)
    edit_text("data/train/text", f"{key} {rest}\n", f"{key} {rest} {rest}\n")
    note = compare("mmi", "mce", vary="criterion").note  # Only mmi can use that utterance.
    assert note == "Not held: mce and mmi differ in their training data."


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary criterion --method mmi:ebw --method mce:sgd", "one optimizer for all, not ebw"),
        ("--vary optimizer --method mmi:ebw --method mce:sgd", "one criterion for all, not mce"),
        ("--vary criterion --method mce,learning-rate=1", "keeps --learning-rate the same"),
        ("--vary optimizer --method mmi:cls,jitter=1", "keeps --jitter the same"),
        ("--vary criterion --method mce --tau 1", "--tau is not an option"),
        ("--method mmi --pair mmi mce", "--pair mmi mce: expected two of seed mmi"),
        ("--trials 0", "--trials must be at least 1"),
        ("--seeds 0", "--seeds must be at least 1"),
    ],
)
def test_bad_requests_stop_before_any_work(flags, message, tiny, cli):
    assert message in cli.error("compare", *flags.split(), *DEV, *directories(), "out")
    assert not Path("out").exists()


def test_tuning_builds_on_the_best_and_keeps_to_the_budget():
    errors = {(1, 1): 9, (2, 1): 7, (4, 1): 7, (2, 5): 6, (2, 6): 0}

    def dev_errors(values):
        if (point := (values.get("a", 1), values.get("b", 1))) not in errors:
            raise km.PluginError("NaN")
        return errors[point]

    offered = [("a", 2), ("a", 1), ("a", 3), ("a", 4), ("b", 5), ("b", 6)]
    best, trials = tune({"a": 1, "b": 1, "c": 1}, offered, 5, dev_errors)
    assert best == {"a": 2, "b": 5}
    assert [(*t.values.values(), t.dev_errors or t.failure) for t in trials] == [
        (1, 1, 9),
        (2, 1, 7),
        (3, 1, "NaN"),
        (4, 1, 7),
        (2, 5, 6),
    ]


def test_every_value_that_a_plugin_offers_is_valid():
    pairs = [(name, None) for name in registry().criteria]
    for criterion, optimizer in pairs + [("mmi", name) for name in registry().optimizers]:
        contender = MethodSpec("", criterion, optimizer, {})
        for name, value in candidates(contender, None, contender.method(GmmHmm, None)):
            assert contender.changed({name: value}).method(GmmHmm, None).describe()[name] == value


@pytest.mark.parametrize("offer", [{"jitter": (0.1,)}, {"weight": ("much",)}, {"weight": 2.0}])
def test_no_offer_means_untuned_and_a_wrong_one_is_named(offer, plugins, monkeypatch):
    monkeypatch.setattr(Pushy, "worth_trying", offer)
    results = compare("plain", "pushy", "sme,rho=1", vary="criterion", trials=3)
    lines = str(results).splitlines()
    assert [line.split()[-2:] for line in (lines[2], lines[4])] == [["1", "untuned"]] * 2
    assert "worth_trying of criterion pushy" in results.rows[2].failure


def test_the_best_trial_on_dev_is_repeated_with_each_seed(tiny, cli, monkeypatch):
    monkeypatch.setattr(registry().optimizer("adam"), "worth_trying", {"learning_rate": (0.03,)})
    # With a rate of zero, the first trial is sure to be the seed.
    slow = {"adam": {"learning_rate": 0.0, "batch_size": 8}}
    monkeypatch.setattr(registry().criterion("mmi"), "defaults", slow)
    flags = "--vary optimizer --method mmi:adam --method mmi:cls,trust=0.1 --trials 2 --seeds 3"
    flags += " --pair mmi:adam mmi:cls,trust=0.1 --test data/train --num-iters 2 --json"
    found = json.loads(cli("compare", *flags.split(), *DEV, *directories(), "out").out)
    seed, adam, cls = found["rows"]
    assert adam["chosen"] == {"learning_rate": 0.03}
    assert adam["trials"][0]["dev_errors"] > adam["trials"][1]["dev_errors"]
    assert not Path("out/mmi_adam/decode_test").exists()
    places = [f"mmi_adam_learning-rate=0.03{end}" for end in ("", "_seed=1", "_seed=2")]
    assert [differing(places[0], place) for place in places[1:]] == [{"seed"}] * 2
    assert len(cls["runs"]) == 1
    assert not list(Path("out").glob("mmi_cls*seed=2"))

    def errors(place):
        return km.score("data/train/text", f"out/{place}/decode_test/hyp.txt")[0].errors

    counts = [*map(errors, places)]
    mean = sum(counts) / 3
    assert adam["errors"]["test"] == {"mean": mean, "least": min(counts), "most": max(counts)}
    gaps = {(d["first"], d["second"]): d["errors"] for d in found["differences"]}
    assert gaps["mmi:adam", "seed"] == pytest.approx(mean - errors(seed["name"]))
    assert gaps["mmi:adam", cls["name"]] == pytest.approx(mean - errors("mmi_cls_trust=0.1"))
    assert "--learning-rate 0.03" in Path("out/RESULTS").read_text().splitlines()[2]


def test_runs_share_a_cache_and_only_what_is_missing_or_stale_is_done_again(tiny, caplog):
    def work(**options):
        caplog.clear()
        with caplog.at_level(logging.INFO, "kaldi_margin"):
            compare("mce", vary="criterion", **{"seeds": 2} | options)
        return [caplog.text.count(text) for text in ("Method ", "Prepared ", "Searched the")]

    assert work(seeds=2) == [2, 1, 1]
    decoded = os.stat("out/mce/decode_dev/scoring/hyp_10_0.txt")
    assert work(seeds=3) == [1, 1, 1]
    assert os.stat("out/mce/decode_dev/scoring/hyp_10_0.txt").st_mtime_ns == decoded.st_mtime_ns
    Path("out/mce/final.mdl").unlink()
    assert work()[0] == 1
    assert work(num_iters=2)[0] == 2
    assert not Path("out/cache").exists()
    with pytest.raises(km.InputError, match="holds another run: the dev set"):
        work(num_iters=2, dev="data/train")


def test_transforms_that_the_seed_estimated_serve_all_and_survive_a_restart(tiny, caplog):
    for path in Path("exp/tri3").glob("decode*/trans.*"):
        path.unlink()
    options = {"dev": "data/test", "graph": "exp/tri3/graph", "num_iters": 1, "methods": ["mmi"]}
    first = km.compare(*directories("tri3"), "out", **options)
    assert [*Path("out").glob("*/decode_dev/trans.1")] == [Path("out/seed/decode_dev/trans.1")]
    caplog.clear()
    with caplog.at_level(logging.INFO, "kaldi_margin"):
        assert km.compare(*directories("tri3"), "out", **options) == first
    places = ["seed/decode_dev", "mmi", "mmi/decode_dev"]
    assert set(caplog.messages) == {f"out/{place} is up to date" for place in places}


def test_a_large_graph_is_decoded_with_the_beams_that_dev_has_in_training(tiny, monkeypatch):
    monkeypatch.setattr("kaldi_margin.search.graph._LARGE", 0)
    used = set()

    def decode(*arguments, **options):
        used.add((options["acwt"], options["beam"], options["max_active"]))
        return km.decode(*arguments, **options)

    monkeypatch.setattr("kaldi_margin.papers.runs.decode", decode)
    compare("mmi")
    derived = json.loads(Path("out/mmi/run.json").read_text())["derived"]
    beams = derived["dev_beams"]
    assert used == {(derived["dev_acwt"], beams["beam"], beams["max_active"])}
    assert beams["beam"] < 16
