"""The commands that take a chain model as it is, and `update`. Stock Vosk judges new graphs."""

import shutil
from pathlib import Path

import pytest

import kaldi_margin as km
from chains import TEST, VOSK, contents, heard_by_vosk, laid_out, recordings, table

SAID = {key: text.split() for key, text in table(TEST / "text").items()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return recordings(TEST, tmp_path_factory.mktemp("speech"))


@pytest.fixture(scope="module")
def heard(folder):
    return heard_by_vosk(VOSK, folder)


def errors(found):
    return km.score(SAID, found)[0].errors


def test_decode_gives_what_stock_vosk_hears(folder, heard, tmp_path):
    decoding = km.decode(VOSK, folder, tmp_path, nj=1)
    assert decoding.hypotheses == heard
    assert decoding.errors.errors == errors(heard) < 10


@pytest.mark.parametrize("layout", ["hclg", "kaldi"])
def test_our_decoder_searches_a_whole_graph(layout, folder, heard, tmp_path):
    decoding = km.decode(laid_out(layout, tmp_path), folder, tmp_path / "decode")
    assert decoding.errors.errors <= errors(heard) + 1
    assert (tmp_path / "decode/lat.1.gz").exists()


@pytest.mark.parametrize("layout", ["zip", "kaldi"])
def test_transcribe_and_align_audio_agree_on_words_and_times(layout, folder, tmp_path):
    model, files = laid_out(layout, tmp_path), [folder / "m2-2.wav", folder / "m3-5.wav"]
    found = km.transcribe(model, *files, nj=1).words
    aligned = km.align_audio(model, folder, tmp_path / "aligned").words
    assert {key: [word for word, *_ in own] for key, own in aligned.items()} == SAID
    for file in files:
        for one, other in zip(found[str(file)], aligned[file.stem], strict=True):
            assert one[0] == other[0]
            assert one[1] == pytest.approx(other[1], abs=0.1)


@pytest.mark.parametrize("layout", ["ngram", "const", "flat", "hclg"])
def test_stock_vosk_recognizes_an_added_word(layout, folder, heard, tmp_path):
    """The model's SIX gets a twin, and the text makes that the likelier spelling."""
    model = laid_out(layout, tmp_path)
    (words := tmp_path / "words").write_text("SICKS SIX\n")
    (text := tmp_path / "text").write_text("SICKS\nSICKS SICKS\n")
    lang = tmp_path / "lang" if layout == "hclg" else None
    new = km.update(model, tmp_path / "new", words=words, lm_text=text, lang=lang)
    found = heard_by_vosk(new, folder)
    assert any("SICKS" in own for own in found.values())
    respelled = {k: [w.replace("SICKS", "SIX") for w in own] for k, own in found.items()}
    assert errors(respelled) <= errors(heard) + 1
    changed = {Path(n).name for n, data in contents(model).items() if contents(new).get(n) != data}
    assert changed <= {"HCLr.fst", "Gr.fst", "HCLG.fst", "words.txt"}


def test_a_list_alone_adds_a_word_and_the_copy_can_be_changed_again(folder, tmp_path):
    """SEVEN gets another sound, so only the new word has its old one."""
    (tmp_path / "one").write_text("HEPTA SEVEN\nSEVEN ZERO ZERO\n")
    (tmp_path / "two").write_text("FIFE\n")
    first = km.update(VOSK, tmp_path / "first", words=tmp_path / "one")
    second = km.update(first, tmp_path / "second", words=tmp_path / "two")
    assert heard_by_vosk(second, folder)["m2-1"] == ["HEPTA"]
    assert "FIFE" in (second / "guessed_lexicon.txt").read_text()


def test_an_earlier_copy_is_replaced_and_other_files_stay(folder, tmp_path):
    (words := tmp_path / "words").write_text("SICKS SIX\n")
    out = km.update(
        laid_out("hclg", tmp_path), tmp_path / "out", words=words, lang=tmp_path / "lang"
    )
    km.decode(out, folder, out / "decode")
    km.update(VOSK, out, words=words)
    assert not (out / "graph/HCLG.fst").exists()
    assert (out / "decode/hyp.txt").exists()
    (out / "conf/model.conf").write_text(edited := "--beam=9\n")
    with pytest.raises(km.InputError, match=r"model\.conf has changed since"):
        km.update(VOSK, out, words=words)
    assert (out / "conf/model.conf").read_text() == edited


@pytest.mark.parametrize(
    ("layout", "line", "cause"),
    [
        ("ngram", "1984", "cannot spell 1984"),
        ("ngram", "NEW zz yy", "neither the model's words nor its phones"),
        ("hclg", "SICKS SIX", "no n-grams to add to"),
        ("rescore", "SICKS SIX", "rescores with the old words"),
    ],
)
def test_words_that_cannot_be_added_are_refused(layout, line, cause, tmp_path, cli):
    model = laid_out(layout, tmp_path)
    if layout == "rescore":
        shutil.copytree(model / "conf", model / "rescore")
    (tmp_path / "words").write_text(line)
    assert cause in cli.error("update", "--words", tmp_path / "words", model, tmp_path / "out")
    assert not contents(tmp_path / "out")
