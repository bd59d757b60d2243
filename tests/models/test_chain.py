"""Chain models: their files, their scores and their features, beside Kaldi's."""

from pathlib import Path

import kaldiio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kaldi_margin as km
from chains import LAYOUTS, OF_KALDI, TEST, VOSK, kaldi, laid_out, needs_kaldi
from kaldi_margin.data.mfcc import Mfcc, online_options
from kaldi_margin.features.online import OnlineCmvn
from kaldi_margin.models.chain import ChainModel
from kaldi_margin.models.chain_directory import ChainDirectory

MODEL = VOSK / "am" / "final.mdl"
FEATURES = dict(kaldiio.load_ark(str(OF_KALDI / "feats.ark")))
IVECTORS = {"f1-0": [1, -2, 0.5, 3], "f1-1": [0, 1, 2, -1], "f1-2": [0, 0, 0, 0]}
PDFS = km.info(OF_KALDI / "tree")["pdfs"]


def scores(model, key):
    frames = FEATURES[key]
    frames = np.hstack([frames, np.tile(np.float32(IVECTORS[key]), (len(frames), 1))])
    rows = np.pad(frames[:, : model.dim], ((0, -len(frames) % 3), (0, 0)), "edge")
    return model.loglikes(rows.reshape(len(rows) // 3, -1)).matrix()


def test_the_scores_are_those_of_nnet3_compute():
    model = ChainModel.read(MODEL)
    for key, theirs in kaldiio.load_ark(str(OF_KALDI / "scores.ark")):
        assert_allclose(scores(model, key), theirs, atol=1e-4)
        assert_allclose(scores(model.scaled(0.7), key), 0.7 * theirs, atol=1e-4)


def test_a_round_trip_gives_the_same_bytes(tmp_path):
    ChainModel.read(MODEL).write(tmp_path / "final.mdl")
    assert (tmp_path / "final.mdl").read_bytes() == MODEL.read_bytes()


def test_the_ivectors_are_those_of_ivector_extract_online2():
    extractor = ChainDirectory(VOSK).pipeline.online.extractor
    for key, theirs in kaldiio.load_ark(str(OF_KALDI / "ivectors.ark")):
        ends = np.arange(0, len(FEATURES[key]), 10) + 1
        ours = extractor(FEATURES[key], ends, ends, np.ones(len(FEATURES[key])))
        assert np.abs(theirs).max() > 0.5
        assert_allclose(ours, theirs, atol=1e-3)


@given(st.data())
def test_a_damaged_network_is_read_or_refused(tmp_path_factory, data):
    content, path = bytearray(MODEL.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.mdl"
    marks = [at for at, byte in enumerate(content) if byte in b"<>=("]
    at = min(data.draw(st.sampled_from(marks)) + data.draw(st.integers(0, 6)), len(content) - 1)
    content[at] = data.draw(st.integers(0, 255))
    path.write_bytes(content[: data.draw(st.sampled_from([None, None, at]))])
    try:
        model = ChainModel.read(path)
    except km.InputError as error:
        assert str(path) in str(error)  # noqa: PT017
    else:
        assert model.num_pdfs == PDFS


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_scores(layout, tiny, tmp_path):
    model = laid_out(layout, tmp_path)
    assert (
        km.info(model).items() >= {"kind": "chain model", "pdfs": PDFS, "left_context": 5}.items()
    )
    for source, name in ((model, "ours.ark"), (VOSK, "usual.ark")):
        assert km.compute_loglikes("corpus/test", source, name) == 12
    assert Path("ours.ark").read_bytes() == Path("usual.ark").read_bytes()
    lengths = (len(own) for _, own in kaldiio.load_scp_sequential("data/test/feats.scp"))
    assert km.info("ours.ark")["frames"] == sum(-(-length // 3) for length in lengths)


def test_data_that_was_opened_for_other_features_gets_the_models(tiny):
    for name, data in (("ours.ark", km.open_data("corpus/test")), ("usual.ark", "corpus/test")):
        km.compute_loglikes(data, VOSK, name)
    assert Path("ours.ark").read_bytes() == Path("usual.ark").read_bytes()


@pytest.mark.parametrize(
    "name", sorted(str(f.relative_to(VOSK)) for f in VOSK.rglob("*") if f.is_file())
)
@pytest.mark.parametrize("fault", ["missing", "cut"])
def test_a_partial_folder_is_refused_by_the_files_name(name, fault, tiny, cli):
    file = Path("exp/vosk", name)
    if fault == "missing":
        file.unlink()
    else:
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 3] + b"\n?")
    if (fault, file.name) == ("missing", "word_boundary.int"):  # Some released models have none.
        cli("align-audio", "exp/vosk", "corpus/test", "out")
    else:
        assert file.name in cli.error("align-audio", "exp/vosk", "corpus/test", "out")


def test_pitch_is_refused_by_name(tiny, cli):
    Path("exp/vosk/conf/pitch.conf").write_text("--sample-frequency=8000\n")
    assert "pitch.conf: the model takes pitch features" in cli.error("info", "exp/vosk")


def layer(name, kind, source, options):
    return (
        f"component name={name} type={kind}Component {options}\n"
        f"component-node name={name} component={name} input={source}\n"
    )


def affine(name, source, size, outputs):
    return layer(name, "NaturalGradientAffine", source, f"input-dim={size} output-dim={outputs}")


def convolution(name, source, filters, heights, more=""):
    shape = f"num-filters-in={filters[0]} num-filters-out={filters[1]} height-in={heights[0]}"
    offsets = f"height-out={heights[1]} height-offsets=-1,0,1 time-offsets=-1,0,1 {more}"
    return layer(name, "TimeHeightConvolution", source, f"{shape} {offsets}")


SPLICED = "Append(Offset(input, -1), input, Offset(input, 1), ReplaceIndex(ivector, t, 0))"
NETWORKS = {
    "tdnn": layer("lda", "FixedAffine", SPLICED, "matrix=lda.mat")
    + affine("a", "lda", 64, 12)
    + layer("b", "RectifiedLinear", "a", "dim=12")
    + layer("c", "Normalize", "b", "dim=12 target-rms=0.5 add-log-stddev=true")
    + layer("d", "Affine", "Append(Offset(c, -3), c, Offset(c, 2))", "input-dim=39 output-dim=12")
    + layer("e", "Tanh", "d", "dim=12")
    + layer("f", "Dropout", "e", "dim=12 dropout-proportion=0.2")
    + "dim-range-node name=g input-node=f dim-offset=2 dim=8\n"
    + layer("last", "Sigmoid", "Append(g, Const(0.5, 4))", "dim=12"),
    "tdnnf": affine("a", SPLICED, 64, 12)
    + layer("b", "BatchNorm", "a", "dim=12")
    + layer("c", "GeneralDropout", "b", "dim=12 dropout-proportion=0.3 continuous=true")
    + layer("d", "Tdnn", "c", "input-dim=12 output-dim=5 time-offsets=-3,0 use-bias=false")
    + layer("e", "Tdnn", "d", "input-dim=5 output-dim=12 time-offsets=0,3")
    + layer("f", "NoOp", "Sum(Scale(0.66, c), e)", "dim=12")
    + layer("g", "Linear", "f", "input-dim=12 output-dim=12")
    + layer("last", "ScaleAndOffset", "g", "dim=12 block-dim=4")
    + layer("xent", "LogSoftmax", "g", "dim=12")
    + "output-node name=output-xent input=xent\n",
    "cnn": layer("a", "Linear", "ReplaceIndex(ivector, t, 0)", "input-dim=4 output-dim=20")
    + layer("b", "SpecAugmentTimeMask", "input", "dim=20")
    + layer(
        "c",
        "Permute",
        "Append(b, a)",
        f"column-map={','.join(str(n // 2 + n % 2 * 20) for n in range(40))}",
    )
    + convolution("d", "c", (2, 3), (20, 20))
    + layer("e", "BatchNorm", "d", "dim=60 block-dim=3 target-rms=2")
    + convolution("f", "e", (3, 2), (20, 10), "height-subsample-out=2")
    + affine("last", "f", 20, 12),
}


@pytest.fixture
def make_model(tmp_path, monkeypatch):
    """Kaldi draws a network's weights, and gathers the statistics of its batchnorm."""
    monkeypatch.chdir(tmp_path)
    kaldiio.save_mat("lda.mat", np.random.default_rng(0).normal(0, 0.02, (64, 65)).astype("f"))
    kaldiio.save_ark("ivectors.ark", {key: np.float32(own) for key, own in IVECTORS.items()})
    kaldiio.save_ark(
        "online.ark",
        {k: np.float32([own] * len(FEATURES[k])) for k, own in IVECTORS.items()},
        scp="online.scp",
    )
    Path("post").write_text("".join(f"{k}{' [ 0 1 ]' * len(own)}\n" for k, own in FEATURES.items()))

    def make(layers, binary=True):
        head = "input-node name=input dim=20\ninput-node name=ivector dim=4\n"
        tail = affine("scores", "last", 12, PDFS) + "output-node name=output input=scores\n"
        Path("config").write_text(head + layers + tail)
        kaldi("nnet3-init config 0.raw")
        options = f"--num-pdfs={PDFS} --left-context=9 --right-context=9 --online-ivector-period=1"
        options += " --online-ivectors=scp:online.scp"
        egs = f"nnet3-get-egs {options} ark:{OF_KALDI}/feats.ark ark:post ark:-"
        train = "nnet3-train --use-gpu=no 'nnet3-copy --learning-rate=1e-4 0.raw - |' ark:- 1.raw"
        kaldi(
            f"{egs} | nnet3-merge-egs --minibatch-size=1:8 ark:- ark:- | {train}"
            if "BatchNorm" in layers
            else "cp 0.raw 1.raw"
        )
        kaldi(f"nnet3-am-init --binary={str(binary).lower()} {MODEL} 1.raw final.mdl")
        return Path("final.mdl")

    return make


@needs_kaldi
@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("name", NETWORKS)
def test_kaldis_networks_score_as_in_kaldi_before_and_after_a_change(name, binary, make_model):
    model, random = (
        ChainModel.read(path := make_model(NETWORKS[name], binary)),
        np.random.default_rng(0),
    )
    model.write(Path("same.mdl"))
    assert Path("same.mdl").read_bytes() == path.read_bytes()
    moved = {
        n: own + random.normal(0, 0.02, own.shape).astype("f") for n, own in model.weights.items()
    }
    model.with_arrays(moved).write(Path("moved.mdl"))
    for file, own in ((path, model), ("moved.mdl", model.with_arrays(moved))):
        options = "--frame-subsampling-factor=3 --use-priors=true --ivectors=ark:ivectors.ark"
        kaldi(f"nnet3-compute {options} {file} ark:{OF_KALDI}/feats.ark ark:scores.ark")
        for key, theirs in kaldiio.load_ark("scores.ark"):
            assert_allclose(scores(own, key), theirs, atol=1e-4, rtol=1e-5)


@needs_kaldi
@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        (
            affine("a", "input", 20, 30) + layer("last", "LstmNonlinearity", "a", "cell-dim=6"),
            "LstmNonlinearityComponent is not",
        ),
        (
            affine("last", "Append(input, IfDefined(Offset(last, -3)))", 32, 12),
            "the descriptor IfDefined",
        ),
    ],
)
def test_other_networks_are_refused_by_name(layers, cause, make_model, cli):
    assert cause in cli.error("info", make_model(layers))


@needs_kaldi
def test_filterbanks_and_online_cmvn_are_kaldis(tmp_path, monkeypatch):
    import soundfile

    monkeypatch.chdir(tmp_path)
    samples = np.concatenate([soundfile.read(f)[0] for f in sorted(TEST.parent.glob("audio/m2*"))])
    soundfile.write("a.wav", samples, 8000)
    Path("fbank.conf").write_text("--sample-frequency=8000\n--num-mel-bins=20\n--dither=0\n")
    Path("cmvn.conf").write_text("--norm-vars=true\n--cmn-window=300\n--speaker-frames=300\n")
    statistics = VOSK / "ivector/global_cmvn.stats"
    kaldi("echo a a.wav | compute-fbank-feats --config=fbank.conf scp:- ark:raw.ark")
    kaldi(f"apply-cmvn-online --config=cmvn.conf {statistics} ark:raw.ark ark:normalized.ark")
    ours = Mfcc("fbank.conf", 0, online_options(Path("fbank.conf")))(samples, 8000, "a")
    assert len(ours) > 400
    assert_allclose(ours, dict(kaldiio.load_ark("raw.ark"))["a"], atol=2e-3)
    ours = OnlineCmvn.read(statistics, Path("cmvn.conf"))(ours)
    assert_allclose(ours, dict(kaldiio.load_ark("normalized.ark"))["a"], atol=2e-3)
