"""No command replaces or deletes a file that it did not write, or that was edited since."""

import shutil
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import ROOT, TINY, directories, fail_at

MONO, LABELS = " ".join(directories()), " ".join(directories("tri3")[:3])
RUN = "run --nj 1 --num-iters 1 --totgauss 70 --lexicon corpus/lexicon.txt --train corpus/train"
COMPARE = f"compare --method mmi --num-iters 1 --dev data/test --graph exp/mono/graph {MONO}"
# Each writes in `out`. The recognizer is in `exp/run`, and the recordings are in `rec`.
COMMANDS = [
    "prepare-data rec out",
    "prepare-data corpus/test out",
    "prepare-lang --position-dependent-phones true corpus/lexicon.txt out",
    "mkgraph data/lang exp/mono out",
    "train-ml --num-iters 1 --totgauss 70 data/test data/lang out",
    f"train-sat --num-iters 2 70 80 {LABELS} out",
    "align data/test data/lang exp/tri3 out",
    "align --textgrids out/grids rec data/lang exp/mono out",
    "make-denlats data/test data/lang exp/tri3 out",
    "decode exp/tri3/graph data/test out",
    "rescore exp/run/final/decode_test lm.arpa out",
    f"train --num-iters 1 --start-from mmi {MONO} out",
    f"train-nnet --width 8 --layers 1 --num-epochs 1 {LABELS} out",
    f"make-chain-tree {LABELS} out",
    "train-chain --width 8 --num-epochs 1 --num-iters 1 corpus/train data/lang exp/tree out",
    "adapt --nj 1 --train corpus/test --dev corpus/test exp/vosk out",
    f"train-phones --tune false --num-iters 0 --init segments {LABELS} out",
    f"{COMPARE} out",
    "compute-loglikes data/test exp/mono ark,scp:out/scores.ark,out/scores.scp",
    "train-lm corpus/train out/lm.arpa",
    "report exp/run/final --out out/report.html",
    f"{RUN} --dev corpus/test --test corpus/test --system deltas out",
    "align-audio exp/run rec out",
    "transcribe --srt-dir out exp/run rec/m2/m2-2.flac",
    "update --grammar isolated exp/run out",
    "learn-boundaries exp/run rec grids out",
    "export exp/run out/digits.zip",
]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    home = tmp_path_factory.mktemp("user_files") / "tiny"
    shutil.copytree(TINY, home, ignore=shutil.ignore_patterns("work"))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home)
        for key, words in (
            line.split(" ", 1) for line in Path("corpus/test/text").read_text().splitlines()
        ):
            (folder := Path("rec", key[:2])).mkdir(parents=True, exist_ok=True)
            shutil.copy(f"corpus/audio/{key}.flac", folder)
            (folder / f"{key}.lab").write_text(words)
        options = {"lexicon": "corpus/lexicon.txt", "totgauss": 70, "num_iters": 1, "nj": 1}
        km.run("exp/run", train="corpus/train", test="corpus/test", **options)
        km.train_lm("corpus/train", "lm.arpa")
        km.make_chain_tree("data/train", "data/lang", "exp/mono_ali", "exp/tree")
        km.align_audio("exp/run", "rec", "grids")
    return home


@pytest.fixture
def home(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "tiny"))


def files_in(out):
    """Without the hidden ones."""
    return {path: path.read_bytes() for path in Path(out).rglob("[!.]*") if path.is_file()}


def plant(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"mine")


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_every_file_in_the_way_is_refused_before_any_work(command, home, cli):
    theirs = [Path("out", name) for name in ("notes.txt", "1.wav", "ml/a.wav", "cache/notes")]
    theirs += [Path("out", name, "notes") for name in ("checkpoints", "start", "final", "scoring")]
    for path in theirs:
        plant(path)
    cli(*command.split())
    written = files_in("out")
    assert [written.pop(path) for path in theirs] == [b"mine"] * len(theirs)
    assert written
    for path in written:
        shutil.rmtree("out")
        plant(path)
        outcome = cli.attempt(*command.split())
        assert outcome.status == 1
        assert f"Error: {path} is not on record as our own file" in outcome.err
        assert files_in("out") == {path: b"mine"}


def test_a_directory_of_another_kind_is_refused_and_stays_whole(home, cli):
    Path("words").write_text("HEPTA SEVEN\n")
    commands = {  # by the directory that each writes
        "exp/run": f"{RUN} --test corpus/test",
        "loop": "update --grammar loop exp/run",
        "vosk": "update --words words exp/vosk",
        "trained": f"train --num-iters 1 {MONO}",
        "aligned": "align data/test data/lang exp/tri3",
        "compared": COMPARE,
    }
    for out, command in list(commands.items())[1:]:
        cli(*command.split(), out)
    commands["adapted"] = "adapt --train corpus/test --dev corpus/test exp/vosk"
    refused = {
        "exp/run": ("loop", "vosk", "trained", "aligned", "adapted", "compared"),
        "loop": ("vosk", "trained", "aligned", "adapted"),
        "vosk": ("exp/run", "loop", "trained", "aligned", "adapted"),
        "trained": ("exp/run", "loop", "vosk", "aligned", "compared"),
        "compared": ("exp/run", "trained"),
        "aligned": ("exp/run", "loop"),
    }
    for out, others in refused.items():
        before = files_in(out)
        for other in others:
            assert "would be lost; name a new" in cli.error(*commands[other].split(), out)
        assert files_in(out) == before
    model = Path("trained/final.mdl").read_bytes()
    cli("align", "data/test", "data/lang", "trained", "trained")
    assert Path("trained/final.mdl").read_bytes() == model


