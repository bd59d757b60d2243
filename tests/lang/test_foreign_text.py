"""Lexicons, language models and transcripts with other marks, spaces, columns or compression."""

import bz2
import gzip
import lzma
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import edit_text
from kaldi_margin.lang.lexicon import read_lexicon
from readers import read_arpa

PLAIN = "AB\tA B\nBA\tB A\nABA\tA B A\n"
ENTRIES = {"AB": "A B", "BA": "B A", "ABA": "A B A"}
ARPA = "\\data\\\nngram 1=4\n\\1-grams:\n-1\t</s>\n-99\t<s>\n-1\t5\xa0KM\n-2\t5\xa0\n\\end\\\n"


def entries(text):
    Path("lexicon").write_text(text, "utf-8")
    return {entry.word: " ".join(entry.phones) for entry in read_lexicon("lexicon").entries}


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("gap", ["\t", " "])
@pytest.mark.parametrize(
    ("line", "added", "warning"),
    [
        ("X\tA # B A", {"X": "A B A"}, "line 4: phones follow the #"),
        ("X\tA # a place name", {"X": "A"}, None),
        ("X\xa0KM\tA B", {}, "line 4: the word has a space"),
        ("X\xa0A\xa0B", {"X": "A B"}, None),
        ("X\tA . B", {"X": "A . B"}, "line 4: . is taken for a phone"),
        ("X\tYORK A B", {"X": "YORK A B"}, "line 4: YORK is taken for a phone"),
    ],
)
def test_nothing_becomes_a_phone_in_silence(line, added, warning, gap, caplog):
    assert entries(f"{PLAIN}{line}\n".replace("\t", gap)) == ENTRIES | added
    assert warning in caplog.text if warning else not caplog.text


def test_a_tab_shows_where_a_word_ends(caplog):
    assert entries(f"{PLAIN}VITAMIN B\tA B\n") == ENTRIES
    assert "line 4: the word has a space" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("AB\tnoun\tA B\n", "several columns"),
        ("AB\tA B\tA A B\n", "several columns"),
        ("AB,A B\nBA,B A\n", "not punctuation"),
        ('"AB";"A B"\n', "not punctuation"),
        ("AB\t/ab/\nBA\t/ba/\n", "slashes or brackets"),
        ("AB [AB] A B\n", "slashes or brackets"),
    ],
)
def test_other_layouts_are_refused(text, cause):
    with pytest.raises(km.InputError, match=f"line 1: .*{cause}"):
        entries(text)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress, bz2.compress])
def test_a_language_model_keeps_its_no_break_spaces_under_any_compression(pack):
    Path("lm").write_bytes(pack(ARPA.encode()))
    assert [*read_arpa("lm")[0]] == [("</s>",), ("<s>",), ("5\xa0KM",), ("5\xa0",)]
    Path("lm").write_bytes(pack(ARPA.encode())[:-9])
    with pytest.raises(km.InputError, match=r"damaged|truncated|line \d"):
        read_arpa("lm")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"mmap lm http://kheafield.com/code format version 5\n\0\0", "KenLM"),
        (b"SRILM_BINARY_NGRAM_002\n\xff", "SRILM"),
        (b"\xd6\xfd\xb2\x7e\x06\0\0\0vector", "binary FST"),
        (b"\x01\x02\xff\xfe\x03", "binary data"),
    ],
)
def test_a_binary_file_is_called_what_it_is(content, name):
    Path("lm").write_bytes(content)
    with pytest.raises(km.InputError, match=name):
        read_arpa("lm")


def test_marks_in_transcripts_change_neither_alignments_nor_errors(tiny, caplog):
    def outcomes():
        aligned = km.align("data/test", "data/lang", "exp/mono", "ali").words
        return aligned, km.decode("exp/mono/graph", "data/test", "out").errors

    plain, lines = outcomes(), Path("data/test/text").read_text().splitlines()
    Path("data/test/text").write_text(
        "".join(f"{x.replace(' ', ' <s> ', 1)} </s>\n" for x in lines)
    )
    assert outcomes() == plain
    edit_text("data/test/text", "</s>", "[noise]")
    assert km.decode("exp/mono/graph", "data/test", "out").errors == plain[1]
    assert "lacks <s>, [noise], so these 24 marks are not scored" in caplog.text


def test_the_letter_case_of_test_is_checked_before_training(tiny, cli):
    Path("corpus/test/text").write_text(Path("corpus/test/text").read_text().lower())
    sets = "--train", "corpus/train", "--test", "corpus/test"
    assert "the letter case differs" in cli.error("run", *sets, "out")
    assert not Path("out/mono").exists()
    assert "the letter case differs" in cli("decode", "exp/mono/graph", "corpus/test", "d").err


def test_a_model_of_other_phones_is_refused_without_its_phones_txt(tiny):
    Path("exp/mono/phones.txt").unlink()
    km.mkgraph("data/lang", "exp/mono", "graph")
    Path("lexicon").write_text(PLAIN)
    with pytest.raises(km.InputError, match="has 3 phones, and the model in exp/mono has"):
        km.mkgraph(km.prepare_lang("lexicon", "lang"), "exp/mono", "graph")
