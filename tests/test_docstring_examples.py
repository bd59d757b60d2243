"""The examples in the public docstrings. Each stands alone, but they share a copy of egs/tiny, so
that a run which several need is made once."""

import doctest
import shutil

import pytest

from helpers import TINY
from public import entries

EXAMPLES = {
    each.thing.__qualname__: text
    for entry in entries()
    for each in (entry, *entry.members())
    if (text := each.text("examples"))
}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    place = tmp_path_factory.mktemp("examples") / "tiny"
    return shutil.copytree(TINY, place, ignore=shutil.ignore_patterns("work"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, home, monkeypatch):
    if "lhotse" in EXAMPLES[name]:
        pytest.importorskip("lhotse")
    monkeypatch.chdir(home)
    test = doctest.DocTestParser().get_doctest(EXAMPLES[name], {"__name__": __name__}, name, "", 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append).failed, "".join(report)


def test_only_the_demo_is_skipped():
    """test_docs.py runs it."""
    assert [name for name, text in EXAMPLES.items() if "+SKIP" in text] == ["demo"]
