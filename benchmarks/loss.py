"""Train a small network by SequenceLoss in either way, and time it beside torch's ctc_loss.

EXP is a directory that `run` has finished with a dev set. All has one thread. The times are those
of the last epoch, forward and backward, for the same batches. CTC gets letters and trains nothing.
"""

import argparse
import random
import time
from collections import Counter
from pathlib import Path

import kaldiio
import torch
from torch import nn

import kaldi_margin as km
from kaldi_margin.torch import SequenceLoss


def network(dim: int, pdfs: int) -> nn.Module:
    layers = [nn.Conv1d(dim, 192, 9, stride=3, padding=4), nn.ReLU()]
    for gap in (1, 2, 3):
        layers += nn.Conv1d(192, 192, 3, dilation=gap, padding=gap), nn.BatchNorm1d(192), nn.ReLU()
    return nn.Sequential(*layers, nn.Conv1d(192, pdfs, 1))


def inputs(data: km.DataSet) -> dict[str, torch.Tensor]:
    frames = {key: torch.tensor(data.features(key)) for key in data.speakers}
    return {key: (x - x.mean(0)) / (x.std(0) + 1e-3) for key, x in frames.items()}


def score(model: nn.Module, utterances: list[torch.Tensor]) -> torch.Tensor:
    padded = nn.utils.rnn.pad_sequence(utterances, batch_first=True)
    return model(padded.transpose(1, 2)).transpose(1, 2).log_softmax(-1)


def ctc(rows: list[int], texts: list[str]) -> None:
    scores = torch.randn(max(rows), len(rows), 32, requires_grad=True)
    letters = torch.tensor([1 + ord(letter) % 31 for letter in "".join(texts)])
    nn.functional.ctc_loss(scores.log_softmax(-1), letters, rows, [*map(len, texts)]).backward()


def train(loss: SequenceLoss, data: km.DataSet, epochs: int) -> tuple[nn.Module, Counter]:
    """With the milliseconds of each part, for a batch."""
    features = inputs(data)
    keys = sorted(features, key=lambda key: len(features[key]))
    batches = [keys[at : at + 16] for at in range(0, len(keys), 16)]
    model = network(features[keys[0]].shape[1], loss.num_pdfs)
    adam = torch.optim.Adam(model.parameters())
    rates = torch.optim.lr_scheduler.OneCycleLR(adam, 0.003, epochs * len(batches))

    def timed(name, work, *arguments):
        started, result = time.process_time(), work(*arguments)
        times[name] += 1000 * (time.process_time() - started) / len(batches)
        return result

    for epoch in range(epochs):
        times = Counter()
        for batch in random.Random(epoch).sample(batches, len(batches)):
            rows = [(len(features[key]) + 2) // 3 for key in batch]
            texts = [" ".join(data.transcripts[key]) for key in batch]
            scores = timed("network", score, model, [features[key] for key in batch])
            value = timed("loss", loss, scores, rows, texts)
            timed("network", scores.backward, *timed("loss", torch.autograd.grad, value, scores))
            timed("ctc_loss", ctc, rows, texts)
            adam.step(), adam.zero_grad(), rates.step()
    return model.eval(), times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("exp", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("way", choices=("lattice-free", "words"))
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--ml-weight", type=float, default=0.0)
    exp, work, way, epochs, ml_weight = vars(parser.parse_args()).values()
    torch.set_num_threads(1), torch.manual_seed(0)
    lang, ali, options = exp / "lang", exp / "ali", {"ml_weight": ml_weight, "nj": 1}
    if way == "words":
        loss = SequenceLoss(lang, ali, exp / "denlats", subsampling=3, **options)
    else:
        ali = km.make_chain_tree(exp / "data/train", lang, ali, work / "tree", word_places=False)
        loss = SequenceLoss(lang, ali, **options)
    model, times = train(loss, km.open_data(exp / "data/train"), epochs)
    print(", ".join(f"{name} {value:.0f} ms" for name, value in times.items()), flush=True)
    graph, scores = km.mkgraph(lang, ali, work / "graph"), f"ark:{work / 'scores.ark'}"
    with torch.no_grad(), kaldiio.WriteHelper(scores) as write:
        for key, frames in inputs(km.open_data(exp / "data/dev")).items():
            (rows,) = score(model, [frames])
            write(
                key,
                (rows.repeat_interleave(3, 0)[: len(frames)] if way == "words" else rows).numpy(),
            )
    search = {
        "loglikes": scores,
        "model": ali / "final.mdl",
        "beam": 13,
        "lattice_beam": 4,
        "nj": 1,
    }
    print(km.decode(graph, exp / "data/dev", work / "decode", lattices=False, **search))


if __name__ == "__main__":
    main()
