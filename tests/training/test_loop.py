"""The loop, selection and checkpoints, on a model that is one number."""

import json
import logging
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from number_line import Hinge, Narrow, Number, Utterances, at

import kaldi_margin as km
from kaldi_margin.formats.records import digest
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.plugin.registry import registry
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.training.checkpoints import Checkpoints
from kaldi_margin.training.fit import DevSet, Setup, fit, iterations_without_gain
from kaldi_margin.training.method import choose_method
from kaldi_margin.training.trainer import CriterionTrainer

OFFSETS = [-3.5, -1.5, 0.5, 7.5]  # of 100 frames in all
WORDS = 20


@dataclass(frozen=True)
class Stride(km.Optimizer):
    """Looks at the data, and moves by 1. So iteration n's model is at n, if its memory lasts."""

    name = "stride"

    def step(self, problem, model):
        problem.gradient(model.place)
        assert problem.state.get("place", 0) == model.place == problem.iteration - 1
        problem.state["place"] = problem.iteration
        return at(problem.iteration)


class Dev(DevSet):
    """The model at n has errors[n], or stale[n] among the paths that another model found."""

    def __init__(self, errors, stale=None, smoothed=None, digest="dev"):
        self.references, self.digest = {f"d{i}": ["yes"] for i in range(WORDS)}, digest
        self._errors, self._stale, self._smoothed = errors, stale or errors, smoothed
        self.calls, self.derived = [], {}

    def __call__(self, model, searcher):
        place, other = int(model.place.item()), int(searcher.place.item())
        self.calls.append((place, other))
        errors = (self._errors if place == other else self._stale)[place]
        smoothed = self._smoothed[place] if self._smoothed else errors
        hypotheses = {f"d{i}": ["no" if i < errors else "yes"] for i in range(WORDS)}
        return {"errors": errors, "smoothed_errors": smoothed, "words": WORDS}, hypotheses


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("kaldi_margin"), "propagate", True)
    caplog.set_level(logging.INFO, "kaldi_margin")


@dataclass(frozen=True, eq=False)
class Drifting(Number):
    def drift(self, old, sample):
        return (self.place - old.place).item()

    def with_parameters(self, parameters):
        return Drifting(parameters.place)

    @property
    def parameters(self):
        return Number(self.place)


def train(dev=None, stage=None, searches=None, offsets=OFFSETS, inputs=None, **options):
    """With `searches`, competitors are kept, and it gains the place of each model that searches."""
    plugins = options.pop("criterion", Hinge()), options.pop("optimizer", Stride())
    max_iters = {"max_iters": Settings.max_iters} if "num_iters" in options else {}
    method, workers = (
        choose_method(*plugins, max_iters | options),
        Workers(1, directory=Path("exp")),
    )
    corpus, seed = Utterances(offsets, method.settings), at(0)
    corpus.num_skipped = 10

    def search(model, runner, criterion):
        searches.append(model.place.item())
        return [offset + searches[-1] - 0.25 for offset in offsets]

    if searches is not None:
        corpus.search, seed = search, Drifting(seed.place)
    trainer = CriterionTrainer(seed, method, corpus, workers, inputs=inputs or {"data": "1"})
    return fit(Number, lambda _: Setup(trainer, lambda exp: None, dev), workers, stage)


def models():
    return {path.stem: int(path.read_text()) for path in Path("exp").glob("*.txt")}


def read(name):
    return json.loads(Path("exp", name).read_text())


def lines():
    return [*map(json.loads, Path("exp/metrics.jsonl").read_text().splitlines())]


def test_without_dev_the_last_iteration_is_final(caplog):
    found = train(num_iters=2, max_iters=1, offsets=[*OFFSETS, None])
    assert models() == {"0": 0, "1": 1, "2": 2, "final": 2}
    assert (found.model, found.iteration) == (Path("exp/final.txt"), 2)
    assert str(found).startswith("exp/final.txt is iteration 2. Nothing was validated")
    assert found.history == lines()
    assert found.history[1] | {"seconds": 0} == {
        "version": 1,
        "iteration": 2,
        "objective": pytest.approx(-3 / 150),
        "utterances": 4,
        "skipped": 11,
        "support_tokens": 2,
        "margins": {"minimum": -2.5, "median": 1.5, "negative": 2},
        "seconds": 0,
    }
    assert "Iteration 2 skipped 1 with no offset (u4)" in caplog.messages
    expected = "objective -0.02 per frame; median margin 1.50, 2 negative; 2 support tokens; 11 sk"
    assert f"Iteration 2: {expected}" in caplog.text
    assert read("run.json")["inputs"] == {"data": "1"}
    assert Path("exp/report.html").exists()


