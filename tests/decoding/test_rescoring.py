"""Rescored lattices, and confidences, against enumeration and a decode with the new model."""

from pathlib import Path

import numpy as np
import pytest

import kaldi_margin as km
from kaldi_margin.decoding.confidence import word_confidences
from kaldi_margin.formats.ctm import srt
from kaldi_margin.search.dag import END, START, Dag
from kaldi_margin.search.lattice import make_lattice
from readers import Symbols, read_arpa, read_lattice, read_table


def strings(lattice, node=START):
    """The graph cost of each word string."""
    if node == END:
        return {(): 0.0}
    return {
        (*[lattice.words[arc]] * bool(lattice.words[arc]), *rest): cost + lattice.graph_costs[arc]
        for arc in np.flatnonzero(lattice.dag.sources == node)
        for rest, cost in strings(lattice, lattice.dag.targets[arc]).items()
    }


def arpa_cost(orders, words):
    def log10(history, word):
        if (*history, word) in orders[len(history)]:
            return orders[len(history)][(*history, word)][0]
        return orders[len(history) - 1].get(history, (0, 0))[1] + log10(history[1:], word)

    tokens = ("<s>", *words, "</s>")
    return -np.log(10) * sum(
        log10(tokens[max(i + 1 - len(orders), 0) : i], tokens[i]) for i in range(1, len(tokens))
    )


def decoded(order):
    arpa = km.train_lm("corpus/train", f"{order}.arpa", order=order).path
    km.mkgraph(km.prepare_lang("corpus/lexicon.txt", "lang", grammar=arpa), "exp/mono", "graph")
    return km.decode("graph", "data/test", "out", model="exp/mono/final.mdl", lattice_beam=12)


def test_each_string_trades_its_old_cost_for_the_new(tiny):
    decoded(2)
    km.rescore("out", km.train_lm("corpus/test", "new.arpa", order=4).path, "new")
    old, new, words = read_arpa("2.arpa"), read_arpa("new.arpa"), Symbols("lang/words.txt")
    before, after = (dict(read_table(Path(x, "lat.1.gz"), read_lattice)) for x in ("out", "new"))
    assert sum(len(strings(lattice)) for lattice in before.values()) > 2 * len(before)
    for key, lattice in before.items():
        expected = {
            string: cost - arpa_cost(old, spelled) + arpa_cost(new, spelled)
            for string, cost in strings(lattice).items()
            if (spelled := [w if (w,) in new[0] else "<unk>" for w in words.spell(string)])
            and "<unk>" not in spelled
        }
        found = strings(after[key])
        assert {string: found[string] for string in expected} == pytest.approx(expected, abs=0.01)


def test_the_same_model_changes_nothing_and_faults_are_named(tiny, cli):
    first = decoded(1)  # With more, a graph may back off where the model itself would not.
    again = km.rescore("out", "1.arpa", "again")
    assert (again.hypotheses, again.sweep) == (first.hypotheses, first.sweep)
    assert "--lang" in cli.error("rescore", "again", "1.arpa", "third")
    km.train_lm("corpus/train", "lower.arpa", normalize_text=True)
    assert "same letter case" in cli.error("rescore", "out", "lower.arpa", "third")
    km.mkgraph("data/lang", "exp/mono", "graph")
    assert "has changed since" in cli.error("rescore", "out", "1.arpa", "third")


def test_a_confidence_is_the_share_of_the_paths_with_that_word():
    # Word 1 or 2, and then word 1 early, late or not at all.
    sources, targets = np.int32([0, 0, 2, 2, 4, 2, 3]), np.int32([2, 2, 3, 4, 3, 3, 1])
    words, lengths = np.int32([1, 2, 1, 0, 1, 0, 0]), [80, 80, 20, 5, 15, 20, 0]
    costs = -np.log(np.float32([0.7, 0.3, 0.5, 0.3, 1, 0.2, 1]))
    offsets = np.int32(np.cumsum([0, *lengths]))
    tids = np.ones(offsets[-1], np.int32)
    paths = make_lattice(Dag(sources, targets, 5), words, costs, 0 * costs, offsets, tids)
    assert word_confidences(paths, paths.best_arcs(0.1), 0.1) == [0.7, 0.8]


def test_subtitles_end_at_pauses_and_hold_no_tags():
    words = [("<unk>", 3599.5, 0.6), *(("x" * 20, 3601 + at / 4, 0.25) for at in range(5))]
    long = f"{'x' * 20} {'x' * 20}"
    assert srt(words) == (
        "1\n00:59:59,500 --> 01:00:00,100\n\u2039unk\u203a\n\n"
        f"2\n01:00:01,000 --> 01:00:02,000\n{long}\n{long}\n\n"
        f"3\n01:00:02,000 --> 01:00:02,250\n{'x' * 20}\n\n"
    )
