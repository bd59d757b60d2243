"""From a folder of recordings to a recognizer, which is then packed and changed."""

# ruff: noqa: RUF001

import json
import re
import shutil
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import kaldi_margin as km
from helpers import TINY, edit_text
from kaldi_margin.lang import language
from kaldi_margin.recipes.held_out import hold_out
from readers import read_ctm, read_tiers

QUICK = {"totgauss": 150, "num_iters": 1, "nj": 1}
AUDIO = str(TINY / "corpus/audio/f1-0.flac")


def make_folder(home, part="train", change=str):
    for key, words in km.read_transcripts(TINY / f"corpus/{part}/text").items():
        (place := Path(home, key[:2])).mkdir(parents=True, exist_ok=True)
        shutil.copy(TINY / f"corpus/audio/{key}.flac", place)
        (place / f"{key}.lab").write_text(change(", ".join(words).capitalize() + "!"))
    return home


def heard(exp, audio=AUDIO):
    return [word for word, _, _ in km.transcribe(exp, audio).words[audio]]


SAID = [word.lower() for word in km.read_transcripts(TINY / "corpus/train/text")["f1-0"]]


@pytest.fixture(scope="module")
def by_letters(tmp_path_factory):
    home = tmp_path_factory.mktemp("letters")
    results = km.run(home / "exp", train=make_folder(home / "train"), lexicon="letters", **QUICK)
    assert results.rows[-1].dev.sentences == 4
    return home / "exp"


def test_a_folder_and_nothing_else_gives_a_recognizer(by_letters, cli):
    assert heard(by_letters) == SAID
    assert "seven seven s e v e n" in (by_letters / "lang/phones/align_lexicon.txt").read_text()
    lines = cli("transcribe", "--confidence", by_letters, AUDIO).out.splitlines()
    assert [line.split()[4] for line in lines] == SAID
    assert all(0.5 < float(line.split()[5]) <= 1 for line in lines)
    assert cli("transcribe", "--srt", by_letters, AUDIO).out.splitlines()[2] == " ".join(SAID)


@pytest.mark.parametrize(("speakers", "is_by_speaker"), [(40, True), (3, False)])
def test_dev_has_whole_speakers_if_there_are_many(speakers, is_by_speaker):
    owners = {f"u{i}": f"s{i % speakers}" for i in range(200)}
    texts = {key: ["a"] for key in owners}
    rest, dev = hold_out(km.DataSet(name="x", speakers=owners, features=np.ones, transcripts=texts))
    assert 16 <= len(dev.speakers) <= 24
    assert sorted([*rest.speakers, *dev.speakers]) == sorted(owners)
    assert set(dev.speakers.values()).isdisjoint(rest.speakers.values()) == is_by_speaker


@pytest.mark.parametrize(("takes", "spelling"), [(1, "letters"), (5, "words")])
def test_rare_words_are_spelled_by_their_letters(takes, spelling):
    texts = {f"u{i}": [f"w{'a' * i}"] * takes for i in range(30)}
    data = km.DataSet(
        name="x", speakers=dict.fromkeys(texts, "s"), features=np.ones, transcripts=texts
    )
    assert language.Language(data, None, None, None, True).spelling == spelling


def test_missing_words_are_guessed_and_the_users_mending_is_kept(tiny, caplog):
    def entry():
        lines = Path("exp/run/lang/phones/align_lexicon.txt").read_text().splitlines()
        return [line.split(maxsplit=2)[2] for line in lines if line.startswith("NINE ")]

    edit_text(
        "corpus/lexicon.txt", "NINE N AY N", "FINE F AY N\nNET N EH T\nNITE N AY T\nNIF N IH F"
    )
    folder = make_folder("folder", change=lambda text: text.replace("Zero,", "0"))
    options = {"train": folder, "lexicon": "corpus/lexicon.txt", **QUICK}
    km.run("exp/run", **options)
    assert "cannot be spelled: 0." in caplog.text
    guesses = Path("exp/run/guessed_lexicon.txt")
    assert guesses.read_text().splitlines()[1:] == ["NINE N AY N"]
    assert "Model-labelled" in guesses.read_text()
    assert entry() == ["N AY N"]
    edit_text(guesses, "NINE N AY N", "NINE N AY AH N")
    edit_text("corpus/lexicon.txt", "NET", "NEXT")
    km.run("exp/run", **options)
    assert entry() == ["N AY AH N"]
    edit_text(guesses, "AH", "Q")
    with pytest.raises(km.InputError, match="line 2: NINE has the phone Q"):
        km.run("exp/run", **options)


def test_without_normalizing_words_stay_as_typed(tiny):
    km.run(
        "out",
        train=make_folder("folder"),
        dev="none",
        normalize_text=False,
        lexicon="words",
        **QUICK,
    )
    assert "one!" in km.read_transcripts("out/lang/words.txt")
    assert km.decode("out/ml/graph", "folder", "out/ml/again").errors.wer < 30


