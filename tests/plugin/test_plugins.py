"""Third-party plugins, whole and broken, and the helper that checks them."""

import json
import math
import shutil
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import DEV, ROOT, directories
from kaldi_margin.plugin.registry import registry
from kaldi_margin.testing import check_criterion, check_optimizer
from kaldi_margin.training.method import choose_method

HEADER = """
from dataclasses import dataclass
import kaldi_margin as km
@km.hookimpl
def kaldi_margin_criteria():
    return [Mine]
@dataclass(frozen=True)
class Mine(km.Criterion):
    name = "mine"
    def objective(self, space):
        return space.margin().clip(high=0)
"""


@pytest.fixture
def install(tiny, monkeypatch):
    """Lays a module and its entry point out as pip does."""
    site = tiny / "site"
    site.mkdir()

    def add(name, source):
        (site / f"{name}.py").write_text(source)
        (info := site / f"{name}-1.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[kaldi_margin]\n{name} = {name}\n")
        monkeypatch.syspath_prepend(site)
        monkeypatch.delitem(sys.modules, name, raising=False)
        registry.cache_clear()

    yield add
    shutil.rmtree(site)
    registry.cache_clear()


def test_the_example_shows_and_trains(install, cli):
    example = ROOT / "plugins/example"
    points = tomllib.loads((example / "pyproject.toml").read_text())["project"]["entry-points"]
    (module,) = points["kaldi_margin"].values()
    install(module, (example / f"{module}.py").read_text())
    assert "squared-hinge" in cli("plugins").out
    assert "--target X" in cli("train", "--help-all").out
    cli(
        "train",
        "--criterion",
        "squared-hinge",
        "--target",
        8,
        "--num-iters",
        1,
        *directories(),
        "out",
    )
    assert json.loads(Path("out/run.json").read_text())["options"]["target"] == 8
    assert Path("out/final.mdl").read_bytes() != Path("out/0.mdl").read_bytes()


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        ("import missing_package", "cannot be imported: ModuleNotFoundError"),
        ("raise SystemExit(1)", "cannot be imported"),
        (HEADER.replace('"mine"', '"mmi"'), "the name 'mmi' is taken by kaldi-margin"),
        (HEADER + "    optimizer: str = ''", "its option --optimizer is one of the host's"),
        (HEADER + "    tau: float = 1.0", "its option --tau clashes with ebw's"),
        (HEADER + "    sizes: list = ()", "option 'sizes' needs a default and a type"),
        (
            HEADER.replace("kaldi_margin_criteria", "kaldi_margin_criterions"),
            "cannot be registered",
        ),
        (HEADER.replace("def objective", "def other"), "not a complete subclass"),
    ],
    ids=range(8),
)
def test_a_broken_plugin_is_named_and_harms_no_other(source, problem, install, cli):
    install("broken", source)
    listing = json.loads(cli("plugins", "--json").out)
    (message,) = listing["problems"]
    assert message.startswith("plugin broken: ")
    assert problem in message
    assert listing["criteria"]["mmi"]["package"] == "kaldi-margin"
    cli("train", "--criterion", "mmi", "--num-iters", 1, *directories(), "out")
    assert "plugin broken" in cli.error("train", "--criterion", "mine", *directories(), "out")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("space.margin() * float('nan')", "criterion mine returned NaN for utterance f"),
        ("space.reference().apply(0, float('inf'))", "criterion mine returned a gradient with NaN"),
        ("1.0", "criterion mine returned a float"),
        ("1 / 0", "failed: ZeroDivisionError"),
    ],
)
def test_a_criterion_that_misbehaves_is_named(body, message, install, cli):
    install("faulty", HEADER.replace("space.margin().clip(high=0)", body))
    assert message in cli.error("train", "--criterion", "mine", *directories(), "out")
    assert not Path("out/final.mdl").exists()
    table = cli(
        "compare",
        "--method",
        "mine",
        "--method",
        "mmi",
        *DEV,
        "--num-iters",
        1,
        *directories(),
        "both",
    ).out
    assert "mine failed: criterion mine" in table
    assert Path("both/mmi/final.mdl").exists()


@pytest.mark.parametrize("name", ["dropout", "seeds", "beam"])
def test_an_option_may_have_the_name_of_a_setting_or_of_another_commands_flag(name, install, cli):
    source = HEADER.replace('    name = "mine"\n', f'    name = "mine"\n    {name}: int = 1\n')
    install("older", source)
    cli("train", "--criterion", "mine", f"--{name}", 7, "--num-iters", 1, *directories(), "out")
    assert json.loads(Path("out/run.json").read_text())["options"][name] == 7
    assert cli("compare", "--help-all").out.count(f"  --{name} ") == 1


