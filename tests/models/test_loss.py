"""SequenceLoss, against enumeration and finite differences."""

import math
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import kaldi_margin as km
import twins
from helpers import BUILT_IN_CRITERIA, TINY
from kaldi_margin.formats.graph import write_graph
from kaldi_margin.formats.model import write_transitions
from kaldi_margin.testing.toy import ACWT, SILENCE, Toy
from kaldi_margin.torch import SequenceLoss

TOY = Toy()
WORDS = ["<eps>", "A", "B", "C"]
TEXTS, LENGTHS = ["A B", "C", "B"], [6, 5, 3]
CRITERIA = [name for name, kind in BUILT_IN_CRITERIA.items() if not kind.needs_gmms]


@pytest.fixture(scope="module")
def make_loss(tmp_path_factory):
    home = tmp_path_factory.mktemp("toy")
    (home / "phones").mkdir()
    (home / "phones/silence.csl").write_text(f"{SILENCE}\n")
    (home / "words.txt").write_text("".join(f"{word} {n}\n" for n, word in enumerate(WORDS)))
    write_transitions(home / "final.mdl", TOY.transitions)
    write_graph(home / "dengraph/HCLG.fst", TOY.graph)
    return lambda *more, **options: SequenceLoss(home, home, home, *more, acwt=ACWT, **options)


def random_scores(seed=0, shape=(3, 6, TOY.model.num_pdfs)):
    generator = torch.Generator().manual_seed(seed)
    return (3 * torch.randn(shape, dtype=torch.float64, generator=generator)).requires_grad_()


def enumerated(criterion, table, text, boost):
    """The objective of one utterance, from every path of the graph."""
    walks, tables = twins.graph_walks(TOY.graph, len(table)), TOY.transitions
    scores = np.array([twins.walk_score(walk, table, tables.pdf, ACWT) for walk in walks])
    is_right = np.array([walk.words == tuple(map(WORDS.index, text.split())) for walk in walks])
    tids = np.array([walk.tids for walk in walks])
    best, phones = np.where(is_right, scores, -np.inf).argmax(), tables.phone[tids]
    errors, is_speech = phones != phones[best], phones != SILENCE
    if criterion == "mmi":
        return logsumexp(scores[is_right]) - logsumexp(scores + boost * (errors & is_speech).sum(1))
    if criterion == "large-margin":
        rivals = logsumexp((scores + boost * errors.sum(1))[~is_right])
        return min(logsumexp(scores[is_right]) - rivals, 0)
    if criterion == "smbr":
        matches = tables.pdf[tids] == tables.pdf[tids[best]]
        return np.exp(scores - logsumexp(scores)) @ matches.sum(1)
    return min(scores[best] - scores[~is_right].max(), 0)


@pytest.mark.parametrize("criterion", ["mmi", "large-margin", "smbr", "perceptron"])
@pytest.mark.parametrize("seed", range(3))
def test_the_loss_is_that_of_enumeration(criterion, seed, make_loss):
    options = {"boost": 0.4} if criterion in ("mmi", "large-margin") else {}
    scores = random_scores(seed)
    found = make_loss(criterion, "none", **options)(scores, LENGTHS, TEXTS)
    tables = (own[:length].detach().numpy() for own, length in zip(scores, LENGTHS, strict=True))
    expected = [-enumerated(criterion, *pair, 0.4) for pair in zip(tables, TEXTS, strict=True)]
    assert any(expected)
    assert found.tolist() == pytest.approx(expected, abs=1e-5)


class OnlyRight(km.Criterion):
    name = "only-right"

    def objective(self, space):
        return space.reference_sum()


class TwoRivals(km.Criterion):
    name = "two-rivals"

    def support(self, space):
        return space.competitors(2)

    def objective(self, space):
        return space.margin().sigmoid()