def test_an_archive_serves_in_place_of_the_directory(by_letters, tmp_path):
    archive = km.export(by_letters, tmp_path / "a.zip")
    assert km.transcribe(archive, AUDIO) == km.transcribe(by_letters, AUDIO)
    assert km.export(archive, tmp_path / "b.zip").read_bytes() == archive.read_bytes()
    with zipfile.ZipFile(archive, "a") as file:
        file.writestr("../escaped", "")
    with pytest.raises(km.InputError, match=r"'\.\./escaped' is not a file of a recognizer"):
        heard(archive)
    with zipfile.ZipFile(archive, "w") as file:
        record = {"format": "kaldi-margin recognizer archive", "version": 99}
        file.writestr("format.json", json.dumps(record))
    with pytest.raises(km.InputError, match="newer kaldi-margin"):
        heard(archive)
    archive.write_bytes((tmp_path / "b.zip").read_bytes()[:-99])
    with pytest.raises(km.InputError, match="or it is damaged"):
        heard(archive)


def test_new_words_and_grammars_need_no_training(by_letters, tmp_path, cli):
    words, text, out = (tmp_path / name for name in ("words", "text", "out"))
    words.write_text("".join(SAID[:2]).upper() + "\n")
    archive = km.export(by_letters, tmp_path / "a.zip")
    text.write_text(" ".join(["".join(SAID[:2]), *SAID[2:]]).title() + ".\n")
    assert heard(km.update(archive, out, lm_text=text)) == ["".join(SAID[:2]), *SAID[2:]]
    words.write_text(f"renamed {' '.join(SAID[0])}\n{SAID[0]} x x x x x x x x x x x x\n")
    cli("update", "--words", words, by_letters, out)
    assert heard(out) == ["renamed" if word == SAID[0] else word for word in SAID]
    words.write_text("quay\n")
    assert "cannot spell quay" in cli.error("update", "--words", words, by_letters, out)
    assert heard(out)[0] == "renamed"
    assert "would be lost" in cli.error("update", "--grammar", "loop", out, by_letters)


def test_align_audio_spells_new_words_and_keeps_the_folders(by_letters, tmp_path):
    folder = make_folder(tmp_path / "in", "test", lambda text: text.replace("three", "Threee, 3"))
    archive, out = km.export(by_letters, tmp_path / "a.zip"), tmp_path / "out"
    km.align_audio(archive, folder, out)
    words, phones = read_tiers(out / "m2/m2-2.TextGrid")
    assert [text for text, _, _ in words.intervals] == ["Four", "Threee", "3", "zero"]
    assert "".join(text for text, _, _ in phones.intervals) == "fourthreeespnzero"
    assert (out / "unknown_words.txt").read_text() == "threee 2\n3 2\n"
    listed = json.loads((out / "alignments.json").read_text())["recordings"]["m2/m2-2"]["words"]
    assert [(x["label"], x["start"], x["end"]) for x in listed] == words.intervals
    assert [word for word, _, _ in read_ctm(out / "words.ctm")["m2-2"]][:2] == ["Four", "Threee"]


def respelled(text, forms):
    return re.sub(r"\w+", lambda word: forms.get(word[0].lower(), word[0]), text)


def test_a_lexicons_words_are_found_on_every_path(tiny):
    forms = {"five": "ka'", "nine": "ka", "four": "col·la", "three": "テレビ", "zero": "ışık"}
    Path("lexicon").write_text(respelled(Path("corpus/lexicon.txt").read_text(), forms))
    typed = partial(respelled, forms=forms | {"zero": "Işık"})
    train, test = make_folder("train", change=typed), make_folder("test", "test", typed)
    options = {"lexicon": "lexicon", "system": "mono", "lm_text": train}
    km.run("out", train=km.prepare_data(train, "prepared"), test=test, **options, **QUICK)
    said = km.read_transcripts("corpus/test/text")
    expected = {key: [forms.get(w.lower(), w) for w in words] for key, words in said.items()}
    assert km.read_transcripts("out/data/test/text") == expected
    assert not Path("out/guessed_lexicon.txt").exists()
    assert km.decode("out/ml/graph", test, "out/ml/again").errors.wer < 20
    Path("test/m2/m2-2.lab").write_text('"Col·laテレビ [door slams] Işık."')
    words = km.align_audio("out", test, "aligned", trust_transcripts=True).words["m2-2"]
    assert [word for word, _, _ in words] == ["Col·la", "テレビ", "[door_slams]", "Işık"]
    assert Path("aligned/unknown_words.txt").read_text() == "[door_slams] 1\n"


def test_a_recognizer_remembers_the_declared_letters(tiny, cli):
    folder = make_folder("folder", change=partial(respelled, forms={"four": "fo:", "two": "tu'"}))
    options = ["--lexicon", "letters", "--system", "mono", "--totgauss", 150, "--num-iters", 0]
    cli("run", "--train", folder, "--letters", "' : th", *options, "--nj", 1, "out")
    Path("words").write_text("Thu:'\nuth u t\n")
    km.update(km.export("out", "out.zip"), "more", words="words")
    lines = Path("more/ml/graph/phones/align_lexicon.txt").read_text().splitlines()
    entries = {line.split(maxsplit=1)[1] for line in lines if line.startswith(("th", "tu", "uth"))}
    assert {"three th r e e", "tu' t u '", "thu:' th u : '"} < entries
    assert len(entries) == 4


def test_a_list_may_mix_words_with_and_without_phones(by_letters, tmp_path):
    (tmp_path / "words").write_text("Ten,\nnite n i t\nNite\non·e\n")
    out = km.update(by_letters, tmp_path / "out", words=tmp_path / "words")
    before, after = (
        {*(exp / "ml/graph/phones/align_lexicon.txt").read_text().splitlines()}
        for exp in (by_letters, out)
    )
    assert after - before == {"ten ten t e n", "nite nite n i t", "on·e on·e o n e"}
