"""Text files as people save them."""

import bz2
import codecs
import gzip
import lzma
import shutil
import tracemalloc
import unicodedata
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import TINY, directories, edit_text
from kaldi_margin._util.options import read_options
from kaldi_margin._util.text import read_text
from kaldi_margin.lang.lexicon import read_lexicon

FORMS = {
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines and spaces": lambda text: ("\n " + text.replace("\n", "  \n\n")).encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "unsorted": lambda text: "".join(text.splitlines(keepends=True)[::-1]).encode(),
}
WORDS = ["EIGHT", "FIVE", "FOUR", "NINE", "ONE", "SEVEN", "SIX", "THREE", "TWO", "ZERO"]
ARPA = "\n".join(
    [
        "A preamble that mentions \\data\\ in passing.",
        "\\data\\\nngram 1=13\nngram 2=2\n\n\\1-grams:",
        *("-99 <s> -0.3", "-1 </s>", "-2 ELEVEN -0.1", *(f"-1.1 {word} -0.2" for word in WORDS)),
        "\n\\2-grams:\n-0.5 <s> ONE\n-0.4 ONE ELEVEN\n\n\\end\\\n",
    ]
)


def resave(form, *paths):
    for path in map(Path, paths):
        path.write_bytes(FORMS[form](path.read_text()))


def trained(out):
    km.train(*directories("tri3"), out, criterion="mce", num_iters=1, competitors="lattice")
    return Path(out, "final.mdl").read_bytes()


@pytest.mark.parametrize("form", FORMS)
def test_a_kaldi_experiment(form, tiny):
    clean = trained("clean")
    resave(form, *(f"data/train/{name}" for name in ("text", "utt2spk", "feats.scp", "cmvn.scp")))
    resave(
        form,
        *(
            f"data/lang/{name}"
            for name in ("words.txt", "phones.txt", "oov.int", "phones/silence.csl")
        ),
    )
    resave(form, *(f"exp/tri3_ali/{name}" for name in ("splice_opts", "cmvn_opts", "num_jobs")))
    assert trained("resaved") == clean


@pytest.mark.parametrize("form", FORMS)
def test_audio_lists_and_their_options(form, tiny):
    source = Path("corpus/test")
    (source / "segments").write_text("a m2-0 0 0.5\nb m2-3 0.25 -1\n")
    (source / "utt2spk").write_text("a m2\nb m2\n")
    km.prepare_data(source, "clean", mfcc_config="conf/mfcc.conf")
    resave(form, source / "segments", source / "wav.scp", "conf/mfcc.conf")
    km.prepare_data(source, "resaved", mfcc_config="conf/mfcc.conf")
    assert Path("resaved/feats.ark").read_bytes() == Path("clean/feats.ark").read_bytes()
    assert Path("clean/utt2num_frames").read_text().startswith("a 48\n")


def lang_files(out, grammar="loop"):
    km.prepare_lang("corpus/lexicon.txt", out, grammar=grammar)
    return {path.name: path.read_bytes() for path in Path(out).glob("*.[ft][sx]t")}


@pytest.mark.parametrize("form", FORMS)
def test_lexicon_and_language_model(form, tiny):
    Path("lm.arpa").write_text(ARPA)
    clean = lang_files("clean", "lm.arpa")
    resave(form, "corpus/lexicon.txt", *["lm.arpa"] * (form != "unsorted"))
    assert lang_files("resaved", "lm.arpa") == clean


def test_paths_with_spaces_and_words_beyond_ascii(tiny, monkeypatch):
    clean = trained("clean")
    monkeypatch.chdir(tiny.rename(tiny.with_name("my recipe (é)")))
    Path("mfcc").rename("my features")
    for name in ("feats.scp", "cmvn.scp"):
        edit_text(f"data/train/{name}", "mfcc/", "my features/")
    for name in ("data/lang/words.txt", "exp/tri3_denlats/dengraph/words.txt"):
        edit_text(name, "ZERO", "ZÉRO零")
    edit_text("data/train/text", "ZERO", unicodedata.normalize("NFD", "ZÉRO零"))
    assert trained("my model") == clean


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (";;; comment\nA  AH\nA(2)  EY # the letter\n", [("A", ("AH",), 0), ("A", ("EY",), 0)]),
        ("A 1.0 AH\nA 0.5 EY\n", [("A", ("AH",), 0), ("A", ("EY",), pytest.approx(0.693147))]),
        ("A 1 AH\nB 1 B IY\n", [("A", ("AH",), 0), ("B", ("B", "IY"), 0)]),
        ("yes\nno\n", [("no", ("no",), 0), ("yes", ("yes",), 0)]),
    ],
)
def test_kinds_of_lexicon(text, expected, tmp_path):
    (tmp_path / "lexicon").write_text(text)
    assert read_lexicon(tmp_path / "lexicon").entries == expected


