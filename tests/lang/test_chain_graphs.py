"""What is read off a chain model's graphs, and the graphs that are written for it."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kaldi_margin as km
from chains import OF_KALDI, VOSK, laid_out
from helpers import TINY
from kaldi_margin.formats.graph import parse_header
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.lookahead import write_lookahead
from kaldi_margin.formats.ngram_fst import EDGE, parse_ngram_fst, write_ngram_fst
from kaldi_margin.formats.stream import open_stream
from kaldi_margin.formats.tree import read_tree
from kaldi_margin.lang import mixing
from kaldi_margin.lang.chain_language import ChainLanguage
from kaldi_margin.lang.compiler import Compiler
from kaldi_margin.lang.fst import read_arrays, read_fst
from kaldi_margin.lang.lexicon_graph import lexicon_graph
from kaldi_margin.lang.ngrams import estimate, join_sentences
from kaldi_margin.lang.recovered_lexicon import PackedLexicon, recover_lexicon, recover_with_costs
from kaldi_margin.lang.recovered_tree import recover_tree
from kaldi_margin.models.chain_directory import ChainDirectory
from kaldi_margin.search.transitions import Topology
from kaldi_margin.search.tree import PDF_CLASS, Split, Table, Tree

TRANSITIONS, TREE = ChainDirectory(VOSK).transitions, read_tree(OF_KALDI / "tree")
texts = st.lists(
    st.lists(st.sampled_from("abcde"), min_size=1, max_size=6), min_size=1, max_size=12
)


def entries(lexicon, names):
    return {(names[word], lexicon.spelling(at)) for at, word in enumerate(lexicon.words)}


def windows_of(lang, tree):
    """Those of every sentence of two words, with or without a pause."""
    ways = [own for word, ways in lang.pronunciations.items() if word != lang.oov for own in ways]
    for first, second in itertools.product(ways, repeat=2):
        padded = [0, *first, *second, 0]
        yield from (
            padded[at:][: tree.width] for at in range(len(padded) - 2) if first + second != (1, 1)
        )


@pytest.mark.parametrize("has_marks", [True, False])
@pytest.mark.parametrize("layout", ["ngram", "const", "hclg", "flat"])
def test_the_lexicon_and_the_tree_come_out_of_a_graph(layout, has_marks, tmp_path):
    model, lang = laid_out(layout, tmp_path), Lang(tmp_path / "lang")
    if not has_marks:
        next(model.rglob("word_boundary.int")).unlink()
    language = ChainLanguage(ChainDirectory(model))
    right = {
        (lang.words.names[w], own) for w, ways in lang.pronunciations.items() for own in ways if w
    }
    assert {e for e in entries(language.lexicon, language.words) if e[0] != "<UNK>"} == {
        e for e in right if e[0] != "<UNK>"
    }
    assert language.tree[:2] == (2, 1)
    for window, kind in itertools.product(windows_of(lang, TREE), (0, 1)):
        assert language.tree.pdf(window, kind) == TREE.pdf(window, kind)


def test_triphones_come_out_of_a_graph():
    lang, random = Lang(TINY / "data/lang"), np.random.default_rng(0)
    phones, leaves = range(1, km.info(TINY / "exp/tri3")["phones"] + 1), itertools.count()

    def questions(sides):
        if not sides:
            return Table(PDF_CLASS, [next(leaves), next(leaves)])
        some = frozenset(random.choice(phones, len(phones) // 2).tolist())
        return Split(sides[0], some, [questions(sides[1:]), questions(sides[1:])])

    tree = Tree(3, 1, Table(1, [None, *(questions([0, 2]) for _ in phones)]))
    topology = Topology(TRANSITIONS.topology.entries, dict.fromkeys(phones, 0))
    transitions = tree.transition_model(topology)
    graph = Compiler(lang, tree, transitions).decoding_graph(read_fst(lang.path / "G.fst"), 1.0)
    fst = (
        graph.start,
        graph.final_costs,
        graph.sources,
        graph.targets,
        graph.tids,
        graph.words,
        graph.costs,
    )
    found = recover_tree(fst, transitions)
    assert found[:2] == (3, 1)
    for window, kind in itertools.product(windows_of(lang, tree), (0, 1)):
        assert found.pdf(window, kind) == tree.pdf(window, kind)


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_the_costs_of_pronunciations_and_pauses_come_out_too(is_rebuilt, tmp_path):
    (tmp_path / "lexiconp_silprob.txt").write_text(
        "A 1.0 0.2 1 1 x y\nA 0.5 0.6 4 0.5 x z\nB 1.0 0.1 1 1 y\n"
    )
    (tmp_path / "silprob.txt").write_text("<s> 0.9\n</s>_s 2.0\n</s>_n 0.25\n")
    lang = Lang(km.prepare_lang(tmp_path, tmp_path / "lang"))
    found = recover_lexicon(read_arrays(lang.path / "L.fst"), 1, None)
    if is_rebuilt:
        *ends, tids, words, costs = lexicon_graph(found, 1, TREE, TRANSITIONS)
        phones = (TRANSITIONS.phone * ~TRANSITIONS.is_self_loop)[tids]
        columns = *ends[2:], phones, words, costs - TRANSITIONS.costs(1.0)[tids]
        order = ends[2].argsort(kind="stable")
        found = recover_lexicon((*ends[:2], *(own[order] for own in columns)), 1, None)
    at = [
        [*map(found.spelling, range(len(found.words)))].index(tuple(map(lang.phones.ids.get, own)))
        for own in ("xy", "xz", "y")
    ]
    assert_allclose(np.exp(-found.costs[at]), [0.8, 0.1, 0.9], rtol=1e-5)
    assert_allclose(np.exp(-found.pause_costs[at]), [0.25, 1.5, 1 / 9], rtol=1e-5)
    assert_allclose(np.exp(-found.resuming_costs[at]), [1, 8, 1], rtol=1e-5)
    assert_allclose(np.exp(-np.array(found[6:])), [9, 8], rtol=1e-5)


def test_the_costs_are_those_after_a_word_even_if_the_start_has_them_the_wrong_way_round(tmp_path):
    (tmp_path / "lexiconp_silprob.txt").write_text(
        "A 1.0 0.2 1 1 x y\nB 1.0 0.6 4 0.5 x z\nC 1.0 0.1 1 1 y\n"
    )
    (tmp_path / "silprob.txt").write_text("<s> 0.9\n</s>_s 2.0\n</s>_n 0.25\n")
    lang = Lang(km.prepare_lang(tmp_path, tmp_path / "lang", position_dependent_phones=True))
    start, _, sources, targets, *_ = fst = read_arrays(lang.path / "L.fst")
    fst = *fst[:3], (targets := targets.copy()), *fst[4:]
    targets[sources == start] = targets[sources == start][::-1]
    ends = np.array([lang.phones.names[n][-2:] in ("_E", "_S") for n in sorted(lang.phones.names)])
    found = recover_with_costs(fst, 1, ends)
    at = [found.words.tolist().index(lang.words.ids[word]) for word in "ABC"]
    expected = [0.8, 0.2, 0.9], [0.25, 1.5, 1 / 9], [1, 8, 1]
    assert_allclose(np.exp(-np.array(found[3:6])[:, at]), expected, rtol=1e-5)
    assert_allclose(np.exp(-np.array(found[6:])), [9, 8], rtol=1e-5)


@given(
    st.sets(
        st.tuples(
            st.integers(1, 6),
            st.lists(st.sampled_from([11, 15, 19]), min_size=1, max_size=4).map(tuple),
        ),
        min_size=1,
    )
)
def test_a_lexicons_graph_has_its_entries_and_knows_which_words_can_come(tmp_path_factory, rows):
    lexicon = PackedLexicon.of(*zip(*rows, strict=True))
    path = tmp_path_factory.getbasetemp() / "HCLr.fst"
    labels = write_lookahead(path, lexicon_graph(lexicon, 1, TREE, TRANSITIONS), 7)
    _, finals, sources, targets, tids, words, _ = fst = read_arrays(path)
    phones = (TRANSITIONS.phone * ~TRANSITIONS.is_self_loop)[tids]
    assert entries(recover_lexicon((*fst[:4], phones, *fst[5:]), 1, None), labels.argsort()) == rows
    can_come = np.zeros((len(finals), 8), bool)
    can_come[sources[words > 0], words[words > 0]], can_come[:, 7] = True, np.isfinite(finals)
    for _ in finals:
        np.logical_or.at(can_come, sources[words == 0], can_come[targets[words == 0]])
    numbers = iter(
        np.frombuffer(
            path.read_bytes()[78 + 2 + 65 + 20 * len(finals) + 16 * len(tids) + 17 :], "<i4"
        ).tolist()
    )
    for row in can_come:
        count, _ = next(numbers), next(numbers)
        listed = [label for _ in range(count) for label in range(next(numbers), next(numbers))]
        assert (listed, next(numbers)) == (np.flatnonzero(row).tolist(), row.sum())


def test_ngrams_are_written_as_openfst_writes_them(tmp_path):
    with open_stream(VOSK / "graph/Gr.fst") as stream:
        header, start = parse_header(stream), stream.position
        write_ngram_fst(tmp_path / "Gr.fst", parse_ngram_fst(stream), header.symbols)
    assert (tmp_path / "Gr.fst").read_bytes().endswith((VOSK / "graph/Gr.fst").read_bytes()[start:])


def as_fst(text, order):
    model = estimate(text, order)
    labels = np.array([-1, EDGE, EDGE, *("-abcde".index(word) for word in model.vocabulary[3:])])
    return model, mixing.from_ngrams(model, labels)


def chances(model, sentence):
    """Of each word and of the end, by walking the model's FST and backing off where it must."""
    state, finals, sources, targets, inputs, _, costs = mixing.to_fst(model, 9)
    arcs, found = (
        {(s, w): (t, c) for s, t, w, c in zip(sources, targets, inputs, costs, strict=True)},
        [],
    )
    arcs |= {(s, EDGE): (0, cost) for s, cost in enumerate(finals) if cost < np.inf}
    for word in [*map("-abcde".index, sentence), EDGE]:
        total = 0
        while (state, word) not in arcs and state:
            state, total = arcs[state, 9][0], total + arcs[state, 9][1]
        state, cost = arcs.get((state, word), (0, np.inf))
        found.append(np.exp(-total - cost))
    return np.array(found)


