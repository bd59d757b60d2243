"""How typed text becomes words: by a vocabulary first, and by the rule where that has none."""

# ruff: noqa: RUF001

import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kaldi_margin as km
from kaldi_margin.data import normalization
from kaldi_margin.data.normalization import normalize
from kaldi_margin.data.tokenizer import Tokenizer

CMU = """A A. 'A EM 'EM QUOTE "QUOTE 'QUOTE PERIOD .PERIOD CATS CATS' CAUSE 'CAUSE MR. U.S U.S.
NO ME GET WELL WELL- KNOWN X-RAY [NOISE] #0 <eps>"""


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("“Don\u2019t,” she said—well-known… 'OK'?", "don't she said well-known ok"),
        ("Cafe\u0301\xa0ÉTÉ \ufb01n so\xadft", "café été fin soft"),
        ("[Noise] <UNK>, 3.5% of 1,000.", "[noise] <unk> 3.5 % of 1,000"),
        ("İyi Işık ΟΔΟΣ Straße", "iyi ışık οδος straße"),
        ("नमस्ते। 你好。", "नमस्ते 你 好"),
        ("- ... -- a--b", "a b"),
        ("ฉันชอบกินข้าว", "ฉัน ชอบ กิน ข้าว"),
        ("ຂ້ອຍຮັກພາສາລາວ", "ຂ້ອຍ ຮັກ ພາສາ ລາວ"),
        ("ខ្ញុំស្រលាញ់អ្នក។", "ខ្ញុំ ស្រលាញ់ អ្នក"),
        ("ကျွန်တော်ကျောင်းသွားမယ်။", "ကျွန်တော် ကျောင်း သွား မယ်"),
        ("བཀྲ་ཤིས་བདེ་ལེགས།", "བཀྲ ཤིས བདེ ལེགས"),
        ("Six[Door slams], <long pause> { a\ncough }", "six [door_slams] <long_pause> {a_cough}"),
        ("[door [loud] slams] 你\uff3b门 响\uff3d", "[door_[loud]_slams] 你 [门_响]"),
        ("[door slams five [noise] (so it is)", "door slams five [noise] so it is"),
        ("a < b or c > d, x<y or y>z", "a < b or c > d x < y or y > z"),
    ],
)
def test_the_rule(typed, words):
    assert normalize(typed) == words.split()


@settings(derandomize=True)
@given(st.text(st.sampled_from("aÉß'\u2019-\u2013.,% 1[]\u0301\u200c你ก"), max_size=12))
def test_normalizing_twice_or_in_another_unicode_form_changes_nothing(text):
    words = normalize(text)
    assert normalize(" ".join(words)) == words == normalize(unicodedata.normalize("NFD", text))


@pytest.mark.parametrize(
    ("vocabulary", "typed", "words"),
    [
        ("col·la col la bon_dia", "Col·la, bon_dia!", "col·la bon_dia"),
        ("ta:ta ta ni=ka ni ka", "(Ta:ta) ni=ka ka=ni", "ta:ta ni=ka ka = ni"),
        ("ka ka' ka: ka?", "ka ka' \"ka',\" Ka\u2019. ka:: ka?", "ka ka' ka' ka' ka: ka?"),
        ("ka ka' 'a a ni", "'a ka' 'ni ka'' 'ni ka' ka'", "'a ka' ni ka' ni ka' ka"),
        ("ka' ka\u02bcu", "ka ka'u", "ka ka\u02bcu"),
        ("C C++ ma3 100% !khas khas", "c++, C. Ma3 100% !khas!", "C++ C ma3 100% !khas"),
        ("ışık sık sik istanbul", "Işık SIK SİK Istanbul Irmak", "ışık sık sik istanbul ırmak"),
        ("IŞIK İŞ IŞ SİK", "ışık iş Iş sık bir", "IŞIK İŞ IŞ SIK BİR"),
        ("masse straße οδός", "STRASSE Maße ΟΔΟΣ Οδόσ", "straße maße οδός οδός"),
        ("STRASSE Sie sie", "Straße Sie sie SIE", "STRASSE Sie sie sie"),
        ("cafe\u0301 cafe été", "Café e\u0301te\u0301", "cafe\u0301 été"),
        (
            "テレビ 学校 学 Tシャツ",
            "テレビ 学校。テレビと学校Tシャツ",
            "テレビ 学校 テレビ と 学校 Tシャツ",
        ),
        ("研究 研究生 生命 命", "研究生命", "研究 生命"),
        ("กินข้าว ฉัน มา ภาษา", "ฉันชอบกินข้าวมาก", "ฉัน ชอบ กินข้าว มาก"),
        ("ភាសា ខ្មែរ", "ភាសាខ្មែរ", "ភាសា ខ្មែរ"),
        ("བཀྲ་ཤིས བདེ་ལེགས་", "བཀྲ་ཤིས་བདེ་ལེགས།", "བཀྲ་ཤིས བདེ་ལེགས་"),
        ("<ilY ra> th[e]- th", "<ilY ra> th[e]-", "<ilY ra> th[e]-"),
        (CMU, 'Get a. "Quote me...period." A.', "GET A QUOTE ME PERIOD A"),
        (CMU, "Get 'em, Mr. U.S. Mr cats' .period", "GET 'EM MR. U.S. MR. CATS' .PERIOD"),
        (CMU, "'No cats' 'cause me,' 'A' 'Quote me'", "NO CATS CAUSE ME A QUOTE ME"),
        (CMU, "well-known x-ray well-x well--no well-", "WELL KNOWN X-RAY WELL-X WELL NO WELL-"),
        (CMU, "[noise] noise #0", "[NOISE] NOISE # 0"),
    ],
)
def test_the_vocabulary_wins(vocabulary, typed, words):
    assert Tokenizer(vocabulary.split())(typed) == words.split()