def test_a_run_that_was_copied_without_its_hidden_files_is_refused_too(home, cli):
    shutil.copytree("exp/run", "copy", ignore=shutil.ignore_patterns(".*"))
    before = files_in("copy")
    assert "would be lost" in cli.error("update", "--grammar", "loop", "exp/run", "copy")
    assert files_in("copy") == before


def test_a_corrected_textgrid_stays_and_an_untouched_one_is_replaced(home, cli):
    grid, before = Path("grids/m2/m2-2.TextGrid"), files_in("grids")
    grid.write_text(grid.read_text().replace("THREE", "CHECKED"))
    Path("rec/m2/m2-0.lab").write_text("two")
    assert f"{grid} has changed since" in cli.error("align-audio", "exp/run", "rec", "grids")
    assert files_in("grids") == before | {grid: before[grid].replace(b"THREE", b"CHECKED")}
    grid.rename("checked.TextGrid")
    cli("align-audio", "exp/run", "rec", "grids")
    assert '"two"' in Path("grids/m2/m2-0.TextGrid").read_text()


def test_a_recording_that_is_skipped_loses_its_old_textgrid(home, cli):
    Path("rec/m2/m2-2.flac").write_text("damaged")
    cli("align-audio", "exp/run", "rec", "grids")
    names = {path.stem for path in Path("grids").rglob("*.TextGrid")}
    assert names == {path.stem for path in Path("rec").rglob("*.lab")} - {"m2-2"}


def test_a_name_that_leaves_no_room_for_the_ending_is_shortened(home):
    for number in (0, 1):
        for file in Path("rec/m2").glob(f"m2-{number}.*"):
            file.rename(file.with_stem("가" * 83 + str(number)))
    km.align_audio("exp/run", "rec", "out")
    assert len(list(Path("out/m2").glob("가*.TextGrid"))) == 2


def test_run_refuses_an_edit_at_once_if_it_would_reach_that_stage(home, cli):
    cli(*RUN.split(), "--test", "corpus/test", "exp/run")
    shutil.copy("exp/run/final/0.mdl", "exp/run/final/final.mdl")
    log = cli(*RUN.split(), "--test", "corpus/test", "exp/run").err
    assert "Making exp/run/final/decode_test" in log  # It decodes with the user's choice.
    before = files_in("exp/run")
    assert before[Path("exp/run/final/final.mdl")] == before[Path("exp/run/final/0.mdl")]
    error = cli.error(*RUN.split(), "--test", "corpus/test", "--totgauss", 80, "exp/run")
    assert "exp/run/final/final.mdl has changed since" in error
    assert files_in("exp/run") == before


@pytest.mark.parametrize("source", ["data/train", "data"])
def test_run_never_writes_among_its_recordings(source, home, cli):
    shutil.copytree("rec/m2", "project/data/train")
    before = files_in("project")
    error = cli.error(*RUN.split(), "--train", f"project/{source}", "project")
    assert "project/data/train holds the input" in error
    assert files_in("project") == before


def test_features_are_made_in_place_beside_the_users_own_lists(home, cli):
    Path("corpus/test/conf").mkdir()
    Path("corpus/test/conf/mfcc.conf").write_text("--sample-frequency=8000  # telephone\n")
    before = files_in("corpus/test")
    for _ in range(2):
        cli("prepare-data", "--mfcc-config", "corpus/test/conf/mfcc.conf", *["corpus/test"] * 2)
    assert files_in("corpus/test").items() > before.items()
    assert km.info("corpus/test/feats.scp")["utterances"] == 12


def test_an_experiment_that_is_moved_or_copied_keeps_its_stages_and_its_features(home, cli):
    run = [*RUN.split(), "--test", "corpus/test"]
    cli(*run, "exp/run")
    shutil.copytree("exp/run", "copy", copy_function=shutil.copy)
    Path("exp/run").rename("moved")
    expected = km.decode("moved/ml/graph", "moved/data/test", "decoded").hypotheses
    assert "Making" not in cli(*run, "moved").err
    assert (
        f" {Path.cwd()}/moved/data/train/feats.ark:"
        in Path("moved/data/train/feats.scp").read_text()
    )
    km.prepare_data("corpus/train", "exp/run/data/test")  # Other features take their old place.
    assert km.decode("copy/ml/graph", "copy/data/test", "decoded").hypotheses == expected


def test_a_run_that_never_finished_is_no_recognizer(home, cli, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("kaldi_margin.recipes.steps.Steps.train_streaming", stop)
    assert cli.attempt(*RUN.split(), "--nnet", "true", "out").status == 130
    assert Path("out/final/final.mdl").exists()
    assert "not a directory that `run` has finished" in cli.error("export", "out", "a.zip")


@pytest.mark.parametrize(
    "name", ["G.fst", "out/ml/graph/HCLG.fst", "out/final/tree", "out/recognizer.json"]
)
def test_an_update_that_fails_leaves_the_earlier_copy(name, home, monkeypatch):
    def words():
        return km.transcribe("out", "rec/m2/m2-2.flac").words["rec/m2/m2-2.flac"]

    km.update("exp/run", "out", grammar="isolated")
    before = words()
    other = ROOT / "tests/stored/release-0.2/pieces.zip"
    with monkeypatch.context() as patch:
        fail_at(name, patch)
        with pytest.raises((km.Error, OSError), match="No space"):
            km.update(other, "out", grammar="isolated")
    assert words() == before
    km.update(other, "out", grammar="isolated")
    assert words() != before