@pytest.mark.parametrize("criterion", [*CRITERIA, TwoRivals()], ids=str)
def test_gradcheck(criterion, make_loss):
    loss, scores = make_loss(criterion, "sum", nj=1, ml_weight=0.0), random_scores(4)
    loss(scores, LENGTHS, TEXTS).backward()
    assert scores.grad.any()
    assert torch.autograd.gradcheck(lambda x: loss(x, LENGTHS, TEXTS), scores, atol=1e-5)


def test_gradcheck_of_each_utterance_with_subsampling_and_the_ml_objective(make_loss):
    loss = make_loss("mmi", "none", subsampling=2, ml_weight=0.5, nj=1)
    scores = random_scores(shape=(2, 3, loss.num_pdfs))
    assert torch.autograd.gradcheck(lambda x: loss(x, [3, 2], TEXTS[:2]), scores, atol=1e-5)
    repeated = make_loss("mmi", "none", ml_weight=0.5)(
        scores.repeat_interleave(2, 1), [6, 4], TEXTS[:2]
    )
    torch.testing.assert_close(loss(scores, [3, 2], TEXTS[:2]), repeated)


def test_the_gradient_in_a_real_graph_under_its_beams():
    loss = SequenceLoss(TINY / "data/lang", TINY / "exp/tri3_ali", TINY / "exp/tri3_denlats", nj=1)
    scores = random_scores(shape=(1, 30, loss.num_pdfs))
    assert torch.autograd.gradcheck(lambda x: loss(x, [30], ["TWO ONE"]), scores, fast_mode=True)


def test_the_mean_counts_only_the_utterances_that_have_a_loss(make_loss):
    scores, loss = random_scores(), make_loss()
    expected = loss(scores[::2], LENGTHS[::2], TEXTS[::2])
    assert expected > 0
    torch.testing.assert_close(loss(scores, LENGTHS, ["A B", "", "B"]), expected)


def test_a_word_that_the_graph_lacks_is_spelled_and_costs_as_a_rare_one(tiny):
    """Beside the loss in a graph that has it, with which it differs only by the word's cost."""
    text = Path("data/train/text")
    text.write_text(text.read_text().replace("SIX", "TWO"))
    km.make_denlats("data/train", "data/lang", "exp/mono_ali", "less", lattices=False)
    scores, texts = random_scores(shape=(1, 70, 62)), ["ONE SIX TWO"]
    found = []
    for denlats in ("less", "exp/mono_denlats"):
        loss = SequenceLoss("data/lang", "exp/mono_ali", denlats, OnlyRight())
        value = loss(scores, [70], texts)
        found.append((value.item(), *torch.autograd.grad(value, scores)))
    assert found[0][0] == pytest.approx(found[1][0], abs=2)
    torch.testing.assert_close(found[0][1], found[1][1], atol=1e-4, rtol=0)


def test_transcripts_may_be_as_they_were_typed():
    loss = SequenceLoss(TINY / "data/lang", TINY / "exp/mono_ali", TINY / "exp/mono_denlats")
    scores = random_scores(shape=(1, 40, loss.num_pdfs))
    assert loss(scores, [40], ["One, two."]) == loss(scores, [40], ["ONE TWO"]) > 0


def test_a_narrow_beam_does_not_hide_a_loss():
    places = TINY / "data/lang", TINY / "exp/tri3_ali", TINY / "exp/tri3_denlats"
    narrow, wide = (
        SequenceLoss(*places, reduction="none", acwt=1.0, subsampling=4, beam=b) for b in (2, 1e4)
    )
    scores = 3 * random_scores(shape=(60, 12, wide.num_pdfs))
    batch = scores, [12] * 60, ["TWO ONE"] * 60
    assert (is_large := wide(*batch) > 50).sum() > 30
    assert narrow(*batch)[is_large].all()


