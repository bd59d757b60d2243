"""Which tiers are speech, on which channel, and what becomes of the others."""

import json

import numpy as np
import pytest
import soundfile

import kaldi_margin as km
import tones
from readers import Tier, read_tiers, write_tiers

pympi = pytest.importorskip("pympi")
WORDS = ["bad", "cede", "abc"]


def starts(out, speaker=None):
    words = json.loads((out / "alignments.json").read_text())["recordings"]["talk"]["words"]
    return [word["start"] for word in words if speaker in (None, word["speaker"])]


def said(tmp_path):
    samples, phones = tones.say(WORDS, np.random.default_rng(0))
    (tmp_path / "in").mkdir()
    soundfile.write(tmp_path / "in/talk.wav", samples, tones.RATE)
    return len(samples) / tones.RATE, [phones[at][1] for at in (0, 3, 7)]


def test_tiers_that_cover_the_same_time_must_be_named(recognizer, tmp_path, cli):
    end, truth = said(tmp_path)
    texts = {"ft@Anna": "it is so", "tx@Anna": " ".join(WORDS)}
    tiers = [Tier(name, [(text, 0, end)]) for name, text in texts.items()]
    write_tiers(tmp_path / "in/talk.TextGrid", tiers, end)
    command = "align-audio", recognizer, tmp_path / "in", tmp_path / "out"
    assert "with --tiers; it has 'ft@Anna', 'tx@Anna'" in cli.error(*command)
    assert "has no tier named tx; it has 'ft@Anna'" in cli.error(*command, "--tiers", "tx")
    cli(*command, "--tiers", "tx@*")
    assert starts(tmp_path / "out") == pytest.approx(truth, abs=0.02)
    names = [tier.name for tier in read_tiers(tmp_path / "out/talk.TextGrid")]
    assert names == [*texts, "words", "phones"]


def test_an_elan_transcript_gives_an_elan_file_with_its_participant(recognizer, tmp_path):
    (end, truth), file = said(tmp_path), pympi.Elan.Eaf()
    file.add_tier("speech", part="Anna")
    file.add_annotation("speech", 0, int(1000 * end), " ".join(WORDS))
    file.to_file(tmp_path / "in/talk.eaf")
    km.align_audio(recognizer, tmp_path / "in", tmp_path / "out")
    found = pympi.Elan.Eaf(tmp_path / "out/talk.eaf")
    assert found.get_parameters_for_tier("words")["PARTICIPANT"] == "Anna"
    words = found.get_annotation_data_for_tier("words")
    assert [start / 1000 for start, _, _ in words] == pytest.approx(truth, abs=0.02)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_each_speaker_is_aligned_on_their_own_channel(recognizer, tmp_path, order):
    random, texts = np.random.default_rng(1), [WORDS * 2, ["dab", "ecad", "bec"] * 2]
    (first, before), (second, after) = tones.say(texts[0], random), tones.say(texts[1], random, 1.5)
    both = np.column_stack(
        [0.3 * np.resize(np.r_[first, *[first[-2000:]] * 20], len(second)), second]
    )
    (tmp_path / "in").mkdir()
    soundfile.write(tmp_path / "in/talk.wav", both[:, order], tones.RATE)
    spans = (0, before[-1][2] + 0.2), (1.4, end := len(second) / tones.RATE)
    tiers = [Tier(n, [(" ".join(t), *s)]) for n, t, s in zip("AB", texts, spans, strict=True)]
    write_tiers(tmp_path / "in/talk.TextGrid", tiers, end)
    km.align_audio(recognizer, tmp_path / "in", tmp_path / "out", tiers="A,B")
    for speaker, phones in (("A", before), ("B", after)):
        truth = [phones[at][1] for at in (0, 3, 7, 10, 13, 17)]
        assert starts(tmp_path / "out", speaker) == pytest.approx(truth, abs=0.03)


@pytest.mark.parametrize(("format", "name"), [("textgrid", "talk.TextGrid"), ("eaf", "talk.eaf")])
def test_a_draft_can_be_aligned_and_is_kept_once_corrected(recognizer, tmp_path, cli, format, name):
    _, truth = said(tmp_path)
    command = "transcribe", "--format", format, recognizer, tmp_path / "in/talk.wav"
    cli(*command)
    found = km.align_audio(recognizer, tmp_path / "in", tmp_path / "out").words
    assert [word for own in found.values() for word, _, _ in own] == WORDS
    assert starts(tmp_path / "out") == pytest.approx(truth, abs=0.02)
    (draft := tmp_path / "in" / name).write_text(
        corrected := draft.read_text().replace("bad", "dab")
    )
    assert name in cli.error(*command)
    assert draft.read_text() == corrected