@pytest.mark.parametrize("nuls", ["\0", "\0 ", " \0", "\0" * 512, "\0" * 513], ids=range(5))
def test_a_stray_nul_is_named(nuls, tmp_path):
    (tmp_path / "text").write_text(f"ONE W AH N\nTWO T UW{nuls}\nSIX S IH K S\n")
    with pytest.raises(km.InputError, match="text, line 2: a NUL byte"):
        read_text(tmp_path / "text")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(
    "text", ["1\n", "a b", "一 二\r\n", "пятьдесят п\n", "नमस्ते न\n", "ਪੰਜਾਬੀ ਪ\n", "语音 识别\n"]
)
def test_utf16_without_a_mark_in_any_script(text, encoding, tmp_path):
    (tmp_path / "text").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "text") == text


def test_option_files(tmp_path):
    (tmp_path / "conf").write_text(
        "# comment\n--a-b=1 --c # more\nd = 'x y'\n--e 2\nexport f=$(reboot)\n"
    )
    options = {name: line.text for name, line in read_options(tmp_path / "conf").items()}
    assert options == {"a_b": "1", "c": "true", "d": "x y", "e": "2", "f": "$(reboot)"}


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        (
            "data/train/text",
            lambda t: t.replace(b"FIVE FIVE", b"F\xdcNF"),
            "text, line 2: byte 0xDC is not UTF-8. If the file is in a legacy encoding",
        ),
        (
            "data/train/text",
            lambda t: t + b"f1-1 ONE\n",
            "text, line 49: duplicate key 'f1-1', first on line 2",
        ),
        ("data/train/feats.scp", lambda t: t + t, "feats.scp, line 49: duplicate key 'f1-0'"),
        (
            "data/train/utt2spk",
            lambda t: t.replace(b"f1-1 f1", b"f1-1"),
            "utt2spk, line 2: nothing follows",
        ),
        (
            "data/train/text",
            bytes.lower,
            "text, line 1: f1-0: 'nine' is not in data/lang/words.txt, which has 'NINE': "
            "the letter case differs",
        ),
        (
            "data/train/text",
            lambda t: t.replace(b"E", b"Q"),
            "text, line 1: f1-0: 'NINQ' is not in data/lang/words.txt (",
        ),
        ("data/lang/words.txt", lambda t: t + b"ELEVEN 3\n", "share the number 3"),
        (
            "exp/mono_ali/cmvn_opts",
            lambda t: b"--skip-dims=0",
            "cmvn_opts, line 1: --skip-dims is not implemented",
        ),
    ],
    ids=range(8),
)
def test_messages_name_the_file_line_and_cause(file, change, message, tiny, cli):
    Path(file).write_bytes(change(Path(file).read_bytes()))
    assert message in cli.error("train", *directories(), "out")


@pytest.mark.parametrize(
    ("lexicon", "arpa", "message"),
    [
        ("ONE W AH N\nTWO\n", ARPA, "lexicon, line 2: TWO has no pronunciation"),
        ("ONE 0,5 W AH N\n", ARPA, "lexicon, line 1: expected a probability"),
        ("ONE W #1\n", ARPA, "lexicon, line 1: #1 is reserved"),
        ("one W AH N\n", ARPA, "lm and the lexicon differ in letter case"),
        ("ONE W AH N\n", ARPA[:-20], "lm, line"),
        ("ONE W AH N\n", ARPA.replace("2=2", "2=3"), "declares 3 2-grams, but there are 2"),
        ("ONE W AH N\n", "ONE TWO\n", "lm: not an ARPA file"),
        ("ONE W AH N\n", "iARPA\n" + ARPA, "lm, line 1: this is IRSTLM's intermediate"),
        ("ONE W AH N\n", "\nqARPA 2 256 256\n" + ARPA, "lm, line 2: this is IRSTLM's quantized"),
    ],
    ids=range(9),
)
def test_bad_lexicons_and_language_models(lexicon, arpa, message, tmp_path, cli):
    (tmp_path / "lexicon").write_text(lexicon)
    (tmp_path / "lm").write_text(arpa)
    assert message in cli.error(
        "prepare-lang", "--grammar", tmp_path / "lm", tmp_path / "lexicon", tmp_path / "lang"
    )
    assert not (tmp_path / "lang").exists()


@pytest.mark.parametrize("form", FORMS)
def test_scoring_and_config_files(form, tmp_path, cli):
    for name in ("ref", "hyp"):
        shutil.copy(TINY / "data/test/text", tmp_path / name)
    (tmp_path / "conf").write_text("criterion=mmi\n--num-iters 1\n")
    resave(form, tmp_path / "hyp", tmp_path / "conf")
    assert cli("score", tmp_path / "ref", tmp_path / "hyp").out.startswith("%WER 0.00 [ 0 /")
    outcome = cli(
        "train", "--config", tmp_path / "conf", *(TINY / d for d in directories()), tmp_path / "out"
    )
    assert "with mmi and ebw" in outcome.err
    assert "is iteration 1." in outcome.out


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_text_that_unpacks_beyond_the_limit_is_refused_without_being_held(packer, tmp_path):
    part = packer.compress(b"a" * (1 << 20))
    (path := tmp_path / "text").write_bytes(part * 2)
    assert read_text(path) == "a" * (2 << 20)
    path.write_bytes(part * 300)
    tracemalloc.start()
    try:
        with pytest.raises(km.InputError, match=r"text: it unpacks to over 32 MiB"):
            read_text(path)
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()
