"""`run` on recordings of many sentences, and on words that are said only once."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldi_margin as km
import tones
from kaldi_margin._util.text import read_transcripts

OPTIONS = {"lexicon": "letters", "totgauss": 40, "num_iters": 0, "nj": 1}


def record(stem, seed, sentences=16):
    """A reader who tires, and so pauses longer. Gives the words with their starts."""
    random, parts, timed, now = np.random.default_rng(seed), [], [], 0.0
    for number in range(sentences):
        words = tones.sentence(random, 6)
        samples, phones = tones.say(words, random, trail=0.3 if number < sentences / 2 else 2.0)
        firsts = np.cumsum([0, *map(len, words[:-1])])
        timed += [(word, now + phones[at][1]) for word, at in zip(words, firsts, strict=True)]
        parts.append(samples)
        now += len(samples) / tones.RATE
    tones.save(stem, np.concatenate(parts), [word for word, _ in timed])
    return timed


def test_long_recordings_are_divided_and_learnt(tmp_path, caplog):
    truth = {name: record(tmp_path / "in" / name, seed) for seed, name in enumerate("pqrst")}
    results = km.run(tmp_path / "exp", train=tmp_path / "in", **OPTIONS)
    assert results.rows[0].dev.errors == 0
    data = tmp_path / "exp/data"
    frames = [line.split()[1] for line in (data / "train/utt2num_frames").read_text().splitlines()]
    assert max(map(int, frames)) < 3000
    lines = (data / "train/text").read_text() + (data / "dev/text").read_text()
    kept = [word for line in sorted(lines.splitlines()) for word in line.split()[1:]]
    assert kept == [word for timed in truth.values() for word, _ in timed]
    aligned = km.align_audio(tmp_path / "exp", tmp_path / "in", tmp_path / "out").words
    for name, timed in truth.items():
        starts = [start for _, start, _ in aligned[name]]
        assert starts == pytest.approx([start for _, start in timed], abs=0.04)
    caplog.clear()
    with caplog.at_level("INFO"):
        assert km.run(tmp_path / "exp", train=tmp_path / "in", **OPTIONS) == results
    assert "is up to date" in caplog.text
    assert "Making" not in caplog.text


def test_no_phone_learns_pauses_that_are_as_loud_as_speech(tiny):
    random, spans, texts = np.random.default_rng(0), {}, read_transcripts("corpus/train/text")
    Path("in").mkdir()
    for speaker in ("f1", "f2", "m1"):
        keys, parts = random.choice([key for key in texts if key[:2] == speaker], 32), []
        for number, key in enumerate(keys):
            speech, start = soundfile.read(f"corpus/audio/{key}.flac")[0], sum(map(len, parts))
            spans.setdefault(speaker, []).extend([(start, start + len(speech))] * len(texts[key]))
            pause = random.uniform(0.1, 0.4) if number < 16 else random.uniform(1, 3)
            parts += [speech, random.normal(0, speech[-200:].std(), int(8000 * pause))]
        soundfile.write(f"in/{speaker}.wav", np.concatenate(parts), 8000)
        Path(f"in/{speaker}.lab").write_text(" ".join(w for key in keys for w in texts[key]))
    km.run("exp/long", train="in", dev="none", **OPTIONS | {"lexicon": "corpus/lexicon.txt"})
    aligned = km.align_audio("exp/long", "in", "out").words
    are_within = [
        first <= 8000 * (start + duration / 2) <= last
        for speaker, own in spans.items()
        for (_, start, duration), (first, last) in zip(aligned[speaker], own, strict=True)
    ]
    assert np.mean(are_within) > 0.95


def test_long_recordings_of_another_text_are_refused(tmp_path):
    random = np.random.default_rng(0)
    for seed, name in enumerate("pq"):
        words = [
            "".join(random.choice([*"fghijklmnopq"], 4)) for _ in record(tmp_path / name, seed)
        ]
        (tmp_path / f"{name}.lab").write_text(" ".join(words))
    with pytest.raises(km.InputError, match=r"[pq]\.lab: [pq]: only .* no model can be learnt"):
        km.run(tmp_path / "exp", train=tmp_path, **OPTIONS)


def test_a_list_of_words_that_are_each_said_once_has_a_dev_set_that_tells(tmp_path):
    random = np.random.default_rng(0)
    for letters in itertools.permutations(tones.PITCHES, 3):
        word = "".join(letters)
        tones.save(tmp_path / "in/s" / word, tones.say([word], random)[0], [word])
    dev = km.run(tmp_path / "exp", train=tmp_path / "in", **OPTIONS).rows[0].dev
    assert (dev.errors, dev.words) == (0, 5)
