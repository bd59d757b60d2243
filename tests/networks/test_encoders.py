"""Heads on pretrained encoders. These encoders are tiny and random, so no hub is needed."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from numpy.testing import assert_allclose
from torch.nn import functional

import kaldi_margin as km
from helpers import TINY, directories, edit_text
from kaldi_margin.networks import pretrained
from kaldi_margin.networks.pretrained import load_pretrained

INPUTS = directories("tri3")


def save_whisper(place, seed=0):
    torch.manual_seed(seed)
    sizes = {"d_model": 16, "encoder_layers": 3, "decoder_layers": 1, "max_source_positions": 60}
    for side in ("encoder", "decoder"):
        sizes |= {f"{side}_attention_heads": 2, f"{side}_ffn_dim": 16}
    tokens = dict.fromkeys(
        ["pad_token_id", "bos_token_id", "eos_token_id", "decoder_start_token_id"], 0
    )
    config = transformers.WhisperConfig(vocab_size=4, init_std=0.2, **sizes, **tokens)
    transformers.WhisperModel(config).save_pretrained(place)
    transformers.WhisperFeatureExtractor().save_pretrained(place)


def save_wav2vec2(place):
    sizes = {
        "hidden_size": 16,
        "num_hidden_layers": 3,
        "num_attention_heads": 2,
        "intermediate_size": 16,
    }
    config = transformers.Wav2Vec2Config(
        conv_dim=(8,) * 7, num_conv_pos_embedding_groups=2, **sizes
    )
    transformers.Wav2Vec2ForCTC(config).save_pretrained(place)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(place)


@pytest.fixture(scope="module")
def encoders(tmp_path_factory):
    home = tmp_path_factory.mktemp("encoders")
    save_whisper(home / "whisper")
    save_wav2vec2(home / "wav2vec2")
    return home


@pytest.fixture
def audible(tiny):
    """The tiny experiment, with audio beside its stored features."""
    for part in ("train", "test"):
        text = (TINY / "corpus" / part / "wav.scp").read_text()
        Path("data", part, "wav.scp").write_text(text.replace("audio/", "corpus/audio/"))


def noise(samples):
    return np.random.default_rng(0).normal(0, 0.1, samples).astype(np.float32)


def test_whispers_layers_give_what_its_own_forward_does_on_a_whole_window(encoders):
    samples = noise(60 * 320)
    extractor = transformers.WhisperFeatureExtractor()
    mel = extractor(samples, sampling_rate=16000, max_length=len(samples), return_tensors="pt")
    model = transformers.WhisperModel.from_pretrained(encoders / "whisper").get_encoder().eval()
    with torch.no_grad():
        states = model(mel.input_features, output_hidden_states=True)
    layers = states.hidden_states[2][0], states.last_hidden_state[0]
    expected = torch.cat([functional.layer_norm(layer, (16,)) for layer in layers], 1)
    assert_allclose(
        load_pretrained(str(encoders / "whisper"), "cpu").encode(samples), expected, atol=1e-2
    )


@pytest.mark.parametrize("name", ["whisper", "wav2vec2"])
@pytest.mark.parametrize("vectors", [5, 59, 60, 61, 113, 200])
def test_windows_join_with_a_vector_for_every_20_ms_in_its_place(
    name, vectors, encoders, monkeypatch
):
    monkeypatch.setattr(pretrained, "_WINDOW", 60)
    model = load_pretrained(str(encoders / name), "cpu")
    real = model._layers

    def numbered(samples):
        """As many vectors as the encoder gives, each with the sample that it begins at."""
        count = real(samples)[0].shape[1]
        return [
            functional.one_hot(torch.tensor(samples[::320][:count]).long() % 16, 16)[None].float()
        ] * 2

    model._layers = numbered
    found = model.encode(np.arange(vectors).repeat(320).astype(np.float32))[:, :16].argmax(axis=1)
    assert len(found) in (vectors - 1, vectors)
    assert found.tolist() == (np.arange(len(found)) % 16).tolist()


@pytest.mark.parametrize("name", ["whisper", "wav2vec2"])
def test_outputs_are_computed_once_for_both_stages_and_decoding(
    name, encoders, audible, monkeypatch
):
    calls, encode = [], pretrained.Pretrained.encode
    monkeypatch.setattr(pretrained.Pretrained, "encode", lambda *a: calls.append(1) or encode(*a))
    dev = {"dev": "data/test", "graph": "exp/tri3/graph", "nj": 1}
    first = km.train_nnet(
        *INPUTS[:3], "nnet", encoder=encoders / name, **dev, width=32, num_epochs=2
    )
    assert first.history[1]["objective"] > first.history[0]["objective"]
    km.train(*INPUTS, "final", init="nnet", **dev, num_iters=1)
    assert km.decode("exp/tri3/graph", "data/test", "final/decode", nj=1).errors.words == 28
    assert len(km.align("data/test", "data/lang", "final", "ali", nj=1).words) == 12
    assert len(calls) == 48 + 12
    assert not Path("final/decode/trans.1").exists()
    assert km.info("ali")["encoder"] == str(encoders / name)


def test_what_an_encoder_cannot_do_is_named(encoders, audible, cli):
    train = (
        "train-nnet",
        "--num-epochs",
        1,
        "--width",
        8,
        "--nj",
        1,
        *INPUTS[:3],
        "out",
        "--encoder",
    )
    Path("empty").mkdir()
    assert "cannot be loaded" in cli.error(*train, "empty")
    transformers.BertConfig().save_pretrained("bert")
    assert "is a bert model" in cli.error(*train, "bert")
    shutil.copytree(encoders / "whisper", "pickled")
    Path("pickled/model.safetensors").rename("pickled/pytorch_model.bin")
    assert "cannot be loaded" in cli.error(*train, "pickled")

    edit_text("data/train/wav.scp", "f1-1.flac", "f1-0.flac")
    assert (
        "skipped 1 with audio and features that differ in length (f1-1)"
        in cli(*train, encoders / "whisper").err
    )
    Path("data/test/wav.scp").unlink()
    assert "data/test has no audio" in cli.error(
        "decode", "exp/tri3/graph", "data/test", "out/decode"
    )


def test_an_encoder_whose_weights_have_changed_is_refused(audible, cli):
    from kaldi_margin.networks.encoder import _loaded

    save_whisper("encoder")
    km.train_nnet(*INPUTS[:3], "out", encoder="encoder", width=8, num_epochs=1, nj=1)
    save_whisper("encoder", seed=1)
    _loaded.cache_clear()
    assert "has other weights" in cli.error("decode", "exp/tri3/graph", "data/test", "out/decode")


def test_the_recipe_on_lhotse_cuts_and_transcribe(encoders, tiny, monkeypatch):
    from lhotse import CutSet, Recording, SupervisionSegment

    monkeypatch.setattr("kaldi_margin.plugin.schedule._EPOCHS_ON_AN_ENCODER", 0.25)
    cuts = []
    for line in Path("corpus/train/text").read_text().splitlines():
        key, text = line.split(None, 1)
        cuts.append(cut := Recording.from_file(f"corpus/audio/{key}.flac").to_cut())
        cut.supervisions = [
            SupervisionSegment(key, key, 0, cut.duration, text=text, speaker=key[:2])
        ]
    km.run(
        "out",
        train=CutSet(cuts),
        lexicon="corpus/lexicon.txt",
        totgauss=70,
        num_iters=1,
        nnet=True,
        encoder=encoders / "whisper",
        nj=1,
    )
    cached = set(Path("out/nnet/encoded").glob("*/*"))
    assert list(km.transcribe("out", "corpus/audio/m3-4.flac").words) == ["corpus/audio/m3-4.flac"]
    aligned = km.align_audio("out", "corpus/test", "aligned").words["m3-4"]
    assert [word for word, _, _ in aligned] == ["ONE", "FOUR", "SIX", "ONE"]
    assert (len(cached), cached) == (48, set(Path("out/nnet/encoded").glob("*/*")))