def test_each_word_has_a_label_as_it_was_typed():
    tokenizer = Tokenizer(["ka'", "ışık", "学校", "well", "known"])
    tokens = tokenizer.tokens('"Ka\u2019," Işık [Door slams] 学校だ Well-known.')
    labels = ["Ka\u2019", "Işık", "[Door_slams]", "学校", "だ", "Well", "known"]
    assert [token.label for token in tokens] == labels


def test_declared_letters_are_not_punctuation():
    tokenizer = Tokenizer(letters=[":", "=", "k'"])
    assert tokenizer("Ta:, ni=ka 'taK\u2019 ta'") == ["ta:", "ni=ka", "tak'", "ta"]


def test_turkish_is_known_by_its_other_words():
    assert Tokenizer(sample=["ılık", "bir"])("Irmak") == ["ırmak"]
    assert Tokenizer(sample=["it", "is"])("It") == ["it"]


def typed_data(*texts):
    typed = {f"u{at}": text for at, text in enumerate(texts)}
    return km.DataSet(
        name="x",
        speakers=dict.fromkeys(typed, "s"),
        features=lambda key: np.ones((5, 2)),
        transcripts={key: normalize(text) for key, text in typed.items()},
        typed=typed,
    )


def test_prepared_data_loses_nothing_that_a_lexicon_has_and_follows_edits(tmp_path):
    data = km.prepare_data(typed_data("Ka', col·la\n学校", "Ka'"), tmp_path / "data")
    assert (data / "text").read_text() == "u0 ka col la 学 校\nu1 ka\n"
    (data / "text").write_text("u0 ka col la 学 校\nu1 col\n")
    spelled = normalization.spelled_for(
        km.open_data(data), ["ka", "ka'", "col·la", "学校"], tmp_path
    )
    assert spelled.transcripts == {"u0": ["ka'", "col·la", "学校"], "u1": ["col"]}


def test_brackets_that_may_hold_a_note_get_a_warning(caplog):
    normalization.report_doubts(typed_data("a [door slams] b", "a < b"))
    assert not caplog.text
    normalization.report_doubts(typed_data("a [door slams b", "a (laughs)", "<long pause", "a"))
    assert "taken for speech (3 transcripts" in caplog.text


@pytest.mark.parametrize("is_normalized", [True, False, None])
def test_a_directory_remembers_its_letters(tmp_path, is_normalized):
    normalization.write_normalization(tmp_path, is_normalized, ["'", "ng"])
    assert normalization.read_normalization(tmp_path) is is_normalized
    assert normalization.read_letters(tmp_path) == ["'", "ng"]


def test_earlier_versions_open_and_later_ones_are_refused(tmp_path):
    for text, is_normalized in (("version 1\n", True), ("none\n", False)):
        (tmp_path / "normalization").write_text(text)
        assert normalization.read_normalization(tmp_path) is is_normalized
    (tmp_path / "normalization").write_text("version 3\n")
    with pytest.raises(km.InputError, match="normalization: written by a newer"):
        normalization.read_normalization(tmp_path)
