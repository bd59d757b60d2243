"""Long recordings, and transcripts with text too much or too little."""

import csv
import json
import re

import numpy as np
import pytest

import kaldi_margin as km
import tones
from kaldi_margin.alignment.excerpts import Excerpt, name_voices
from readers import Tier, read_tiers, write_tiers


def recording(sentences, seed):
    """The samples, and for each sentence its words with their starts."""
    random, parts, timed, now = np.random.default_rng(seed), [], [], 0.0
    for _ in range(sentences):
        samples, phones = tones.say(words := tones.sentence(random, 9), random)
        firsts = np.cumsum([0, *map(len, words[:-1])])
        timed.append([(word, now + phones[at][1]) for word, at in zip(words, firsts, strict=True)])
        parts.append(samples)
        now += len(samples) / tones.RATE
    return np.concatenate(parts), timed


def align(recognizer, home, samples, words, **options):
    tones.save(home / "in/talk", samples, words)
    return km.align_audio(recognizer, home / "in", home / "out", **options)


def assert_placed(found, expected):
    assert [word for word, _, _ in found] == [word for word, _ in expected]
    assert [at for _, at, _ in found] == pytest.approx([at for _, at in expected], abs=0.03)


@pytest.mark.parametrize("trust", [False, True])
def test_a_long_recording_is_aligned_as_its_sentences_would_be(recognizer, tmp_path, trust, caplog):
    samples, timed = recording(30, seed=0)
    expected = [pair for own in timed for pair in own]
    found = align(recognizer, tmp_path, samples, [w for w, _ in expected], trust_transcripts=trust)
    assert_placed(found.words["talk"], expected)
    assert found.notes == {"talk": []}
    assert [tier.name for tier in read_tiers(tmp_path / "out/talk.TextGrid")] == ["words", "phones"]
    assert "review.html" not in caplog.text


@pytest.mark.parametrize(("left_out", "added_before"), [(5, 12), (0, 20), (19, 0)])
def test_missing_and_extra_text_is_noted_and_drags_nothing(
    recognizer, tmp_path, left_out, added_before, caplog
):
    samples, timed = recording(20, seed=1)
    never, texts = ["dede", "adede", "dedede", "adad"] * 2, [[w for w, _ in own] for own in timed]
    texts[left_out] = []
    texts.insert(added_before, never)
    found = align(recognizer, tmp_path, samples, [word for own in texts for word in own])
    rest = [pair for at, own in enumerate(timed) if at != left_out for pair in own]
    assert_placed(found.words["talk"], rest)
    tier = read_tiers(tmp_path / "out/talk.TextGrid")[2]
    notes = {text: (start, end) for text, start, end in tier.intervals}
    assert tier.name == "notes"
    assert "; ".join(sorted(notes)) == f"not in the transcript; not said: {' '.join(never)}"
    start, end = notes["not in the transcript"]
    assert start == pytest.approx(timed[left_out][0][1], abs=0.05)
    assert timed[left_out][-1][1] < end < timed[left_out][-1][1] + 0.7
    assert "8 words of the transcripts were not found" in caplog.text


def test_a_chapter_that_was_not_read_is_passed_over(recognizer, tmp_path):
    samples, timed = recording(24, seed=2)
    texts = [[word for word, _ in own] for own in timed]
    texts.insert(8, ["dede", "adede", "adad"] * 200)
    found = align(recognizer, tmp_path, samples, [word for own in texts for word in own])
    expected = [pair for own in timed[10:] for pair in own]
    assert_placed(found.words["talk"][-len(expected) :], expected)


def test_a_rough_segment_may_hold_speech_of_its_neighbour(recognizer, tmp_path):
    samples, timed = recording(3, seed=3)
    tones.save(tmp_path / "in/talk", samples, [])
    (tmp_path / "in/talk.lab").unlink()
    segment = " ".join(word for word, _ in timed[1]), timed[0][5][1], timed[2][0][1] - 0.05
    write_tiers(tmp_path / "in/talk.TextGrid", [Tier("text", [segment])], len(samples) / tones.RATE)
    for trust, is_noted in ((False, True), (True, False)):
        km.align_audio(recognizer, tmp_path / "in", tmp_path / "out", trust_transcripts=trust)
        found = json.loads((tmp_path / "out/alignments.json").read_text())["recordings"]["talk"]
        assert bool(found["notes"]) == is_noted
        if is_noted:
            assert_placed([(x["label"], x["start"], 0) for x in found["words"]], timed[1])


