"""Make read speech more like a field recording, and count the words that an aligner then loses.

`make` joins a speaker's sentences in threes. After every eighth word, on average, it puts a drawn
out vowel or a stray word that the text lacks, with pauses. It then adds a distant voice, and noise
at 10 to 20 dB below the speech. `score` takes the folder that `align-audio` wrote.
"""

import argparse
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import lfilter

from kaldi_margin.formats.ctm import TimedLabels, read_ctm, write_ctm

RATE, FILLED, FAR = 16000, 1 / 8, 0.2
Sentence = tuple[np.ndarray, TimedLabels]


def filler(sentences: Sequence[Sentence], random: np.random.Generator) -> np.ndarray:
    samples, words = sentences[random.integers(len(sentences))]
    _, start, span = words[random.integers(len(words))]
    sound = samples[round(start * RATE) : round((start + max(span, 0.1)) * RATE)]
    if random.random() < 0.5:
        size = RATE // 20
        at = np.convolve(sound**2, np.ones(size), "valid").argmax()
        sound = 0.5 * np.pad(sound[at : at + size], (0, random.integers(4, 12) * size), "reflect")
    fade = np.minimum(np.arange(len(sound)), np.arange(len(sound))[::-1]).clip(max=160) / 160
    return np.pad(sound * fade, (random.uniform(-0.1, 0.4, 2).clip(0) * RATE).astype(int))


def turns(sentences: Sequence[Sentence], random: np.random.Generator) -> Iterator[Sentence]:
    for first in range(0, len(sentences), 3):
        parts, timed = list[np.ndarray](), []
        for samples, words in sentences[first : first + 3]:
            done = 0
            for word, start, span in words:
                timed.append((word, start + (sum(map(len, parts)) - done) / RATE, span))
                if random.random() < FILLED:
                    end = round((start + span) * RATE)
                    parts += samples[done:end], filler(sentences, random)
                    done = end
            parts += samples[done:], np.zeros(random.integers(RATE // 2))
        yield np.concatenate(parts), timed


def make(corpus: Path, ctm: Path, out: Path, minutes: float, seed: int) -> None:
    random, known, reference = np.random.default_rng(seed), read_ctm(ctm), {}
    every, seconds = sorted(corpus.glob("*/*.wav")), 0.0
    for speaker in sorted({file.parent for file in every}):
        files = [file for file in every if file.parent == speaker and file.stem in known]
        sentences = [(soundfile.read(f)[0], known[f.stem]) for f in random.permutation(files)]
        (out / "corpus" / speaker.name).mkdir(parents=True, exist_ok=True)
        for number, (speech, words) in enumerate(turns(sentences, random)):
            noise = lfilter([1], [1, -0.9], random.standard_normal(len(speech)))
            voice = np.resize(soundfile.read(random.choice(every))[0], len(speech))
            for added, decibels in ((noise, random.uniform(10, 20)), (voice, 25)):
                speech = speech + added * speech.std() / added.std() / 10 ** (decibels / 20)
            file = out / "corpus" / speaker.name / f"{speaker.name}-{number}.wav"
            soundfile.write(file, speech / max(np.abs(speech).max(), 1), RATE)
            file.with_suffix(".lab").write_text(" ".join(word for word, _, _ in words), "utf-8")
            reference[file.stem], seconds = words, seconds + len(speech) / RATE
        if seconds > 60 * minutes:
            break
    write_ctm(out / "words.ctm", reference)


def score(made: Path, aligned: Path) -> None:
    recordings = json.loads((aligned / "alignments.json").read_text("utf-8"))["recordings"]
    found, errors = {Path(name).name: own["words"] for name, own in recordings.items()}, []
    for key, words in read_ctm(made / "words.ctm").items():
        for word, start, span in words:
            same = [own for own in found.get(key, ()) if own["label"].casefold() == word.casefold()]
            pairs = [(abs(own["start"] - start), abs(own["end"] - start - span)) for own in same]
            errors.append(min(pairs, key=max, default=(np.inf, np.inf)))
    sizes = np.array(errors)
    dropped = len(sizes) - sum(map(len, found.values()))
    lost = 100 * np.mean(sizes.max(axis=1) > FAR)
    near = [100 * np.mean(sizes <= limit + 1e-5) for limit in (0.02, 0.05)]
    print(f"{len(sizes)} words: {lost:.1f}% are dropped ({dropped}) or have an end over 200 ms off")
    print("Boundaries within 20 ms: {:.1f}%; within 50 ms: {:.1f}%".format(*near))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for function, names in ((make, ("corpus", "ctm", "out")), (score, ("made", "aligned"))):
        (command := commands.add_parser(function.__name__)).set_defaults(function=function)
        for name in names:
            command.add_argument(name, type=Path)
        if function is make:
            command.add_argument("--minutes", type=float, default=np.inf)
            command.add_argument("--seed", type=int, default=0)
    options = vars(parser.parse_args())
    options.pop("function")(**options)


if __name__ == "__main__":
    main()
