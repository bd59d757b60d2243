"""SequenceLoss without lattices: against enumeration, finite differences, and its path for GPUs."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import kaldi_margin as km
import kaldi_margin.torch
from helpers import TINY
from kaldi_margin.formats.lang import Lang
from kaldi_margin.lang.denominator import ChainTree
from kaldi_margin.torch import SequenceLoss

LANG = TINY / "data/lang"
TEXTS, LENGTHS = ["TWO EIGHT", "six.", "NINE TEN"], [9, 7, 12]


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(TINY)
        patch.setattr("kaldi_margin.training.ml.tree_building.MIN_GAIN", 10.0)
        home = tmp_path_factory.mktemp("tree")
        return km.make_chain_tree("data/train", LANG, "exp/mono_ali", home, leaves=60)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    return lambda: monkeypatch.setattr(kaldi_margin.torch, "_IN_TORCH", ("cpu",))


def random_scores(loss, shape=(3, 12), seed=0):
    generator = torch.Generator().manual_seed(seed)
    size = *shape, loss.num_pdfs
    return (2 * torch.randn(size, dtype=torch.float64, generator=generator)).requires_grad_()


def evaluated(loss, scores, lengths=LENGTHS, texts=TEXTS):
    values = loss(scores, lengths, texts)
    return values.detach(), *torch.autograd.grad(values.sum(), scores)


class BestPath(km.Criterion):
    name = "best-path"

    def objective(self, space):
        return space.reference()


class OfAStranger(km.Criterion):
    name = "of-a-stranger"

    def objective(self, space):
        gains = np.random.default_rng(0).uniform(size=(space.num_frames, 60))
        own, best = space.pdf_gain(gains), space.reference()
        sums = space.expected(own, 0.3 * space.frame_errors("pdf")) - space.log_sum(own)
        return sums + space.acoustics(best, np.arange(space.num_frames) < 3) - space.log_sum()


@pytest.mark.parametrize("seed", range(2))
def test_the_loss_is_that_of_enumeration(seed, tree):
    """Over every string of up to three phones, at every timing."""
    chain, frames = ChainTree(tree, Lang(LANG)), 3
    mmi, best = (SequenceLoss(LANG, tree, criterion=c, acwt=1.0) for c in ("mmi", BestPath()))
    scores, paths = random_scores(mmi, (1, frames), seed), {}
    for count in range(1, frames + 1):
        for string in itertools.product(chain.transitions.topology.entry_of, repeat=count):
            cost, paths[string] = chain.trigram.cost(np.array(string)), []
            for starts in itertools.combinations(range(1, frames), count - 1):
                places = np.searchsorted(starts, range(frames), "right")
                pdfs = [
                    chain.tree.pdf((0, *string)[at : at + 2], int(t not in (0, *starts)))
                    for t, at in enumerate(places)
                ]
                paths[string].append(scores.detach().numpy()[0, range(frames), pdfs].sum() - cost)
    (two,), (pause,) = (
        chain.lang.pronunciations[chain.lang.word_id("TWO")],
        chain.lang.optional_silence,
    )
    right = np.concatenate([paths[own] for own in (two, (pause, *two), (*two, pause))])
    expected = logsumexp(np.concatenate([*paths.values()])) - logsumexp(right)
    assert mmi(scores, [frames], ["TWO"]).item() == pytest.approx(expected, abs=1e-5)
    assert best(scores, [frames], ["TWO"]).item() == pytest.approx(-right.max(), abs=1e-5)


def test_gradcheck(tree):
    loss = SequenceLoss(LANG, tree, None, "mmi", "none", nj=1, ml_weight=0.3)
    check = {"fast_mode": True, "atol": 1e-6}
    assert torch.autograd.gradcheck(lambda x: loss(x, LENGTHS, TEXTS), random_scores(loss), **check)


@pytest.mark.parametrize(
    "criterion", ["large-margin", "mmi", "smbr", "mpfe", OfAStranger()], ids=str
)
def test_torch_alone_gives_the_same_as_the_kernels(criterion, tree, as_on_a_gpu):
    loss = SequenceLoss(LANG, tree, None, criterion, "none", ml_weight=0.1, acwt=0.7)
    scores = random_scores(loss, (7, 12)).detach()
    scores[1, 7:], scores[2, :, 5], scores[6, 2, 3] = math.nan, -math.inf, math.nan
    batch = scores.requires_grad_(), [*LENGTHS, 2, 5, 0, 9], [*TEXTS, "SEVEN", "", "ONE", "ONE"]
    expected, skipped = evaluated(loss, *batch), loss.skipped.copy()
    assert expected[1][:3].flatten(1).any(1).all()
    assert (skipped.total(), expected[0].isnan().tolist()) == (3, [False] * 6 + [True])
    as_on_a_gpu()
    torch.testing.assert_close(evaluated(loss, *batch), expected, atol=1e-5, rtol=0, equal_nan=True)
    assert loss.skipped == skipped + skipped


@pytest.mark.parametrize("criterion", ["large-margin", "smbr"])
def test_on_a_gpu_only_a_number_for_each_utterance_leaves_it(
    criterion, tree, as_on_a_gpu, monkeypatch
):
    loss, sizes, tolist = SequenceLoss(LANG, tree, None, criterion), [], torch.Tensor.tolist
    as_on_a_gpu()
    for name in ("cpu", "numpy", "__array__"):
        monkeypatch.setattr(torch.Tensor, name, lambda *_: pytest.fail("a copy to the host"))
    monkeypatch.setattr(torch.Tensor, "tolist", lambda x: sizes.append(x.numel()) or tolist(x))
    assert evaluated(loss, random_scores(loss))[1].any()
    assert set(sizes) == {len(TEXTS)}


def test_a_new_word_gets_the_phones_that_its_letters_have_elsewhere(tree, tmp_path):
    lexicon = (TINY / "corpus/lexicon.txt").read_text()
    phones = dict(line.split(maxsplit=1) for line in lexicon.splitlines())
    first, *rest = phones["FIVE"].split()[0], *phones["SIX"].split()[1:]
    (tmp_path / "lexicon").write_text(f"{lexicon}FIX {first} {' '.join(rest)}\n")
    losses = [
        SequenceLoss(lang, tree)
        for lang in (LANG, km.prepare_lang(tmp_path / "lexicon", tmp_path / "lang"))
    ]
    guessed, known = (loss(random_scores(loss, (1, 9)), [9], ["FIX TWO"]) for loss in losses)
    assert guessed == known > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "mce"}, "it needs word strings"),
        ({"subsampling": 3}, "subsampling needs denlats"),
        ({"beam": 10}, "--beam is not an option"),
        ({"ali": TINY / "exp/mono_ali"}, "mono_ali has no chain tree"),
    ],
)
def test_what_needs_a_graph_of_words_is_refused(options, message, tree):
    with pytest.raises(km.InputError, match=message):
        SequenceLoss(LANG, **{"ali": tree} | options)


def test_a_pruned_trigram_weighs_a_transcript_as_it_does_among_the_competitors(tree, monkeypatch):
    """Where nothing else has a chance, the transcript's sum is the whole."""
    monkeypatch.setattr("kaldi_margin.lang.denominator._TRIGRAMS", 10)
    chain, loss = ChainTree(tree, Lang(LANG)), SequenceLoss(LANG, tree, criterion="mmi")
    for text in ("SEVEN ZERO", "EIGHT FOUR FIVE"):
        phones = [
            p for w in text.split() for p in chain.lang.pronunciations[chain.lang.word_id(w)][0]
        ]
        scores = torch.full((1, len(phones), loss.num_pdfs), -60.0, dtype=torch.float64)
        for frame, pair in enumerate(itertools.pairwise([0, *phones])):
            scores[0, frame, chain.tree.pdf(pair, 0)] = 0
        assert loss(scores, [len(phones)], [text]).item() == pytest.approx(0, abs=1e-5)