@given(texts, st.integers(1, 4))
def test_each_form_of_a_model_gives_the_same_chances(text, order):
    (model, ours), sentence = as_fst(text, order), [*text[0], *text[-1][::-1]]
    tokens = join_sentences(iter([[*map(model.vocabulary.index, sentence)]]))
    start, finals, sources, targets, _, outputs, costs = mixing.to_fst(ours, 9)
    for form in (ours, mixing.from_fst((start, finals, sources, targets, outputs, outputs, costs))):
        assert_allclose(chances(form, sentence), np.exp(model.log_probabilities(tokens)[1:]))


@given(texts, texts)
def test_a_mixture_weighs_the_ngrams_of_both_and_sums_to_one(one, other):
    models = [as_fst(one, 3)[1], as_fst(other, 2)[1]]
    mixture = mixing.mixed(models, [0.7, 0.3])
    assert_allclose(
        chances(mixture, one[0]), np.dot([0.7, 0.3], [chances(own, one[0]) for own in models])
    )
    totals = [
        mixing.probabilities(mixture, np.full(6, s), np.arange(6)).sum()
        for s in range(len(mixture.parents))
    ]
    assert all(0.7 < total < 1 + 1e-9 for total in totals)  # The rest is the unknown word's.
    assert totals[1] >= totals[0] - 1e-9


def test_a_grammar_that_is_no_ngram_model_is_refused(tmp_path, cli):
    model = laid_out("kaldi", tmp_path)
    km.prepare_lang(
        TINY / "corpus/lexicon.txt",
        tmp_path / "lang",
        grammar="isolated",
        position_dependent_phones=True,
        oov_phone="SPN",
    )
    (tmp_path / "words").write_text("TEN\n")
    arguments = "update", "--words", tmp_path / "words", model, tmp_path / "out"
    assert "G.fst is no back-off n-gram model" in cli.error(*arguments, "--lang", tmp_path / "lang")
    assert "has only HCLG.fst" in cli.error(*arguments)