def test_memory_grows_with_the_length_and_not_its_square():
    loss = SequenceLoss(TINY / "data/lang", TINY / "exp/mono_ali", TINY / "exp/mono_denlats", nj=1)

    def peak(seconds):
        scores = random_scores(shape=(1, 100 * seconds, loss.num_pdfs)) / 3
        tracemalloc.start()
        assert loss(scores, [100 * seconds], ["ONE TWO " * seconds]) > 0
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(30)  # The search reserves room once, most of which it never touches.
    assert peak(30) < 4.5 * peak(10)


def test_reductions(make_loss):
    each, total, mean = (
        make_loss(reduction=r)(random_scores(), LENGTHS, TEXTS) for r in ("none", "sum", "mean")
    )
    torch.testing.assert_close((total, mean), (each.sum(), each.mean()))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32], ids=str)
def test_any_float_type(dtype, make_loss):
    scores = random_scores().detach().to(dtype).requires_grad_()
    exact = scores.detach().double().requires_grad_()
    found, expected = (make_loss()(x, torch.tensor(LENGTHS), TEXTS) for x in (scores, exact))
    (found + expected).backward()
    assert found.dtype == scores.grad.dtype == dtype
    torch.testing.assert_close(found.double(), expected, rtol=1e-2, atol=1e-2)
    torch.testing.assert_close(scores.grad.double(), exact.grad, rtol=1e-2, atol=1e-3)


def test_padding_and_the_layout_in_memory_do_not_matter(make_loss):
    scores, loss = random_scores(), make_loss()
    padded = scores.detach().transpose(0, 1).clone(memory_format=torch.contiguous_format)
    padded[3:, 2] = math.nan
    found = loss(padded.requires_grad_().transpose(0, 1), LENGTHS, TEXTS)
    (found + (expected := loss(scores, LENGTHS, TEXTS))).backward()
    torch.testing.assert_close((found, padded.grad.transpose(0, 1)), (expected, scores.grad))


@pytest.mark.parametrize(
    ("text", "length", "reason"),
    [("A B C", 3, "no path"), ("A", 0, "no path"), (" ", 5, "an empty"), ("Z", 5, "an unknown")],
)
def test_an_utterance_that_cannot_be_aligned_is_counted(text, length, reason, make_loss):
    scores, loss = random_scores(), make_loss(reduction="none")
    found = loss(scores, [6, length, 3], ["A B", text, "B"])
    found.sum().backward()
    assert (found[1], scores.grad[1].any(), scores.grad[0].any()) == (0, False, True)
    ((said, count),) = loss.skipped.items()
    assert (said.startswith(reason), count) == (True, 1)


def test_nan_spreads_as_in_torch_and_minus_infinity_rules_a_pdf_out(make_loss):
    scores = random_scores().detach()
    scores[0, 1, 1], scores[1, :, -1] = math.nan, -math.inf
    found = make_loss(reduction="none")(scores.requires_grad_(), LENGTHS, TEXTS)
    found.sum().backward()
    assert found.isfinite().tolist() == scores.grad.isfinite().flatten(1).all(1).tolist()
    assert found.isfinite().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(3, 6, 2), LENGTHS, TEXTS), r"shape \[utterances, rows, 8\], not"),
        ((random_scores(), [6, 7, 3], TEXTS), "whole numbers from 0 to 6"),
        ((random_scores(), [1.0, 0.8, 0.5], TEXTS), "whole numbers from 0 to 6"),
        ((random_scores(), LENGTHS, "ABC"), "texts must be 3 strings"),
    ],
)
def test_arguments_that_disagree_are_named(arguments, message, make_loss):
    with pytest.raises(km.InputError, match=message):
        make_loss()(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "md"}, "defined on that model's Gaussians"),
        ({"learning_rate": 0.1}, "learning_rate is not an option of SequenceLoss"),
        ({"reduction": "batchmean"}, "must be one of mean, sum, none"),
    ],
)
def test_what_a_loss_cannot_be_is_refused(options, message, make_loss):
    with pytest.raises(km.InputError, match=message):
        make_loss(**options)
