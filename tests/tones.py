"""Recordings whose phones are chords, so that every boundary is known to the sample."""

from pathlib import Path

import numpy as np
import soundfile

from readers import read_tiers

RATE = 8000
PITCHES = {
    "a": (300, 1500),
    "b": (600, 2400),
    "c": (900, 3200),
    "d": (1200, 2000),
    "e": (450, 2800),
}
WORDS = ["abc", "bad", "cede", "dab", "ecad", "bec", "ace", "deb", "cab", "eda"]


def say(words, random, lead=0.1, trail=0.5):
    """The samples, and each phone with its start and end. Neighbours fade into each other."""
    phones, now = [], lead
    for word in words:
        for phone in word:
            phones.append((phone, now, now := now + random.uniform(0.07, 0.16)))
        now += 0.25 * (random.random() < 0.3 or word[-1] in "ac")
    times = np.arange(round((phones[-1][2] + trail) * RATE)) / RATE
    samples = 0.02 * random.standard_normal(len(times))
    for phone, start, end in phones:
        near = slice(max(round((start - 0.02) * RATE), 0), round((end + 0.02) * RATE))
        t = times[near]
        level = (np.minimum(t - start, end - t) / 0.03 + 0.5).clip(0, 1) ** 2
        samples[near] += 0.05 * level * sum(np.sin(2 * np.pi * f * t) for f in PITCHES[phone])
    return samples, phones


def sentence(random, size):
    """No phone follows itself, which would leave no boundary to find."""
    words = [random.choice(WORDS)]
    while len(words) < size:
        words += [word for word in [random.choice(WORDS)] if word[0] != words[-1][-1]]
    return [*map(str, words)]


def save(stem, samples, words):
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(f"{stem}.wav", samples, RATE)
    Path(f"{stem}.lab").write_text(" ".join(words))


def make_corpus(folder, count, seed):
    """Gives the phones of each recording, by its path in the folder."""
    random, truth = np.random.default_rng(seed), {}
    for number in range(count):
        words = sentence(random, 2)
        samples, truth[f"s/{number}"] = say(words, random)
        save(folder / "s" / str(number), samples, words)
    return truth


def errors(out, truth):
    """In milliseconds, for the start and end of every phone, [phones, 2]."""
    found = [x for name in truth for x in read_tiers(out / f"{name}.TextGrid")[1].intervals]
    expected = [x for phones in truth.values() for x in phones]
    assert [x[0] for x in found] == [x[0] for x in expected]
    return 1000 * np.subtract([x[1:] for x in found], [x[1:] for x in expected])
