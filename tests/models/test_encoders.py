"""Heads on pretrained encoders. These encoders are tiny and random, so no hub is needed."""

import json
import shutil
import zipfile
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import torch
import transformers
from numpy.testing import assert_allclose
from safetensors.torch import load_file
from torch.nn import functional

import kaldi_margin as km
from helpers import TINY, directories, edit_text
from kaldi_margin.features import pretrained
from kaldi_margin.features.encoder import _loaded
from kaldi_margin.features.pretrained import load_pretrained

INPUTS = directories("tri3")
SIZES = {
    "hidden_size": 16,
    "num_hidden_layers": 3,
    "num_attention_heads": 2,
    "intermediate_size": 16,
}
AUDIO = "corpus/audio/m3-4.flac"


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
    config = transformers.Wav2Vec2Config(
        conv_dim=(8,) * 7, num_conv_pos_embedding_groups=2, **SIZES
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
    save_whisper("encoder")
    km.train_nnet(*INPUTS[:3], "out", encoder="encoder", width=8, num_epochs=1, nj=1)
    save_whisper("encoder", seed=1)
    _loaded.cache_clear()
    assert "has other weights" in cli.error("decode", "exp/tri3/graph", "data/test", "out/decode")


def test_the_recipe_on_lhotse_cuts_and_transcribe(encoders, tiny, monkeypatch):
    from lhotse import CutSet, Recording, SupervisionSegment

    monkeypatch.setattr("kaldi_margin.models.network_options._EPOCHS_ON_AN_ENCODER", 0.25)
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


@pytest.mark.parametrize(
    ("family", "options", "cause"),
    [
        ("SEW", {"conv_dim": (8,) * 13}, "a vector every 4[01].* ms. An encoder"),
        ("Wav2Vec2", {"conv_dim": (8,) * 7, "conv_stride": (5, 2, 2, 2, 2, 2, 1)}, "every 10.* ms"),
        ("Wav2Vec2Bert", {}, "is a wav2vec2-bert model. An encoder"),
    ],
)
def test_other_frame_rates_and_inputs_are_refused(family, options, cause, tmp_path):
    config = getattr(transformers, f"{family}Config")(**SIZES, **options)
    transformers.AutoModel.from_config(config).save_pretrained(tmp_path)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(tmp_path)
    with pytest.raises(km.InputError, match=cause):
        load_pretrained(str(tmp_path), "cpu")


def test_weights_in_several_files_give_what_transformers_gives(encoders, tmp_path):
    model = transformers.Wav2Vec2ForCTC.from_pretrained(encoders / "wav2vec2").eval()
    model.save_pretrained(tmp_path, max_shard_size="10KB")
    (extractor := transformers.Wav2Vec2FeatureExtractor()).save_pretrained(tmp_path)
    assert len(list(tmp_path.glob("*.safetensors"))) > 1
    inputs = extractor(noise(8000), sampling_rate=16000, return_tensors="pt")
    with torch.no_grad():
        layer = model(inputs.input_values, output_hidden_states=True).hidden_states[2][0]
    found = load_pretrained(str(tmp_path), "cpu").encode(noise(8000))
    assert_allclose(found[:, :16], functional.layer_norm(layer, (16,)), atol=1e-2)


@pytest.mark.parametrize("pointer", ["config", "index"])
def test_nothing_points_the_loader_to_a_pickle(pointer, encoders, tmp_path, monkeypatch):
    place = Path(shutil.copytree(encoders / "wav2vec2", tmp_path / "encoder"))
    torch.save(weights := load_file(place / "model.safetensors"), place / "adapter_model.bin")
    (place / "model.safetensors").unlink()
    if pointer == "config":
        edit_text(place / "config.json", "{", '{"transformers_weights": "adapter_model.bin",')
    else:
        index = {"metadata": {}, "weight_map": dict.fromkeys(weights, "adapter_model.bin")}
        (place / "model.safetensors.index.json").write_text(json.dumps(index))
    unpickled = []
    monkeypatch.setattr(torch, "load", lambda file, **_: unpickled.append(file) or weights)
    with pytest.raises(km.InputError, match="cannot be loaded"):
        load_pretrained(str(place), "cpu")
    assert unpickled == []


@pytest.fixture
def hub(encoders, tmp_path, monkeypatch):
    """A folder that stands for the hub's one model, and the names that were asked for."""
    place, asked = Path(shutil.copytree(encoders / "whisper", tmp_path / "hub")), []

    def download(name, filename, **_):
        asked.append(filename)
        if not (place / filename).exists():
            raise huggingface_hub.errors.LocalEntryNotFoundError(filename)
        return str(place / filename)

    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    for kind in (transformers.AutoConfig, transformers.AutoFeatureExtractor):

        def load(name, real=kind.from_pretrained, **options):
            return real(place if name == "someone/whisper" else name, **options)

        monkeypatch.setattr(kind, "from_pretrained", load)
    return place, asked


def test_the_hub_is_never_asked_to_convert_a_pickled_model(hub, monkeypatch):
    (place, asked), conversions = hub, []
    (place / "model.safetensors").rename(place / "pytorch_model.bin")
    # Left to itself, transformers finds no safetensors, believes that it is online, and asks.
    loader = pytest.importorskip("transformers.modeling_utils")
    monkeypatch.setattr(loader, "is_offline_mode", lambda: False)
    monkeypatch.setattr(loader, "cached_file", lambda *_, **__: None)
    monkeypatch.setattr(loader, "auto_conversion", lambda *a, **_: conversions.append(a))
    with pytest.raises(km.InputError, match=r"someone/whisper .* has no model\.safetensors"):
        load_pretrained("someone/whisper", "cpu")
    assert (asked, conversions) == (["model.safetensors", "model.safetensors.index.json"], [])


@pytest.mark.parametrize("origin", ["hub", "folder"])
def test_an_archive_has_its_encoder_and_not_its_path(origin, encoders, hub, tiny, monkeypatch):
    monkeypatch.setattr("kaldi_margin.models.network_options._EPOCHS_ON_AN_ENCODER", 0.25)
    place = hub[0] if origin == "hub" else shutil.copytree(encoders / "wav2vec2", tiny / "secret")
    edit_text(place / "config.json", "{", f'{{"_name_or_path": "{place}", "vocab": "{place}/v",')
    name = "someone/whisper" if origin == "hub" else place
    sets = {"train": "corpus/test", "dev": "corpus/test"}
    km.run("out", **sets, totgauss=70, num_iters=0, nnet=True, encoder=name, nj=1)
    expected, archive = km.transcribe("out", AUDIO), km.export("out", "a.zip")
    with zipfile.ZipFile(archive) as file:
        assert [n for n in file.namelist() if str(tiny.parent).encode() in file.read(n)] == []
        file.extractall("unpacked")
    packed, own = (
        load_file(Path(p, "model.safetensors")) for p in ("unpacked/nnet_final/encoder", place)
    )
    used = {
        key.removeprefix("wav2vec2.") for key in own if key.startswith(("encoder.", "wav2vec2."))
    }
    assert packed.keys() == used - {"masked_spec_embed"}

    shutil.rmtree(place)
    _loaded.cache_clear()
    assert km.transcribe(archive, AUDIO) == expected
    assert km.export(archive, "b.zip").read_bytes() == archive.read_bytes()
    km.align_audio(archive, "corpus/test", "grids", trust_transcripts=True)
    km.learn_boundaries(archive, "corpus/test", "grids", "taught")
    km.update("taught", "single", grammar="isolated")
    assert km.transcribe(Path("taught").rename("moved"), AUDIO) == expected
    assert len(km.transcribe("single", AUDIO).words[AUDIO]) == 1
    km.align("corpus/test", "out/lang", "single/nnet_final", "ali", nj=1)
    assert km.info("ali")["encoder"] == str(tiny / "single/nnet_final/encoder")


def test_an_encoder_is_found_where_it_moved_with_the_network(audible, cli):
    save_whisper("project/models/encoder")
    options = {"encoder": "project/models/encoder", "width": 8, "num_epochs": 1, "nj": 1}
    km.train_nnet(*INPUTS[:3], "project/exp/nnet", **options)
    Path("project").rename("moved")
    _loaded.cache_clear()
    assert km.decode("exp/tri3/graph", "data/test", "moved/exp/nnet/decode").errors.words == 28
    shutil.rmtree("moved/models")
    shutil.rmtree("moved/exp/nnet/encoded")
    error = cli.error("decode", "exp/tri3/graph", "data/test", "moved/exp/nnet/decode")
    assert "project/models/encoder: no such folder" in error
