"""egs/mini_librispeech, on the tiny corpus in LibriSpeech's layout. Downloads are file:// URLs."""

import gzip
import os
import re
import shutil
import subprocess
import sys
import tarfile

import pytest
import soundfile

import kaldi_margin as km
from helpers import ENVIRONMENT, ROOT, TINY

RECIPE = ROOT / "egs/mini_librispeech"
STEP = ROOT / "egs/steps/step.sh"
QUICK = ["--ml-opts", "--num-iters 2", "--train-opts", "--num-iters 1"]
NUMBERS = {"train": (19, 32, 118, 163, 226, 1970), "test": (84, 1272)}


def make_corpus(top):
    for source, part in (("train", "train-clean-5"), ("test", "dev-clean-2")):
        texts = km.read_transcripts(TINY / "corpus" / source / "text")
        names = sorted({key.split("-")[0] for key in texts})
        numbers = dict(zip(names, NUMBERS[source], strict=True))
        for key, words in texts.items():
            name, take = key.split("-")
            chapter, stem = top / part / f"{numbers[name]}/7", f"{numbers[name]}-7"
            chapter.mkdir(parents=True, exist_ok=True)
            shutil.copy(TINY / f"corpus/audio/{key}.flac", chapter / f"{stem}-{take:0>4}.flac")
            with open(chapter / f"{stem}.trans.txt", "a") as file:
                print(f"{stem}-{take:0>4}", *words, file=file)
    return top


def make_mirror(home):
    """The four files of the download, and their list."""
    corpus, lexicon = make_corpus(home / "LibriSpeech"), TINY / "corpus/lexicon.txt"
    for part in corpus.iterdir():
        with tarfile.open(home / f"{part.name}.tar.gz", "w:gz") as archive:
            archive.add(part, f"LibriSpeech/{part.name}")
    stressed = (re.sub(r"( [AEIOU]\w)\b", rf"\g<1>{n}", lexicon.read_text()) for n in (0, 1))
    (home / "librispeech-lexicon.txt").write_text("".join(stressed))
    words = ["<s>", "</s>", *km.read_transcripts(lexicon)]
    arpa = ["\\data\\", f"ngram 1={len(words)}", "\\1-grams:", *(f"-1 {w}" for w in words)]
    text = "\n".join([*arpa, "\\end\\\n"])
    (home / "3-gram.pruned.3e-7.arpa.gz").write_bytes(gzip.compress(text.encode()))
    files = [path for path in home.iterdir() if path.is_file()]
    (home / "list").write_text("".join(f"{f.as_uri()} {f.stat().st_size}\n" for f in files))
    return home / "list"


def run(*command, succeeds=True):
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
    assert (done.returncode == 0) == succeeds, done.stderr
    return done


needs_curl = pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")


@needs_curl
def test_from_the_download_to_the_table_and_again(tmp_path):
    work = tmp_path / "my work"
    command = [RECIPE / "run.sh", "--work", work, "--downloads", make_mirror(tmp_path), *QUICK]
    command += ["--nnet", "true", "--nnet-opts", "--width 32 --layers 1 --num-epochs 3"]
    run(*command)
    results = (work / "RESULTS").read_text()
    assert "Speakers of dev: 1272\n# Speakers of test: 84\n" in results
    assert "# train: utterances 48," in results
    lexicons = (work / "librispeech-lexicon-unstressed.txt", TINY / "corpus/lexicon.txt")
    assert len({path.read_text() for path in lexicons}) == 1
    assert re.search(r"^Large margin +ML +[-+][\d.]+ \[", results, re.M)
    rows = {"ML": "tri3", "Large margin": "margin_0", "Network, large margin": "nnet_margin_0"}
    for name, exp in rows.items():
        row = re.search(rf"^{name} +(\d+) +(\d+) +[\d.]+ +(\d+)$", results, re.M)
        for part, errors in (("dev", row[1]), ("test", row[2])):
            scored = work / f"exp/{exp}/decode_{part}/scoring/wer_{row[3]}_0"
            assert f"[ {errors} /" in scored.read_text()

    (work / "exp/margin_0/decode_test/.done").unlink()
    assert re.findall(r"^== .* (\S+)$", run(*command).stderr, re.M) == ["exp/margin_0/decode_test"]


def test_a_changed_input_repeats_the_steps_that_follow_from_it(tmp_path):
    script = """set -e; . "$0"; cd "$1"; make() { :; }
        step make input a; step make a b; step make c"""

    def made(text):
        (tmp_path / "input").write_text(text)
        log = run("bash", "-c", script, STEP, tmp_path).stderr
        return re.findall(r"^== .* (\S+)$", log, re.M)

    assert [made("1"), made("1"), made("2")] == [["a", "b", "c"], [], ["a", "b"]]


def test_a_step_leaves_the_files_of_others_alone(tmp_path):
    (tmp_path / "mine").touch()
    script = ["bash", "-c", '. "$0"; step true "$1"', STEP, tmp_path]
    assert "did not make" in run(*script, succeeds=False).stderr
    assert (tmp_path / "mine").exists()


@needs_curl
def test_a_download_goes_on_and_is_checked(tmp_path):
    source, out, listing = tmp_path / "words.txt", tmp_path / "out", tmp_path / "list"
    source.write_text("0123456789")
    command = [RECIPE / "local/download.sh", listing, source.name, out]
    listing.write_text(f"{source.as_uri()} 11\n")
    assert "gave 10 bytes" in run(*command, succeeds=False).stderr
    assert not list(out.iterdir())

    listing.write_text(f"{source.as_uri()} 10\n")
    (out / "words.txt.part").write_text("abcd")
    run(*command)
    assert {file.name: file.read_text() for file in out.iterdir()} == {"words.txt": "abcd456789"}


def test_without_dev_clean_2_speakers_are_held_out(tmp_path):
    corpus, lists = make_corpus(tmp_path / "LibriSpeech"), tmp_path / "lists"
    shutil.rmtree(corpus / "dev-clean-2")
    # Many short utterances, whose names sort last and whose files are not the smallest.
    chapter = corpus / "train-clean-5/32/9"
    chapter.mkdir()
    short = [f"32-9-{number:04}" for number in range(500)]
    soundfile.write(tmp_path / "short.flac", [0.0] * 800, 8000)
    for key in short:
        (chapter / f"{key}.flac").write_bytes((tmp_path / "short.flac").read_bytes() + bytes(50000))
    (chapter / "32-9.trans.txt").write_text("".join(f"{key} ONE\n" for key in short))

    said = subprocess.check_output(
        [sys.executable, RECIPE / "local/prepare.py", corpus, lists],
        env=os.environ | {"PYTHONPATH": str(ROOT / "egs/steps")},
        text=True,
    )
    assert "NO dev-clean-2" in said
    assert [
        {speaker for (speaker,) in km.read_transcripts(lists / part / "utt2spk").values()}
        for part in ("train", "dev", "test")
    ] == [{"32", "118", "163", "1970"}, {"226"}, {"19"}]
    assert list(km.read_transcripts(lists / "train_short/text")) == short
