"""Kneser-Ney models against a slow one from the formulas, and as ARPA files."""

import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import kaldi_margin as km
from kaldi_margin.lang.ngrams import estimate
from readers import read_arpa

TEXTS = st.lists(
    st.lists(st.sampled_from("abcde"), min_size=1, max_size=6), min_size=1, max_size=30
)
ZIPF = [[f"w{n}" for n in row] for row in np.random.default_rng(0).zipf(1.6, (400, 5)) % 90]


def slow_model(sentences, length):
    """P(word | history), by Chen and Goodman's recursion."""
    raw = Counter()
    for words in sentences:
        tokens = ("<s>", *words, "</s>")
        raw.update(
            tokens[i : i + n] for n in range(1, length + 1) for i in range(len(tokens) - n + 1)
        )
    before = Counter(gram[1:] for gram in raw if len(gram) > 1)
    counts = {g: c if len(g) == length or g[0] == "<s>" else before[g] for g, c in raw.items()}
    del counts[("<s>",)]
    discounts = {}
    for n in range(1, length + 1):
        t = Counter(count for gram, count in counts.items() if len(gram) == n)
        found = [0]
        if t[1] and t[2] and t[3]:
            found = [k - (k + 1) * t[1] / (t[1] + 2 * t[2]) * t[k + 1] / t[k] for k in (1, 2, 3)]
        discounts[n] = [0, *(found if min(found) > 0 else (0.5, 1, 1.5))]

    def probability(history, word):
        size = 1 + sum(len(gram) == 1 for gram in counts)
        lower = probability(history[1:], word) if history else 1 / size
        if not (own := {gram[-1]: c for gram, c in counts.items() if gram[:-1] == history}):
            return lower
        taken = {w: discounts[len(history) + 1][min(count, 3)] for w, count in own.items()}
        return (own.get(word, 0) - taken.get(word, 0) + sum(taken.values()) * lower) / sum(
            own.values()
        )

    return probability


def from_arpa(orders, history, word):
    if (ngram := (*history, word)) in (orders[len(history)] if len(history) < len(orders) else ()):
        return 10 ** orders[len(history)][ngram][0]
    own = orders[len(history) - 1] if len(history) <= len(orders) else {}
    return 10 ** own.get(history, (0, 0))[1] * from_arpa(orders, history[1:], word)


def events(words, length):
    tokens = ("<s>", *words, "</s>")
    return [(tokens[max(i - length + 1, 0) : i], tokens[i]) for i in range(1, len(tokens))]


@given(TEXTS, st.integers(1, 3))
@example(ZIPF, 3)
def test_the_file_and_the_perplexity_follow_the_formulas(tmp_path_factory, sentences, length):
    path, model = tmp_path_factory.mktemp("lm") / "lm.gz", estimate(sentences, length)
    model.write_arpa(path)
    orders, slow, dev = read_arpa(path), slow_model(sentences, length), sentences[0][::-1] * 2
    expected = [slow(*event) for event in events(dev, length)]
    assert [from_arpa(orders, *e) for e in events(dev, length)] == pytest.approx(expected, 1e-4)
    assert model.perplexity([dev]).value == pytest.approx(math.exp(-np.log(expected).mean()))


@pytest.mark.parametrize("size", [1, 150, 400, 10**6])
def test_a_pruned_model_fits_its_size_and_still_sums_to_one(size, tmp_path):
    whole = estimate(ZIPF, 3, unseen=["new"])
    model = whole.pruned(size)
    assert min(0.9 * size, whole.size) <= model.size <= max(size, len(whole.vocabulary))
    model.write_arpa(tmp_path / "lm")
    orders = read_arpa(tmp_path / "lm")
    for history, _ in (event for words in ZIPF[:5] for event in events(words, 3)):
        total = sum(from_arpa(orders, history, word) for word in model.vocabulary)
        assert total == pytest.approx(1, 1e-4)


def test_train_lm_reads_text_or_data_and_names_its_faults(tiny, cli):
    Path("text.txt").write_text("One, two!\n\n<s> one two three </s>\n")
    out = cli(
        "train-lm", "--order", 2, "--normalize-text", "true", "--dev", "text.txt", "text.txt", "lm"
    )
    assert "lm: 6 1-grams, 5 2-grams" in out.out
    of_data, of_its_text = (km.train_lm(f"corpus/train{name}", "lm") for name in ("", "/text"))
    assert of_data.ngrams == of_its_text.ngrams
    km.prepare_lang("corpus/lexicon.txt", "lang", grammar="lm")
    assert "would be overwritten" in cli.error("train-lm", "text.txt", "text.txt")
    Path("text.txt").write_text("\n")
    assert "text.txt: there are no words" in cli.error("train-lm", "text.txt", "lm")
