"""Kaldi's scripts judge our lang directories. These run when its programs are on the PATH."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

import kaldi_margin as km
from kaldi_margin.lang.pronunciations import reestimate_lexicon
from readers import Lang

WSJ = Path(os.environ.get("KALDI_ROOT", "kaldi")).resolve() / "egs/wsj/s5"
pytestmark = [
    pytest.mark.skipif(
        not (shutil.which("fstdeterminizestar") and WSJ.is_dir()),
        reason="needs Kaldi's programs on the PATH, and KALDI_ROOT for its scripts",
    ),
    pytest.mark.parametrize("has_marks", [False, True]),
]

LEXICON = "!SIL sil\n<unk> spn\nA a1\nAB a1 b\nAH a1\nB b a0 b\n"
DICT = {
    "lexicon": LEXICON,
    "lexiconp_silprob": "".join(
        line.replace(" ", f" 0.9 0.{number} 1.{number} 0.8 ", 1)
        for number, line in enumerate(LEXICON.splitlines(keepends=True), 1)
    ),
    "silprob": "<s> 0.9\n</s>_s 1.2\n</s>_n 0.8\noverall 0.1\n",
    "silence_phones": "spn nsn\nsil\n",
    "optional_silence": "sil\n",
    "nonsilence_phones": "z\nb\na0 a1\n",
    "extra_questions": "a1 z\nsil\n",
}


@pytest.fixture
def kaldi(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("utils").symlink_to(WSJ / "utils")
    Path("path.sh").write_text("export PATH=$PWD/utils:$PATH LC_ALL=C\n")

    def run(command):
        done = subprocess.run(
            ["bash", "-c", f". ./path.sh; {command}"], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr

    return run


def test_a_lang_and_its_reestimate_are_valid(has_marks, kaldi):
    Path("lexicon").write_text(LEXICON)
    lang = Lang(km.prepare_lang("lexicon", "lang", position_dependent_phones=has_marks))
    kaldi("utils/validate_lang.pl lang")
    (phone,) = lang.phones.spell(lang.pronunciations[lang.words.ids["A"]][0])
    Path("words.ctm").write_text("u 1 0 1 A\n")
    Path("phones.ctm").write_text(f"u 1 0 1 {phone}\nu 1 1 1 sil\n")
    reestimate_lexicon(lang.path, Path(), Path("new"))
    kaldi("utils/validate_lang.pl new")


def test_a_dict_directory_gives_kaldis_lang(has_marks, kaldi):
    Path("dict").mkdir()
    for name, text in DICT.items():
        Path(f"dict/{name}.txt").write_text(text)
    km.prepare_lang("dict", "ours", position_dependent_phones=has_marks)
    kaldi("utils/validate_lang.pl ours")
    option = f"--position-dependent-phones {str(has_marks).lower()}"
    kaldi(f"utils/prepare_lang.sh {option} dict '<unk>' tmp theirs")
    lists = ["sets", "roots", "extra_questions", "silence", "nonsilence", "optional_silence"]
    lists += ["word_boundary"] * has_marks
    for name in ("phones.txt", "words.txt", *(f"phones/{name}.int" for name in lists)):
        ours, theirs = (Path(lang, name).read_text().splitlines() for lang in ("ours", "theirs"))
        assert [*map(str.split, ours)] == [*map(str.split, theirs)], name
    for name in ("L.fst", "L_disambig.fst"):
        kaldi(f"fstisomorphic ours/{name} theirs/{name}")
