"""The tiny chain model in each of its layouts. Kaldi made it: see egs/tiny/local/make_vosk.sh."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest
import soundfile
import vosk
from scipy.signal import resample_poly

import kaldi_margin as km
from helpers import EXPECTED, TINY

VOSK, OF_KALDI = TINY / "exp" / "vosk", EXPECTED / "chain"
TRAIN, TEST = TINY / "corpus" / "train", TINY / "corpus" / "test"
LAYOUTS = ["ngram", "const", "hclg", "flat", "zip", "kaldi"]
needs_kaldi = pytest.mark.skipif(
    not shutil.which("nnet3-compute"), reason="needs Kaldi's programs on the PATH"
)


def kaldi(command):
    done = subprocess.run(["bash", "-o", "pipefail", "-c", command], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def make_lang(path):
    options = {"position_dependent_phones": True, "oov_phone": "SPN"}
    return km.prepare_lang(
        TINY / "corpus/lexicon.txt", path, grammar=OF_KALDI / "lm.arpa", **options
    )


def laid_out(layout, home):
    """The model's path. Its lang directory is `home/lang`."""
    lang, model = make_lang(home / "lang"), Path(shutil.copytree(VOSK, home / "model"))
    graph = model / "graph"
    if layout in ("const", "hclg", "kaldi"):
        shutil.copy(lang / "words.txt", graph)
        shutil.copy(OF_KALDI / ("Gr.fst" if layout == "const" else "HCLG.fst"), graph)
    if layout in ("hclg", "kaldi"):
        for name in ("HCLr.fst", "Gr.fst", "disambig_tid.int"):
            (graph / name).unlink()
    if layout == "kaldi":
        shutil.copytree(lang / "phones", graph / "phones", dirs_exist_ok=True)
        shutil.copy(lang / "phones.txt", graph)
        shutil.copy(OF_KALDI / "tree", model)
        (model / "am/final.mdl").rename(model / "final.mdl")
        (model / "ivector").rename(model / "ivector_extractor")
        (model / "frame_subsampling_factor").write_text("3\n")
        (model / "am").rmdir()
        (model / "conf/model.conf").unlink()
    if layout == "flat":
        (model / "conf/model.conf").unlink()
        for name in ("am", "conf", "graph"):
            for file in [own for own in (model / name).rglob("*") if own.is_file()]:
                file.rename(model / file.name)
            shutil.rmtree(model / name)
    return (
        Path(shutil.make_archive(home / "small", "zip", home, "model"))
        if layout == "zip"
        else model
    )


def contents(path):
    files = (file for file in path.rglob("[!.]*") if file.is_file())
    return {file.relative_to(path).as_posix(): file.read_bytes() for file in files}


def table(path):
    return dict(line.split(maxsplit=1) for line in path.read_text().splitlines())


def recordings(data, home, slower=1.0):
    """A folder of them, with their transcripts. Slower voices are also deeper."""
    (folder := home / data.name).mkdir()
    for key, text in table(data / "text").items():
        samples, rate = soundfile.read(TINY / "corpus" / "audio" / f"{key}.flac")
        soundfile.write(folder / f"{key}.wav", resample_poly(samples, round(20 * slower), 20), rate)
        (folder / f"{key}.txt").write_text(text)
    return folder


def heard_by_vosk(model, folder):
    """By recording, with nothing of ours in between."""
    vosk.SetLogLevel(-1)
    recognizer, found = vosk.KaldiRecognizer(vosk.Model(str(model)), 8000), {}
    for file in sorted(folder.glob("*.wav")):
        blocks = soundfile.blocks(file, 2000, dtype="int16")  # The i-vectors depend on their size.
        ended = [recognizer.Result() for own in blocks if recognizer.AcceptWaveform(own.tobytes())]
        results = map(json.loads, [*ended, recognizer.FinalResult()])
        found[file.stem] = [word for own in results for word in own["text"].split()]
    return found