def test_align_writes_the_same_kind_of_textgrid_with_any_model(recognizer, tmp_path):
    samples, timed = recording(12, seed=4)
    expected = [pair for own in timed[:4] + timed[5:] for pair in own]
    tones.save(tmp_path / "in/talk", samples, [word for word, _ in expected])
    inputs = tmp_path / "in", recognizer / "lang", recognizer / "final"
    km.align(*inputs, tmp_path / "ali", textgrids=tmp_path / "out")
    words, _, notes = read_tiers(tmp_path / "out/talk.TextGrid")
    assert_placed(words.intervals, expected)
    assert [text for text, _, _ in notes.intervals] == ["not in the transcript"]


def test_the_table_and_the_page_begin_with_the_worst_and_keep_text_as_text(recognizer, tmp_path):
    truth = tones.make_corpus(tmp_path / "in", 6, seed=5)
    tones.save(
        tmp_path / "in/s/=1+1<b>", *tones.say(["abc"], np.random.default_rng(0))[:1], ["dede"]
    )
    found = km.align_audio(recognizer, tmp_path / "in/s", tmp_path / "out")
    assert found.doubtful == ["=1+1<b>"]
    rows = list(csv.DictReader((tmp_path / "out/fit.csv").read_text("utf-8-sig").splitlines()))
    assert [row["problem"] for row in rows] == ["fits badly"] + [""] * len(truth)
    assert (rows[0]["recording"], rows[0]["worst_word"]) == ("'=1+1<b>", "dede")
    page = (tmp_path / "out/review.html").read_text()
    assert re.findall("<h2>(.*?) <span>", page)[0] == "=1+1&lt;b&gt;"
    fits = re.findall(r"</b>, fit ([0-9.]+)", page)
    assert (re.findall("<b>(.*?)</b>", page)[0], fits) == ("dede", sorted(fits))
    assert page.count("data:audio/wav;base64,UklGR") == page.count("data:image/png") == len(fits)


def test_voices_that_take_turns_are_told_apart():
    random, turns = np.random.default_rng(0), [0, 0, 1, 1, 1, 0, 2, 2, 1, 0, 2, 0]
    means = 1.5 * random.standard_normal((3, 13))
    frames = {f"p{at}": means[v] + random.standard_normal((1500, 13)) for at, v in enumerate(turns)}
    parts = km.DataSet(name="", speakers=dict.fromkeys(frames, "s"), features=frames.__getitem__)
    named = name_voices(parts, dict.fromkeys(frames, Excerpt("talk", range(0))))
    assert list(named.speakers.values()) == [f"p{turns.index(voice)}" for voice in turns]


@pytest.mark.parametrize("level", [0.0, 0.02])
def test_a_long_recording_in_which_nothing_is_said_has_only_a_note(recognizer, tmp_path, level):
    samples = level * np.random.default_rng(0).standard_normal(45 * tones.RATE)
    found = align(recognizer, tmp_path, samples, words := ["bad", "cede", "abc"] * 5)
    assert found.words == {"talk": []}
    assert f"not said: {' '.join(words)}" in [text for text, _, _ in found.notes["talk"]]
    assert found.doubtful == ["talk"]
    assert [len(tier.intervals) for tier in read_tiers(tmp_path / "out/talk.TextGrid")] == [0, 0, 1]


def test_digital_silence_between_sentences_is_a_pause(recognizer, tmp_path):
    (first, before), (second, after) = recording(6, seed=6), recording(6, seed=7)
    offset = len(first) / tones.RATE + 20
    expected = [x for own in before for x in own] + [
        (w, offset + t) for own in after for w, t in own
    ]
    samples = np.r_[first, np.zeros(20 * tones.RATE), second]
    found = align(recognizer, tmp_path, samples, [word for word, _ in expected])
    assert_placed(found.words["talk"], expected)
    assert found.notes == {"talk": []}
