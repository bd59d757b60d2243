"""Kaldi itself reads what we write. These need its programs on the PATH, and some its scripts."""

import os
import shutil
import subprocess
from pathlib import Path

import kaldiio
import pytest
import soundfile
from numpy.testing import assert_allclose

import kaldi_margin as km
from helpers import TINY, relative_distances
from kaldi_margin.data.utterances import split_by_speaker
from readers import Lang, Symbols, read_alignments

WSJ = Path(os.environ.get("KALDI_ROOT", "kaldi")).resolve() / "egs/wsj/s5"
pytestmark = pytest.mark.skipif(
    not shutil.which("gmm-latgen-faster"), reason="needs Kaldi's programs on the PATH"
)
needs_scripts = pytest.mark.skipif(not WSJ.is_dir(), reason="needs Kaldi's scripts in KALDI_ROOT")
CMVN = "apply-cmvn --utt2spk=ark:{0}/utt2spk scp:{0}/cmvn.scp scp:{0}/feats.scp ark:-"
FEATURES = f"ark:{CMVN} | add-deltas ark:- ark:- |"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A recipe directory in which every step is ours."""
    home, corpus = tmp_path_factory.mktemp("recipe"), TINY / "corpus"
    sets = {"train": corpus / "train", "test": corpus / "test", "lexicon": corpus / "lexicon.txt"}
    km.run(home, **sets, totgauss=100, competitors="lattice", num_iters=1, nj=2)
    for name in ("steps", "utils"):
        (home / name).symlink_to(WSJ / name)
    (home / "path.sh").write_text("export PATH=$PWD/utils:$PATH LC_ALL=C\n")
    return home


@pytest.fixture
def kaldi(built, monkeypatch):
    monkeypatch.chdir(built)

    def run(command):
        done = subprocess.run(
            ["bash", "-c", f". ./path.sh; {command}"], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def kaldi_decodes(kaldi, graph, exp):
    Path(exp, "kaldi").mkdir(exist_ok=True)
    files = f"'{FEATURES.format('data/test')}' 'ark:| gzip > {exp}/kaldi/lat.1.gz'"
    options = "--acoustic-scale=0.1 --beam=16 --max-active=7000 --allow-partial=true"
    kaldi(f"gmm-latgen-faster {options} {exp}/final.mdl {graph}/HCLG.fst {files}")
    return best_paths(kaldi, f"{exp}/kaldi")


def best_paths(kaldi, directory):
    lattices = f"'ark:gunzip -c {directory}/lat.1.gz |'"
    kaldi(f"lattice-best-path --acoustic-scale=0.1 {lattices} ark,t:hyp")
    words = Symbols("lang/words.txt")
    return {key: words.spell(map(int, ids)) for key, ids in km.read_transcripts("hyp").items()}


@needs_scripts
def test_kaldi_validates_our_directories(kaldi):
    assert "Success" in kaldi("utils/validate_data_dir.sh data/train")
    assert "SUCCESS" in kaldi("utils/validate_lang.pl lang")


def test_kaldi_decodes_with_our_models_and_graph_and_reads_our_lattices(kaldi):
    km.train("data/train", "lang", "ali", "denlats", "unnormalized", unnormalized=True, ml_weight=0)
    for exp in ("final", "unnormalized"):
        ours = km.decode("ml/graph", "data/test", f"{exp}/ours").hypotheses
        assert kaldi_decodes(kaldi, "ml/graph", exp) == ours == best_paths(kaldi, f"{exp}/ours")


def test_scores_go_to_kaldis_decoder_and_come_from_its_model(kaldi):
    plain = km.decode("ml/graph", "data/test", "plain").hypotheses
    Path("mapped").mkdir()
    decoder = "latgen-faster-mapped --acoustic-scale=0.1 --beam=16 ml/final.mdl ml/graph/HCLG.fst"
    km.compute_loglikes("data/test", "ml", f"ark:| {decoder} ark:- 'ark:|gzip > mapped/lat.1.gz'")
    assert best_paths(kaldi, "mapped") == plain
    likes = f"{FEATURES.format('data/test')} gmm-compute-likes ml/final.mdl ark:- ark:- |"
    assert km.decode("ml/graph", "data/test", "given", loglikes=likes).hypotheses == plain


def test_kaldis_programs_compute_our_features_and_statistics(kaldi):
    config = "--config=data/test/conf/mfcc.conf"
    Path("wav").mkdir()
    for key in (data := km.open_data("data/test")).speakers:
        soundfile.write(f"wav/{key}.wav", *data.audio(key))
    Path("wav/wav.scp").write_text("".join(f"{key} wav/{key}.wav\n" for key in data.speakers))
    kaldi(f"compute-mfcc-feats {config} scp:wav/wav.scp ark:wav/feats")
    kaldi("compute-cmvn-stats --spk2utt=ark:data/test/spk2utt ark:wav/feats ark:wav/cmvn")
    for key, features in kaldiio.load_ark("wav/feats"):
        assert_allclose(data.features(key), features, atol=0.01)
    for speaker, statistics in kaldiio.load_ark("wav/cmvn"):
        assert_allclose(data.cmvn(speaker), statistics, rtol=1e-3, atol=0.5)


def test_kaldis_programs_align_as_we_do(kaldi):
    lang = Lang(Path("lang"))
    strings = {key: lang.word_ids(w) for key, w in km.read_transcripts("data/train/text").items()}
    Path("text.int").write_text(
        "".join(f"{k} {' '.join(map(str, s))}\n" for k, s in strings.items())
    )
    Path("aligned").mkdir()
    Path("aligned/num_jobs").write_text("1\n")
    graphs = "ark:compile-train-graphs ml/tree ml/final.mdl lang/L.fst ark:text.int ark:- |"
    options = "--transition-scale=1 --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=40"
    files = f"'{graphs}' '{FEATURES.format('data/train')}' 'ark:| gzip > aligned/ali.1.gz'"
    kaldi(f"gmm-align-compiled {options} ml/final.mdl {files}")
    ours, theirs = (read_alignments(place) for place in ("ali", "aligned"))
    assert sum((ours[key] == theirs[key]).mean() for key in theirs) > 0.99 * len(ours)


@needs_scripts
def test_kaldi_makes_a_graph_from_our_lang_and_tree(kaldi):
    kaldi("utils/mkgraph.sh lang ml kaldi_graph")
    assert (
        kaldi_decodes(kaldi, "kaldi_graph", "ml")
        == km.decode("ml/graph", "data/test", "ml/ours").hypotheses
    )


@needs_scripts
def test_kaldi_aligns_as_we_do(kaldi):
    kaldi("steps/align_si.sh --nj 2 data/train lang ml kaldi_ali")
    ours, theirs = (read_alignments(place) for place in ("ali", "kaldi_ali"))
    assert sum((ours[key] == theirs[key]).mean() for key in theirs) > 0.99 * len(ours)


@needs_scripts
def test_train_mmi_on_our_alignments_and_lattices_gives_our_model(kaldi):
    kaldi("steps/train_mmi.sh --boost 0.1 data/train lang ali denlats kaldi_mmi")
    km.train(
        "data/train",
        "lang",
        "ali",
        "denlats",
        "mmi",
        criterion="mmi",
        boost=0.1,
        cmd=f"{WSJ}/utils/run.pl",
        nj=2,
    )
    assert max(relative_distances("mmi/final.mdl", "kaldi_mmi/final.mdl", "ml/final.mdl")) < 0.01


@pytest.mark.parametrize(
    "options", [{"cancel": False}, {"drop_frames": True}, {"acwt": 0.05, "tau": 20}]
)
@needs_scripts
def test_the_other_options_of_train_mmi(options, kaldi):
    flags = " ".join(
        f"--{name.replace('_', '-')} {str(value).lower()}" for name, value in options.items()
    )
    kaldi(f"steps/train_mmi.sh --num-iters 2 {flags} data/train lang ali denlats kaldi_mmi")
    km.train(
        "data/train",
        "lang",
        "ali",
        "denlats",
        "other",
        criterion="mmi",
        num_iters=2,
        stage=0,
        **options,
    )
    assert max(relative_distances("other/final.mdl", "kaldi_mmi/final.mdl", "ml/final.mdl")) < 0.01


@pytest.mark.parametrize("nj", [2, 3, 5, 8])
@needs_scripts
def test_jobs_are_split_as_kaldi_splits_them(nj, kaldi):
    speakers = {f"s{s:02}-{u:02}": f"s{s:02}" for s in range(23) for u in range(1 + s * s % 17)}
    Path("utt2spk").write_text("".join(f"{key} {speaker}\n" for key, speaker in speakers.items()))
    kaldi(f"split_scp.pl --utt2spk=utt2spk utt2spk {' '.join(f'part.{job}' for job in range(nj))}")
    assert split_by_speaker(speakers, nj) == [
        list(km.read_transcripts(f"part.{job}")) for job in range(nj)
    ]


def test_score_prints_compute_wers_lines(kaldi):
    Path("ref").write_text("a 1 2 3 4\nb 1 2\nc 5\nd 6\n")
    Path("hyp").write_text("a 1 9 3 4 4\nb 1 2\nc\n")
    assert (
        kaldi("compute-wer --text --mode=all ark:ref ark:hyp") == f"{km.score('ref', 'hyp')[0]}\n"
    )


@needs_scripts
def test_kaldi_makes_a_graph_decodes_and_aligns_with_our_sat_directory(kaldi):
    km.train_lda_mllt(80, 120, "data/train", "lang", "ali", "tri2", dim=20, num_iters=5)
    km.train_sat(80, 120, "data/train", "lang", "tri2", "tri3", num_iters=5, nj=2)
    kaldi("utils/mkgraph.sh lang tri3 tri3/graph")
    kaldi("steps/decode_fmllr.sh --nj 1 --skip-scoring true tri3/graph data/train tri3/kaldi")
    theirs = best_paths(kaldi, "tri3/kaldi")
    same = km.decode("tri3/graph", "data/train", "tri3/same", transform_dir="tri3/kaldi")
    assert sum(same.hypotheses[key] == words for key, words in theirs.items()) >= 0.95 * 48
    # Our transforms come from another first pass, so only the errors can be compared.
    ours = km.decode("tri3/graph", "data/train", "tri3/ours")
    assert ours.errors.errors <= km.score("data/train/text", theirs)[0].errors
    kaldi("steps/align_fmllr.sh --nj 2 data/train lang tri3 tri3_ali")
    kaldi("steps/train_sat.sh --num-iters 3 80 120 data/train lang tri3 kaldi_tri4")
    km.train_sat(80, 120, "data/train", "lang", "tri3_ali", "tri4", num_iters=2)


@pytest.mark.parametrize("snips", ["true", "false"])
def test_pitch_is_kaldis(kaldi, tmp_path, snips):
    samples, rate = soundfile.read(TINY / "corpus/audio/m3-4.flac")
    soundfile.write(tmp_path / "a.wav", samples, rate)
    shared = f"--sample-frequency={rate} --snip-edges={snips} --max-f0=800"
    (tmp_path / "conf").write_text("\n".join([*shared.split(), "--pitch=pov,normalized"]))
    kaldi(
        f"compute-kaldi-pitch-feats {shared} 'scp:echo a {tmp_path}/a.wav |' ark:- | "
        f"process-kaldi-pitch-feats --add-delta-pitch=false ark:- ark:{tmp_path}/ark"
    )
    ((_, theirs),) = kaldiio.load_ark(str(tmp_path / "ark"))
    ours = km.open_data(tmp_path, tmp_path / "conf").features("a")[:, 13:]
    assert_allclose(ours[: len(theirs)], theirs[: len(ours)], atol=0.02)
