"""Large margin estimation: its fixed paths, its penalties, its search and its first stage."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldi_margin as km
from helpers import DEV, directories
from kaldi_margin.testing.toy import Toy
from kaldi_margin.training.checkpoints import Checkpoints
from kaldi_margin.training.method import choose_method
from kaldi_margin_plugins.criteria.lme import Lme
from readers import read_model

TOY = Toy()


@dataclass(frozen=True)
class FixedRival(km.Criterion):
    name = "fixed-rival"

    def support(self, space):
        return space.competitors(1)

    def objective(self, space):
        return space.margin()


def second_start(criterion, optimizer, average, monkeypatch):
    """The model that iteration 1 returns, and the one at which iteration 2 first asks."""
    options = {"competitors": "graph", "average": average, "batch_size": 3, "passes": 2}
    method, state, points = choose_method(criterion, optimizer, options), {}, []
    model = method.optimizer.step(TOY.problem(method, state=state), TOY.model)
    problem = TOY.problem(method, model, 2, state)
    ask = problem.partial_gradient
    monkeypatch.setattr(
        problem, "partial_gradient", lambda x, batch: points.append(x.copy()) or ask(x, batch)
    )
    method.optimizer.step(problem, model)
    return model, problem.coordinates.decode(points[0])


@pytest.mark.parametrize("average", ["iteration", "run"])
@pytest.mark.parametrize("optimizer", ["gpd", "sgd", "adam"])
@pytest.mark.parametrize("criterion", ["lme", FixedRival()], ids=["lme", "plugin"])
def test_descent_begins_at_the_model_that_chose_the_paths(
    criterion, optimizer, average, monkeypatch
):
    chooser, start = second_start(criterion, optimizer, average, monkeypatch)
    assert not np.allclose(chooser.means, TOY.model.means)
    assert_allclose(start.means, chooser.means, atol=1e-12)
    assert_allclose(start.variances, chooser.variances, atol=1e-12)


def test_without_fixed_paths_the_average_does_not_hold_descent_back(monkeypatch):
    _, start = second_start("mce", "adam", "iteration", monkeypatch)
    last, _ = second_start("mce", "adam", "none", monkeypatch)
    assert_allclose(start.means, last.means, atol=1e-12)


def lme(exp, **options):
    return km.train(*directories(), exp, **{"criterion": "lme", "num_iters": 1} | options)


def recorded(exp):
    return json.loads(Path(exp, "run.json").read_text())["options"]


def test_the_seed_is_the_model_that_mce_alone_would_give(tiny):
    alone = km.train(*directories(), "mce", criterion="mce", seed=3)
    own = {"epsilon": 12.0, "nbest": 2, "optimizer": "sgd", "learning_rate": 0.01, "update": "mv"}
    training = lme("out", seed=3, **own)
    assert training.start.model == Path("out/start/final.mdl")
    assert training.start.model.read_bytes() == alone.model.read_bytes()
    assert_allclose(read_model("out/0.mdl").gmms.means, read_model(alone.model).gmms.means, 1e-5)
    assert recorded("out").items() >= own.items()


def test_the_verdict_and_the_report_give_each_stage_its_own_gain(tiny, cli):
    train = ["train", "--criterion", "lme", "--num-iters", 0, *DEV, *directories(), "out"]
    found = json.loads(cli(*train, "--json").out)
    first = found["start"]
    assert first["final_errors"]["errors"] < first["seed_errors"]["errors"]
    assert found["seed_errors"]["errors"] == first["final_errors"]["errors"]
    assert "whose seed is out/start/final.mdl: No iteration beat the seed" in cli(*train).out
    page = Path("out/report.html").read_text()
    assert "<td>out/start</td><td>mce</td>" in page
    assert "<td>out</td><td>lme</td><td>gpd</td><td>0 (the seed)</td>" in page


@pytest.mark.parametrize("skip", [{"start_from": "none"}, {"init": "exp/mono/final.mdl"}])
def test_the_first_stage_can_be_skipped(skip, tiny):
    assert lme("out", **skip).start is None
    assert recorded("out")["start_from"] == "none"
    seeds = (read_model(path).gmms.means for path in ("out/0.mdl", "exp/mono/final.mdl"))
    assert_allclose(*seeds, rtol=1e-5)


def test_a_run_goes_on_from_either_stage(tiny, monkeypatch):
    whole, write = lme("whole", num_iters=2), Checkpoints.write

    def fail(self, checkpoint):
        if checkpoint.iteration == 2:
            raise km.Error("cut short")
        write(self, checkpoint)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "write", fail)
        with pytest.raises(km.Error, match="cut short"):
            lme("cut")
    written = Path("cut/start/checkpoints/1.npz").stat().st_mtime_ns
    lme("cut")
    assert lme("cut", num_iters=2).model.read_bytes() == whole.model.read_bytes()
    assert Path("cut/start/checkpoints/1.npz").stat().st_mtime_ns == written


def test_another_run_is_refused_before_the_first_stage_and_replaced_on_request(tiny):
    km.train(*directories(), "out", criterion="mmi", num_iters=1)
    with pytest.raises(km.InputError, match="holds another run"):
        lme("out")
    with pytest.raises(km.InputError, match="no-such"):
        lme("out", start_from="no-such")
    assert not Path("out/start").exists()
    for seed in (0, 1):
        lme("out", stage=0, seed=seed)
        assert recorded("out/start")["seed"] == seed
    with pytest.raises(km.InputError, match="out/start holds the inputs"):
        lme("out", init="out/start/final.mdl", start_from="mce")


@dataclass(frozen=True)
class Recording(Lme):
    found: ClassVar[set] = set()

    def support(self, space):
        rivals = super().support(space)
        self.found.update((space.key, rival.words) for rival in rivals)
        return rivals


def support_pairs(**options):
    Recording.found.clear()
    criterion = Recording(epsilon=30.0, nbest=3)
    lme("out", criterion=criterion, start_from="none", passes=1, stage=0, nj=1, **options)
    return set(Recording.found)


@pytest.mark.parametrize("competitors", ["kept", "graph"])
def test_the_search_finds_the_competitors_within_epsilon(competitors, tiny, caplog):
    exact = support_pairs(competitors=competitors, beam=1e6)
    assert support_pairs(competitors=competitors) == exact
    assert "counts competitors" not in caplog.text
    assert len(support_pairs(competitors=competitors, beam=20.0)) < len(exact)
    assert "--beam 20 loses some; it needs 60" in caplog.text


def test_lattices_may_lack_competitors_and_it_says_so(tiny, cli):
    options = ["--criterion", "lme", "--start-from", "none", "--competitors", "lattice"]
    assert "the lattices lack" in cli("train", *options, *directories(), "out").err


@pytest.mark.parametrize("penalty", ["tau1", "tau2"])
def test_each_penalty_holds_the_means_back_at_its_default(penalty, tiny):
    def travel(**options):
        model = lme("out", start_from="none", stage=0, **options).model
        after, before = (read_model(path).gmms for path in (model, "out/0.mdl"))
        return np.linalg.norm((after.means - before.means) / np.sqrt(before.variances))

    other = {name: 0.0 for name in ("tau1", "tau2") if name != penalty}
    held, free = travel(passes=12, **other), travel(passes=12, tau1=0.0, tau2=0.0)
    assert held < 0.8 * free
