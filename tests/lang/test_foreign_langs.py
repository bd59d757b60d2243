"""Lang directories that Kaldi's `prepare_lang.sh` writes with its rarer options."""

import pytest

import kaldi_margin as km
from kaldi_margin.data.times import word_spans
from kaldi_margin.formats.lang import Lang, check_same_symbols


def tables(home, name, *texts):
    for number, text in enumerate(texts):
        (home / str(number)).mkdir(exist_ok=True)
        (home / str(number) / name).write_text(text)
    return home / "0" / name, home / "1" / name


def test_any_phone_but_not_any_word_that_begins_with_a_hash_may_differ(tmp_path):
    texts = "a 1\n#0 2\n", "a 1\n#NAME 2\n#nonterm:x 3\n"
    check_same_symbols(*tables(tmp_path, "phones.txt", *texts))
    with pytest.raises(km.InputError, match="#NAME is missing"):
        check_same_symbols(*tables(tmp_path, "words.txt", *texts))


@pytest.mark.parametrize(
    ("boundaries", "words", "phones", "spans"),
    [
        (True, [1, 1, 2], [1, 2, 3, 3, 4, 2, 4, 1, 2, 4], [(1, 5), (5, 7), (8, 10)]),
        (True, [2, 1], [2, 4, 2, 4, 1], [(0, 2), (2, 4)]),
        (False, [1, 2], [1, 3, 2, 4, 2, 4, 1], [(1, 4), (4, 6)]),
        (False, [1, 1], [3, 3, 1, 2, 1], [(0, 2), (3, 4)]),
    ],
)
def test_times_of_words_that_a_phone_model_spells(boundaries, words, phones, spans, tmp_path):
    files = {
        "align_lexicon.int": "0 0 1\n1 1 6 7 8\n2 2 2 4\n",
        "disambig.int": "5\n6\n7\n8\n",
        "optional_silence.csl": "1\n",
        "word_boundary.int": "1 nonword\n2 begin\n3 internal\n4 end\n" * boundaries,
    }
    (tmp_path / "phones").mkdir()
    for name, text in files.items():
        (tmp_path / "phones" / name).write_text(text)
    lang = Lang(tmp_path)
    assert lang.pronunciations == {0: [(1,)], 2: [(2, 4)]}
    assert word_spans(words, phones, lang) == spans
