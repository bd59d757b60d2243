"""Lexicons and dict directories as other tools write them."""

import math
from pathlib import Path

import pytest

import kaldi_margin as km
import twins
from kaldi_margin.lang.fst import read_arrays
from kaldi_margin.lang.lexicon import read_lexicon
from readers import Lang, read_graph

DICT = {
    "lexicon": "!SIL sil\n<unk> spn\nA a1\nB b a0\n",
    "silence_phones": "spn nsn\nsil\n",
    "optional_silence": "sil\n",
    "nonsilence_phones": "z\nb\na0 a1\n",
    "extra_questions": "a1 z\n",
}
SILPROB = "<s> 0.9\n</s>_s 1.2\n</s>_n 0.8\noverall 0.1\n"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def from_directory(files, **options):
    Path("dict").mkdir()
    for name, text in files.items():
        Path(f"dict/{name}.txt").write_text(text, "utf-8")
    return Lang(km.prepare_lang("dict", "lang", **options))


def from_file(text, **options):
    Path("lexicon").write_text(text, "utf-8")
    return Lang(km.prepare_lang("lexicon", "lang", **options))


def rows(name):
    return Path(f"lang/phones/{name}.txt").read_text().splitlines()


def grammar_words(lang):
    return set(lang.words.spell(read_arrays(lang.path / "G.fst")[5].tolist()))


def probabilities(lang, word):
    """Of the ways to say a word alone."""
    return {
        " ".join(lang.phones.spell(walk.tids)): math.exp(-walk.cost)
        for length in (1, 2, 3)
        for walk in twins.graph_walks(read_graph(lang.path / "L.fst"), length)
        if lang.words.spell(walk.words) == [word]
    }


def test_phone_lists_give_the_phones_their_order_and_sets():
    lang = from_directory(DICT, silence_prob=0.25)
    assert lang.phones.spell(range(1, 8)) == ["spn", "nsn", "sil", "z", "b", "a0", "a1"]
    assert rows("sets") == ["spn nsn", "sil", "z", "b", "a0 a1"]
    assert rows("extra_questions") == ["a1 z"]
    assert lang.optional_silence == [3]
    assert lang.pronunciations[0] == [(3,)]
    assert probabilities(lang, "A")["sil a1"] == pytest.approx(0.25 * 0.75)
    assert grammar_words(lang) == {"A", "B"}


def test_word_boundaries_of_unmarked_phones_are_kept():
    files = {"lexicon": "A x\n", "word_boundary": "SIL nonword\nx singleton\n"}
    assert from_directory(files).word_ends == {2}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nonsilence_phones": "b\na1\n"}, "lexicon.txt, line 4: a0 is in neither"),
        ({"nonsilence_phones": "b\nnsn\n"}, "line 2: nsn is already in dict/silence_phones.txt"),
        ({"nonsilence_phones": "#1\n"}, "nonsilence_phones.txt, line 1: #1 is reserved"),
        ({"extra_questions": "a1\nq\n"}, "extra_questions.txt, line 2: q is in neither"),
        ({"optional_silence": "sil spn\n"}, "expected one phone, found sil spn"),
        ({"optional_silence": "b\n"}, "line 2: b is the silence between words"),
        ({"word_boundary": "b start\n"}, "word_boundary.txt, line 1: expected one of"),
        ({"word_boundary": "b begin\n"}, "word_boundary.txt lacks the phone a0"),
        ({"lexiconp": "A 1.0 a1\n"}, "lexicon.txt, line 1: !SIL sil is not in dict/lexiconp.txt"),
        (
            {"lexicon": "A a1\n", "lexiconp": "A 1.0 a1\nA 0.5 a0\n"},
            "lexiconp.txt, line 2: A a0 is not in dict/lexicon.txt",
        ),
        ({"lexiconp": "A 1.0 a1\nA a0\n"}, "lexiconp.txt, line 2: expected a probability"),
        ({"lexiconp_silprob": "A 1.0 a1\n"}, "line 1: expected a probability of silence"),
        ({"lexicon": "A b\n", "lexiconp_silprob": "A 1 1 1 1 b\n"}, "silprob.txt is missing"),
        (
            {"lexicon": "A b\n", "lexiconp_silprob": "A 1 1 1 1 b\n", "silprob": "<s> 2\n"},
            "silprob.txt, line 1: expected a probability",
        ),
        ({"lexicon": "A\nB\n"}, "the lexicon has words, but no pronunciations"),
    ],
    ids=range(15),
)
def test_a_dict_directory_at_odds_with_itself_is_refused(change, message):
    with pytest.raises(km.InputError, match=message):
        from_directory(DICT | change)
    assert not Path("lang").exists()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"nonterminals": "#nonterm:x\n"}, [], "nonterminals.txt is ignored"),
        ({"extra_questions": "a0 a1\n"}, [], "no line of extra_questions.txt parts a0 from a1"),
        ({}, ["--silence-phone", "spn"], "names sil, so --silence-phone is ignored"),
    ],
)
def test_what_has_no_effect_is_named(change, options, message, cli):
    from_directory(DICT | change)
    assert message in cli("prepare-lang", *options, "dict", "lang").err
    assert "ignoring silence_phones.txt" in cli("prepare-lang", "dict/lexicon.txt", "lang").err


