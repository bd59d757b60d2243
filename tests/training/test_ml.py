"""Alignment and ML training."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import kaldi_margin as km
import twins
from helpers import directories
from kaldi_margin.search.strings import best_strings
from kaldi_margin.training.experiment import WordExperiment
from readers import read_alignments, read_ctm, read_lattice, read_model, read_table


@pytest.mark.parametrize("system", ["mono", "tri3"])
def test_alignments_and_lattices_are_kaldis(system, tiny):
    data, lang, theirs, denlats = directories(system)
    options = {"transform_dir": theirs if system == "tri3" else None}
    timed = km.align(data, lang, theirs, "ali", **options)
    ours, kaldis = (read_alignments(place) for place in ("ali", theirs))
    assert np.concatenate([ours[key] == kaldis[key] for key in kaldis]).mean() > 0.98
    words = read_ctm("ali/words.ctm")
    assert {key: [w[0] for w in row] for key, row in words.items()} == km.read_transcripts(
        f"{data}/text"
    )
    assert sum(phone[2] for phone in timed.phones["f1-0"]) == pytest.approx(len(ours["f1-0"]) / 100)

    km.make_denlats(data, lang, theirs, "denlats", nj=2, **options)
    for pair in zip(
        *(read_table(Path(place, "lat.1.gz"), read_lattice) for place in ("denlats", denlats)),
        strict=True,
    ):
        lists = [
            {
                x.words_on(a): x.scores(0.1)[a].sum()
                for a in best_strings(x.dag, x.words, x.scores(0.1), 3)
            }
            for _, x in pair
        ]
        best = max(lists[1].values())
        near = [
            {words: score for words, score in found.items() if score > best - 6} for found in lists
        ]
        assert near[0] == pytest.approx(near[1], abs=0.05)
    assert km.validate(data, lang, "ali", "denlats").ok


def test_ml_training_raises_the_likelihood_and_splits_mixtures(tiny):
    def likelihood(model):
        model = read_model(model)
        data = WordExperiment(*directories()).features
        alignments = read_alignments("out")
        return sum(
            twins.loglikes(model.gmms, data(key))[range(len(a)), model.transitions.pdf[a]].sum()
            for key, a in alignments.items()
        )

    values = [
        likelihood(km.train_ml("data/train", "data/lang", "out", totgauss=g, num_iters=n))
        for g, n in ((1, 1), (1, 8), (120, 8))
    ]
    assert all(a < b for a, b in itertools.pairwise(values))
    assert km.info("out/final.mdl")["gaussians"] > 90
    assert km.info("out/tree")["pdfs"] == 62