def test_hooks_for_data_sources_and_observers(install, cli):
    source = """
import kaldi_margin as km
@km.hookimpl
def kaldi_margin_open_data(source):
    return km.open_data("data/train") if source == "mine:" else None
@km.hookimpl
def kaldi_margin_iteration_done(exp, metrics):
    (exp / f"seen.{metrics['iteration']}").touch()
    raise ValueError("oops")
"""
    install("watcher", source)
    outcome = cli("train", "--num-iters", 1, "mine:", *directories()[1:], "out")
    assert "plugin watcher: kaldi_margin_iteration_done failed: ValueError: oops" in outcome.err
    assert Path("out/seen.1").exists()
    assert Path("out/final.mdl").exists()


WRAPPER = """
@km.hookimpl(wrapper=True, specname="kaldi_margin_criteria")
def kaldi_margin_filter():
    offered = [criterion for part in (yield) for criterion in part]
    assert {"mmi", "mine"} <= {criterion.name for criterion in offered}
    return [[criterion for criterion in offered if criterion.name != "mce"]]
"""


def test_a_wrapper_sees_and_changes_the_list_of_criteria(install):
    before = km.plugins()["criteria"].keys()
    install("censor", HEADER + WRAPPER)
    listing = km.plugins()
    assert listing["criteria"].keys() == before - {"mce"} | {"mine"}
    assert listing["criteria"]["mine"]["package"] == "censor"
    assert listing["criteria"]["mmi"]["package"] == "kaldi-margin"


def test_a_broken_wrapper_takes_no_criterion_with_it(install):
    before = km.plugins()["criteria"]
    install("censor", HEADER + WRAPPER.replace("return [[", "return 1 / 0, [["))
    assert km.plugins()["criteria"] == before
    assert "plugin censor: cannot be registered" in km.plugins()["problems"][0]


def test_tryfirst_orders_observers_and_a_broken_one_stops_no_other(install):
    source = """
import kaldi_margin as km
@km.hookimpl(tryfirst={})
def kaldi_margin_iteration_done(metrics):
    metrics["order"].append(__name__)
    raise ValueError
"""
    install("early", source.format(True))
    install("late", source.format(False))  # Without tryfirst, pluggy calls the latest first.
    registry().iteration_done(exp=None, metrics={"order": (order := [])}, model=None)
    assert order == ["early", "late"]


@dataclass(frozen=True)
class Wrong(km.Criterion):
    name = "wrong"
    slope: float = 2.0

    def objective(self, space):
        return space.margin().apply(space.margin().value, self.slope)


@pytest.mark.parametrize(("slope", "fault"), [(1.01, "gradient says"), (0.0, "zero on every")])
def test_the_helper_catches_a_wrong_gradient(slope, fault):
    with pytest.raises(AssertionError, match=fault):
        check_criterion(Wrong(slope))
    check_criterion(Wrong(1.0))


def optimizer(change):
    @dataclass(frozen=True)
    class Faulty(km.Optimizer):
        name = "faulty"

        def step(self, problem, model):
            point = problem.coordinates.encode(model)
            return change(
                problem, problem.coordinates.decode(point + problem.gradient(point)[1]), model
            )

    return Faulty()


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (
            lambda p, new, old: new.replace(variances=-new.variances),
            "variance that is not positive",
        ),
        (lambda p, new, old: new.replace(means=new.means * math.nan), "NaN"),
        (lambda p, new, old: new.replace(weights=2 * new.weights), "do not sum to 1"),
        (
            lambda p, new, old: new.replace(means=new.means + 1e-6),
            "zero statistics changed the means",
        ),
        (lambda p, new, old: old, "it should rise"),
        (lambda p, new, old: p.state.update(model=new) or new, "cannot go into a checkpoint"),
        (lambda p, new, old: old.means.fill(0) or new, "model that it was given"),
    ],
)
def test_the_helper_catches_a_broken_optimizer(change, fault):
    check_optimizer(optimizer(lambda p, new, old: new))
    with pytest.raises(AssertionError, match=fault):
        check_optimizer(optimizer(change))


def test_training_names_an_optimizer_that_returns_nan(tiny):
    faulty = optimizer(lambda p, new, old: new.replace(means=new.means * math.nan))
    with pytest.raises(
        km.PluginError, match="optimizer faulty returned a model with a mean that is NaN"
    ):
        km.train(*directories(), "out", optimizer=faulty)
    assert not Path("out/1.mdl").exists()


def test_a_criterion_adapts_its_defaults_and_the_user_overrules_it():
    @dataclass(frozen=True)
    class Adaptive(Wrong):
        @classmethod
        def defaults_for(cls, facts):
            return {"acwt": 0.5, "batch_size": 3} if facts.isolated_words else {}

    def chosen(isolated, **options):
        method = choose_method(Adaptive(), None, options, facts=km.Facts(isolated_words=isolated))
        return method.settings.acwt, method.optimizer.batch_size

    assert (chosen(False), chosen(True), chosen(True, acwt=0.2)) == ((0.1, 40), (0.5, 3), (0.2, 3))