def test_probabilities_of_silence_in_a_dict_directory():
    lang = from_directory({"lexiconp_silprob": "A 0.5 0.3 1.5 0.7 x\n", "silprob": SILPROB})
    before, after = {"SIL ": 0.9 * 1.5, "": 0.1 * 0.7}, {" SIL": 0.3 * 1.2, "": 0.7 * 0.8}
    expected = {f"{a}x{b}": 0.5 * p * q for a, p in before.items() for b, q in after.items()}
    assert probabilities(lang, "A") == pytest.approx(expected, rel=1e-5)


def test_lines_of_an_mfa_dictionary_have_no_number_or_one_or_four():
    text = "<eps>\t1.0\t0.0\t0.0\t0.0\tsil\nA\t0.5\t0.2\t1.5\t1\tx\nB\t0.8\ty\nC\tz\n"
    lang = from_file(text, silence_prob=0.25)
    assert rows("nonsilence") == ["x", "y", "z"]
    assert probabilities(lang, "A")["SIL x"] == pytest.approx(0.25 * 1.5 * 0.5 * 0.8)
    assert probabilities(lang, "B")["y SIL"] == pytest.approx(0.75 * 0.8 * 0.25)
    assert probabilities(lang, "C")["z"] == pytest.approx(0.75**2)


@pytest.mark.parametrize("text", ["A 1 2 3 4 5\nB 7\n", "A 1.0 1 2 3 4 5\nB 0.5 7\n"])
def test_phones_may_be_numbers(text):
    Path("lexicon").write_text(text)
    assert [entry.phones for entry in read_lexicon("lexicon").entries] == [(*"12345",), ("7",)]


def test_a_lexicon_names_its_own_silence():
    lang = from_file("!SIL sil\n<UNK> spn\n[noise] nsn\n<ah> a\nA a b\n")
    assert (rows("silence"), rows("optional_silence")) == (["sil", "nsn", "spn"], ["sil"])
    assert grammar_words(lang) == {"<ah>", "A"}


def test_a_syllable_named_sil_is_speech():
    from_file("SILL sil\nA a b\n")
    assert (rows("silence"), rows("nonsilence")) == (["SIL"], ["a", "b", "sil"])


def test_noise_that_is_left_as_speech_is_named(cli):
    Path("lexicon").write_text("!SIL SIL\n<UNK> SPN\nA a b\n")
    assert "SPN will be modelled as speech" in cli("prepare-lang", "lexicon", "lang").err
    assert rows("nonsilence") == ["SPN", "a", "b"]


def test_words_keep_their_bytes_and_match_a_language_model_that_composes_them():
    unigrams = "-99 <s>\n-1 </s>\n-1 \u00e9\n-1 f\n"
    Path("lm").write_text(f"\\data\\\nngram 1=4\n\\1-grams:\n{unigrams}\\end\\\n", "utf-8")
    lang = from_file("e\u0301 e\u0301 x\nf \u00e9 y\n", grammar="lm")
    assert lang.words.spell(range(1, 4)) == ["<UNK>", "f", "e\u0301"]
    assert grammar_words(lang) >= {"f", "e\u0301"}
    assert lang.phones.spell(range(2, 6)) == ["x", "y", "\u00e9", "#0"]
