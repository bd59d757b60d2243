"""An epoch of cross-entropy beside its bare matrix products, and beside Kaldi's nnet3-train.

LIBRI is the recipe directory that docs/results/accuracy.md describes. Kaldi's programs must be on
the PATH. All three get one thread, which is all that nnet3-train has, and the same share of the
utterances.
"""

import argparse
import dataclasses
import os
import subprocess
import time
from pathlib import Path

import kaldiio
import numpy as np
import torch

import kaldi_margin as km
from kaldi_margin.alignment.experiment import Alignments
from kaldi_margin.models.directory import ModelDirectory

WIDTH, DILATIONS, SUBSAMPLING = 256, (1, 1, 2, 2, 3, 3), 3
ROWS = 830  # of a shard
CHUNK = 300  # frames in one of Kaldi's examples


def ours(libri: Path, data: km.DataSet) -> float:
    """The second epoch, since the first also imports parts of torch."""
    options = {"width": WIDTH, "batch_seconds": 100, "num_epochs": 2, "nj": 1, "stage": 0}
    training = km.train_nnet(data, libri / "data/lang", libri / "exp/tri3_ali", "ours", **options)
    return training.history[-1]["seconds"]


def products(frames: int, dim: int, pdfs: int) -> float:
    """Forward, and the two products of the backward pass, for each layer."""
    torch.set_num_threads(1)
    shapes = [
        ((SUBSAMPLING + 2) * dim, WIDTH),
        *[(3 * WIDTH, WIDTH)] * len(DILATIONS),
        (WIDTH, pdfs),
    ]
    layers = [(torch.randn(ROWS, i), torch.randn(o, i), torch.randn(ROWS, o)) for i, o in shapes]
    started = time.perf_counter()
    for _ in range(round(frames / SUBSAMPLING / ROWS)):
        for number, (inputs, weights, slopes) in enumerate(layers):
            _ = inputs @ weights.T, slopes.T @ inputs, slopes @ weights if number else None
    return time.perf_counter() - started


def nnet3_config(dim: int, pdfs: int) -> str:
    """The same matrices and residual sums. Kaldi's normalization stands in for LayerNorm."""
    window = ", ".join(f"Offset(input, {offset})" for offset in range(-1, SUBSAMPLING + 1))
    lines = [f"input-node name=input dim={dim}"]

    def add(name: str, kind: str, source: str) -> None:
        lines.append(f"component name={name} type={kind}")
        lines.append(f"component-node name={name} component={name} input={source}")

    # Without natural gradient, Kaldi is at its fastest.
    affine = "AffineComponent input-dim={} output-dim={} learning-rate=1e-5".format
    add("first", affine((SUBSAMPLING + 2) * dim, WIDTH), f"Append({window})")
    add("sum0", f"RectifiedLinearComponent dim={WIDTH}", "first")
    for n, dilation in enumerate(DILATIONS):
        reach = SUBSAMPLING * dilation
        add(f"norm{n}", f"NormalizeComponent dim={WIDTH}", f"sum{n}")
        window = f"Offset(norm{n}, -{reach}), norm{n}, Offset(norm{n}, {reach})"
        add(f"affine{n}", affine(3 * WIDTH, WIDTH), f"Append({window})")
        add(f"relu{n}", f"RectifiedLinearComponent dim={WIDTH}", f"affine{n}")
        add(f"sum{n + 1}", f"NoOpComponent dim={WIDTH}", f"Sum(sum{n}, relu{n})")
    add("norm", f"NormalizeComponent dim={WIDTH}", f"sum{len(DILATIONS)}")
    add("last", affine(WIDTH, pdfs), "norm")
    add("softmax", f"LogSoftmaxComponent dim={pdfs}", "last")
    return "\n".join([*lines, "output-node name=output input=softmax", ""])


def kaldi(ali: ModelDirectory, data: km.DataSet) -> float:
    """On examples that are made and merged beforehand, in long chunks so that little is context."""
    features, alignments = ali.features(data, ali.path), Alignments(ali.path, ali.transitions)
    pdfs, context = ali.transitions.num_pdfs, SUBSAMPLING * (sum(DILATIONS) + 1)
    # If nnet3-get-egs cuts the chunks itself, some rows get garbage weights and the loss is NaN.
    frames = np.concatenate([features(key) for key in data.speakers])
    labels = ali.transitions.pdf[np.concatenate([alignments.by_key[key] for key in data.speakers])]
    starts = range(0, len(frames) - CHUNK + 1, CHUNK)
    kaldiio.save_ark("feats.ark", {f"c{at}": frames[at : at + CHUNK] for at in starts})
    with open("post.txt", "w") as file:
        for at in starts:
            own = labels[at : at + CHUNK : SUBSAMPLING]
            print(f"c{at}", *(f"[ {pdf} 1 ]" for pdf in own), file=file)
    Path("config").write_text(nnet3_config(features.dim, pdfs))
    chunks = f"--num-frames={CHUNK} --frame-subsampling-factor={SUBSAMPLING} --num-pdfs={pdfs}"
    for command in (
        "nnet3-init config 0.raw",
        f"nnet3-get-egs {chunks} --left-context={context} --right-context={context} ark:feats.ark "
        "ark:post.txt ark:- | nnet3-merge-egs --minibatch-size=32 ark:- ark:egs",
        "nnet3-train --use-gpu=no 0.raw ark:egs 1.raw",
    ):
        started = time.perf_counter()
        subprocess.run(f"({command}) 2>> log", shell=True, check=True)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libri", type=lambda path: Path(path).resolve())
    parser.add_argument("work", type=Path)
    parser.add_argument("--every", type=int, default=5, help="take one utterance in so many")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    os.chdir(options.work)
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    data, ali = (
        km.open_data(options.libri / "data/train"),
        ModelDirectory(options.libri / "exp/tri3_ali"),
    )
    data = dataclasses.replace(data, speakers=dict(list(data.speakers.items())[:: options.every]))
    frames = sum(len(data.features(key)) for key in data.speakers)
    sizes = frames, ali.acoustic_model.dim, ali.transitions.num_pdfs
    print(f"{frames} frames. Ours {ours(options.libri, data):.1f} s", flush=True)
    print(f"Products {products(*sizes):.1f} s; nnet3-train {kaldi(ali, data):.1f} s")


if __name__ == "__main__":
    main()