def test_with_dev_the_best_iteration_is_final(caplog):
    found = train(Dev([9, 7, 4, 6, 1]), num_iters=1, max_iters=3)
    assert models() == {"0": 0, "1": 1, "2": 2, "3": 3, "final": 2}
    assert (found.iteration, found.seed_errors.errors, found.final_errors.errors) == (2, 9, 4)
    assert [line["dev"]["errors"] for line in found.history] == [9, 7, 4, 6]
    assert found.history == lines()
    assert "is iteration 2" in str(found)
    assert "seed   9/20" in str(found)
    assert "final  4/20" in str(found)
    assert "Iteration 0: dev 9/20 (smoothed 9.0); " in caplog.text
    diagnostics = read("diagnostics.json")
    assert diagnostics["margins_after"] == [-1.5, 0.5, 2.5, 9.5]
    assert diagnostics["worst"][0] == ["u0", -1.5, ["w1"], ["w2"]]
    assert diagnostics["confusions"] == [["yes", "no", 4]]


def test_a_tie_with_the_seed_is_no_win():
    found = train(Dev([5, 5], smoothed=[5, 4]), max_iters=1)
    assert (found.iteration, models()["final"]) == (0, 0)
    assert str(found).startswith("No iteration beat the seed")


@pytest.mark.parametrize(("patience", "last"), [(1, 2), (2, 5), (3, 6)])
def test_training_stops_when_patience_runs_out(patience, last):
    found = train(Dev([9, 8, 8, 7, 8, 7, 9, 1]), patience=patience)
    assert found.history[-1]["iteration"] == last


@pytest.mark.parametrize(
    ("counts", "expected"),
    [([1000], 0), ([1000, 997], 1), ([1000, 995], 0), ([1000, 997, 994], 0), ([0, 0, 0], 2)],
)
def test_small_gains_count_only_once_they_add_up(counts, expected):
    assert iterations_without_gain([{"dev": {"smoothed_errors": c}} for c in counts]) == expected


def test_competitors_are_searched_again_past_the_greatest_drift():
    found = train(dev := Dev([9, 8, 7, 1, 5, 4]), searches=(searches := []), max_iters=5)
    assert searches == [0, 3]
    assert [line["drift"] for line in found.history] == [0, 1, 2, 3, 1, 2]
    assert [line["searched"] for line in found.history] == [0, 0, 0, 3, 3, 3]
    assert dev.calls == [(0, 0), (1, 0), (2, 0), (3, 3), (4, 3), (5, 3)]


@pytest.mark.parametrize(("confirmed", "final", "errors"), [(8, 1, 8), (9, 0, 9), (12, 0, 9)])
def test_a_winner_among_stale_paths_must_win_again_on_its_own(confirmed, final, errors):
    found = train(Dev([9, confirmed, 1], stale=[9, 2, 3]), searches=[], max_iters=2)
    assert (found.iteration, models()["final"], found.final_errors.errors) == (final, final, errors)
    assert read("diagnostics.json")["confusions"] == [["yes", "no", errors]]


@pytest.mark.parametrize(("first", "expected"), [(2, [0, 3]), (3, [3]), (4, [3]), (5, [3])])
def test_a_restart_goes_on_with_the_same_searcher(first, expected):
    train(searches=[], num_iters=first)
    found = train(searches=(searches := []), num_iters=5)
    assert searches == expected
    assert [line["searched"] for line in found.history] == [0, 0, 3, 3, 3]


def test_the_last_model_does_not_search_just_for_the_report():
    train(searches=(searches := []), num_iters=3)
    assert searches == [0]


@pytest.mark.parametrize(
    "options",
    [
        {"competitors": "graph"},
        {"competitors": "lattice"},
        {"competitors": "lattice", "criterion": Narrow()},
        {"competitors": "lattice", "criterion": Narrow(), "jitter": 0.1},
        {"competitors": "lattice", "criterion": Narrow(), "dropout": 0.1},
    ],
    ids=["graph", "lattice", "fixed paths", "jitter", "dropout"],
)
def test_the_report_has_the_seeds_own_margins(options):
    train(num_iters=2, **options)
    assert read("diagnostics.json")["margins_before"] == OFFSETS


def test_margins_that_were_met_on_the_way_are_not_taken_for_the_seeds():
    class Wander(Stride):
        def step(self, problem, model):
            for place, batch in zip((5.0, 6.0), problem.minibatches(2), strict=True):
                problem.gradient(at(place).place, batch)
            return model

    train(optimizer=Wander(), competitors="lattice", num_iters=1)
    assert read("diagnostics.json")["margins_before"] == OFFSETS


def test_the_report_has_the_margins_that_the_seeds_search_saw():
    train(searches=[], num_iters=5)
    assert read("diagnostics.json")["margins_before"] == [offset - 0.25 for offset in OFFSETS]


