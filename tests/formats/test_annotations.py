"""Files of Praat and ELAN, as praatio and pympi read and write them."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from praatio import textgrid

import kaldi_margin as km
from kaldi_margin.formats.annotations import read_annotations, write_annotations
from readers import Tier

pympi = pytest.importorskip("pympi")
OURS = [Tier("words", [("a<b>&", 0.25, 0.5)], "Anna")]
TEXTS = st.text('aé"<&ŋ1 ', min_size=1).filter(lambda text: text == text.strip())


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@given(st.lists(st.tuples(st.booleans(), st.lists(TEXTS, max_size=4)), max_size=4))
def test_a_textgrid_keeps_every_tier_in_its_order(kinds):
    grid = textgrid.Textgrid(0, 9)
    grid.addTier(textgrid.IntervalTier("words", [(1, 2, "theirs")], 0, 9))
    for number, (has_points, texts) in enumerate(kinds):
        texts = [text.replace('"', "'") for text in texts] if has_points else texts  # for praatio
        rows = [(at + 0.123456789, at + 0.9, text) for at, text in enumerate(texts)]
        kind = textgrid.PointTier if has_points else textgrid.IntervalTier
        grid.addTier(kind(f"z{-number}", [row[has_points:] for row in rows], 0, 9))
    grid.save("in.TextGrid", "short_textgrid", includeBlankSpaces=True)
    write_annotations(Path("out.TextGrid"), OURS, 9.0, None, Path("in.TextGrid"))
    *kept, added = textgrid.openTextgrid("out.TextGrid", includeEmptyIntervals=False).tiers
    assert kept == list(grid.tiers)
    assert (added.name, [*map(tuple, added.entries)]) == ("words (2)", [(0.25, 0.5, "a<b>&")])


def elan_file(text):
    file = pympi.Elan.Eaf()
    file.add_linked_file("file:///far/talk.wav", "./talk.wav", "audio/x-wav")
    file.add_linguistic_type("free", constraints="Symbolic_Association", timealignable=False)
    file.add_tier("tx@Anna", part="Anna")
    file.add_tier("ft@Anna", "free", parent="tx@Anna", part="Anna")
    file.add_annotation("tx@Anna", 100, 1500, text)
    file.add_ref_annotation("ft@Anna", "tx@Anna", 800, "a translation")
    Path("in.eaf").unlink(missing_ok=True)
    file.to_file("in.eaf")
    return pympi.Elan.Eaf("in.eaf")


@given(TEXTS)
def test_an_elan_file_keeps_its_tiers_participants_and_links(text):
    before = elan_file(text)
    write_annotations(Path("out/a.eaf"), OURS, 2.0, Path("talk.wav"), Path("in.eaf"))
    after = pympi.Elan.Eaf("out/a.eaf")
    assert list(after.tiers) == [*before.tiers, "words"]
    for name in before.tiers:
        assert after.get_parameters_for_tier(name) == before.get_parameters_for_tier(name)
        assert after.get_annotation_data_for_tier(name) == before.get_annotation_data_for_tier(name)
    assert after.get_annotation_data_for_tier("words") == [(250, 500, "a<b>&")]
    assert after.get_parameters_for_tier("words")["PARTICIPANT"] == "Anna"
    assert after.media_descriptors[0]["RELATIVE_MEDIA_URL"] == "../talk.wav"


def test_a_dependent_tier_has_its_parents_times_also_in_a_textgrid():
    elan_file("yes")
    write_annotations(Path("out.TextGrid"), OURS, 2.0, None, Path("in.eaf"))
    grid = textgrid.openTextgrid("out.TextGrid", includeEmptyIntervals=False)
    assert [*map(tuple, grid.getTier("ft@Anna").entries)] == [(0.1, 1.5, "a translation")]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("</ANNOTATION_DOCUMENT>", "", "not an ELAN file that can be read"),
        ("milliseconds", "PAL-frames", "its times are in PAL-frames"),
        ('ANNOTATION_REF="', 'ANNOTATION_REF="x', "the ELAN file is damaged"),
        ('TIME_VALUE="100"', 'TIME_VALUE="soon"', "the ELAN file is damaged"),
    ],
)
def test_a_damaged_elan_file_is_named(old, new, cause):
    elan_file("yes")
    text = (
        (path := Path("in.eaf"))
        .read_text()
        .replace("<HEADER>", '<HEADER TIME_UNITS="milliseconds">')
    )
    assert old in text
    path.write_text(text.replace(old, new))
    with pytest.raises(km.InputError, match=f"in.eaf.*{cause}"):
        read_annotations(path)
