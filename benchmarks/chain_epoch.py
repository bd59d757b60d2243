"""An epoch of `adapt` beside Kaldi's nnet3-chain-train, on the same network and the same frames.

MODEL is a Vosk model with i-vectors, and DATA some ten minutes of speech. Kaldi's programs must be
on the PATH. Both get one thread, which is all that nnet3-chain-train has. Kaldi's examples are made
and merged beforehand, and its denominator is a trigram of the same phones.
"""

import argparse
import dataclasses
import json
import os
import re
import subprocess
import time
from pathlib import Path

import kaldiio
import numpy as np

import kaldi_margin as km
from kaldi_margin.formats.tree import write_tree
from kaldi_margin.lang.chain_language import ChainLanguage
from kaldi_margin.lang.chain_words import ChainWords
from kaldi_margin.models.chain_directory import ChainDirectory
from kaldi_margin.training.chain_examples import ChainExamples


def ours(model: Path, data: km.DataSet) -> float:
    """All of the data is for training, and a few of its utterances also stand in for dev."""
    dev = dataclasses.replace(data, speakers=dict(list(data.speakers.items())[:3]))
    km.adapt(model, "ours", train=data, dev=dev, num_iters=2, nj=1, stage=0)
    return json.loads(Path("ours/metrics.jsonl").read_text().splitlines()[1])["seconds"]


def write_examples(directory: ChainDirectory, data: km.DataSet) -> int:
    """Ours, in Kaldi's files. Returns the number of frames."""
    words = ChainWords(language := ChainLanguage(directory), Path("ours"))
    data = words.tokenized(data)
    examples = ChainExamples(words, [data], Path("lang"), None)
    cache, model = examples.cache(data, Path("ours/cache"), 1.0)[0], directory.model
    write_tree("tree", language.tree)
    frames, ivectors, lines = {}, {}, []
    for example in map(cache.load, range(len(cache.keys))):
        own, key = example.features.reshape(-1, model.dim), example.key
        frames[key], ivectors[key] = np.hsplit(own, [model.dim - model.ivector_dim])
        starts = directory.transitions.phone_starts(example.alignment)
        lengths = model.subsampling * np.diff(starts, append=len(example.alignment))
        phones = zip(directory.transitions.phones_of(example.alignment), lengths, strict=True)
        lines.append(f"{key} {' ; '.join(f'{phone} {length}' for phone, length in phones)}\n")
    kaldiio.save_ark("feats.ark", frames)
    kaldiio.save_ark("ivectors.ark", ivectors)
    Path("phones.txt").write_text("".join(lines))
    return sum(map(len, frames.values()))


def kaldi(directory: ChainDirectory, chunks: str, minibatch: int) -> float:
    model, facts = directory.model_file, directory.describe()
    context = "--left-context={} --right-context={}".format(
        facts["left_context"] + 1, facts["right_context"] + 1
    )
    size = f"--frame-subsampling-factor={directory.model.subsampling}"
    for command in (
        f"copy-transition-model {model} transitions.mdl",
        f"nnet3-am-copy --raw=true --learning-rate=1e-5 {model} 0.raw",
        "sed -E 's/ [0-9]+( ;|$)//g' phones.txt | "
        "chain-est-phone-lm --ngram-order=3 --no-prune-ngram-order=3 ark:- phones.fst",
        "chain-make-den-fst tree transitions.mdl phones.fst den.fst normalization.fst",
        f"chain-get-supervision {size} tree transitions.mdl ark:phones.txt ark:- | "
        f"nnet3-chain-get-egs {size} {context} --num-frames={chunks} --online-ivector-period=1 "
        "--online-ivectors=ark:ivectors.ark normalization.fst ark:feats.ark ark:- ark:- | "
        f"nnet3-chain-merge-egs --minibatch-size=1:{minibatch} ark:- ark:egs",
        "nnet3-chain-train --use-gpu=no 0.raw den.fst ark:egs 1.raw",
    ):
        started = time.perf_counter()
        subprocess.run(f"({command}) 2>> log", shell=True, check=True)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "data", "work"):
        parser.add_argument(name, type=lambda path: Path(path).resolve())
    parser.add_argument("--chunks", default="150,110,100", help="Kaldi's lengths, in frames")
    parser.add_argument("--minibatch", type=int, default=64, help="Kaldi's, in chunks")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    os.chdir(options.work)
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    data = (directory := ChainDirectory(options.model)).open_data(options.data)
    print(f"Ours {ours(options.model, data):.1f} s", flush=True)
    rows = write_examples(directory, data) // directory.model.subsampling
    seconds = kaldi(directory, options.chunks, options.minibatch)
    # It leaves out the utterances that are shorter than a chunk.
    theirs = float(re.findall(r"'output' is \S+ over (\S+) frames", Path("log").read_text())[-1])
    print(f"nnet3-chain-train {seconds:.1f} s, for {theirs:.0f} of our {rows} output frames")


if __name__ == "__main__":
    main()