def test_an_iteration_without_support_tokens_changes_nothing():
    found = train(criterion=Narrow(), offsets=[-1, 9], num_iters=1)
    assert (models()["final"], found.history[0]["support_tokens"]) == (0, 0)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda: 1.0, "returned a float, not a model"),
        (lambda: at(math.nan), "returned a model with no place"),
        (lambda: 1 / 0, "failed: ZeroDivisionError"),
    ],
)
def test_an_optimizer_that_fails_is_named_and_leaves_no_model(result, message):
    class Failing(Stride):
        def step(self, problem, model):
            return result()

    with pytest.raises(km.PluginError, match=f"^optimizer stride {message}"):
        train(optimizer=Failing())
    assert models() == {"0": 0}


@pytest.mark.parametrize(
    ("stage", "last", "measured"),
    [(None, 4, [4]), (None, 2, []), (1, 2, [2]), (3, 2, []), (0, 1, [0, 1]), (-1, 1, [0, 1])],
)
def test_a_run_goes_on_from_its_stage_and_drops_what_lay_beyond(stage, last, measured):
    train(Dev([9, 8, 7, 6]), max_iters=3)
    train(dev := Dev([9, 8, 7, 6, 5]), stage, max_iters=last, patience=9, max_skipped=0.5)
    assert [place for place, _ in dev.calls] == measured
    assert models() == {str(n): n for n in range(last + 1)} | {"final": last}
    assert len(lines()) == len([*Path("exp/checkpoints").glob("*.npz")]) == last + 1


def test_a_run_that_fails_leaves_the_final_model_of_the_one_that_it_went_back_in():
    train(num_iters=2)
    with pytest.raises(km.InputError, match="cannot be used"):
        train(stage=1, offsets=[None, 1])
    assert models() == {"0": 0, "1": 1, "final": 2}
    assert not Path("exp/diagnostics.json").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ml_weight": 0.5}, "exp holds another run: --ml-weight was 0 and is now 0.5. Use"),
        ({"inputs": {"data": "2", "tree": "1"}}, "run: the data changed; the tree changed. Use"),
        ({"dev": Dev([1], digest="other")}, "run: the dev set or its graph changed. Use"),
        ({"dev": None}, "run: the dev set or its graph changed. Use"),
        ({"stage": 1}, "--stage 1: exp/checkpoints has no such iteration"),
    ],
)
def test_another_run_is_refused(changes, message):
    train(Dev([1]), max_iters=0)
    with pytest.raises(km.InputError, match=message):
        train(**{"dev": Dev([1])} | changes)
    assert models() == {"0": 0, "final": 0}


@pytest.mark.parametrize("stage", [0, -1])
def test_stage_0_replaces_another_run_even_if_it_was_cut_short(stage):
    train(num_iters=2)
    Path("exp/final.txt").unlink()
    train(stage=stage, num_iters=0, ml_weight=0.5)
    assert models() == {"0": 0, "final": 0}
    assert Checkpoints(Path("exp")).read(0).run.options["ml_weight"] == 0.5


def test_a_run_goes_on_with_an_option_that_it_did_not_know():
    @dataclass(frozen=True)
    class Newer(Stride):
        novelty: int = km.option(1, "From a later release.")

    train(Dev([9, 8]), max_iters=1)
    train(dev := Dev([9, 8, 7]), optimizer=Newer(), max_iters=2)
    assert dev.calls == [(2, 2)]


def test_a_damaged_checkpoint_is_named_with_the_way_out():
    train(num_iters=1)
    Path("exp/checkpoints/1.npz").write_bytes(b"?")
    with pytest.raises(km.InputError, match=r"1\.npz has changed.*Move or delete it"):
        train()
    Path("exp/checkpoints/1.npz").unlink()
    assert train(num_iters=2).iteration == 2


def test_observers_get_each_iteration(monkeypatch):
    seen = []
    monkeypatch.setattr(registry(), "iteration_done", lambda **given: seen.append(given))
    found = train(Dev([9, 8]), max_iters=1)
    assert [(s["exp"], s["metrics"], s["model"].place) for s in seen] == [
        (Path("exp"), line, line["iteration"]) for line in found.history
    ]


def test_a_margin_without_a_rival_is_logged_as_beyond_the_beam(caplog):
    found = train(offsets=[math.inf], num_iters=1)
    assert found.history[0]["margins"] == {"minimum": None, "median": None, "negative": 0}
    assert "median margin beyond the beam, 0 negative" in caplog.text


def test_a_digest_notices_one_number_of_a_large_array():
    zeros, other = np.zeros((2, 5000))
    other[2500] = 1  # An array's repr leaves out the middle.
    assert digest(zeros, "a") == digest(zeros.copy(), "a")
    assert len({digest(zeros, "a"), digest(other, "a"), digest(zeros, "b")}) == 3
