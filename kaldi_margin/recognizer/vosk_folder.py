"""A recognizer's streaming network as a folder that Vosk and Kaldi's online2 programs load."""

from pathlib import Path

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import mirror, scratch_directory, write_lines
from kaldi_margin.formats.lang import Lang
from kaldi_margin.models.chain_directory import ChainDirectory
from kaldi_margin.models.directory import FINAL_MDL
from kaldi_margin.recognizer.chain_copy import check_apart, write_copy
from kaldi_margin.recognizer.directory import Recognizer

_DECODER = ("--max-active=5000", "--beam=13.0", "--lattice-beam=4.0", "--acoustic-scale=1.0")
# Kaldi's programs must be run in the folder, which may thus move.
_FEATURES = (
    "--feature-type=fbank",
    "--fbank-config=conf/fbank.conf",
    "--cmvn-config=conf/online_cmvn.conf",
    "--global-cmvn-stats=am/global_cmvn.stats",
)
_VOSKS_LM_SCALE = 0.9  # It is in Vosk's code, for choosing among a lattice's words.


def write_vosk_folder(recognizer: Recognizer, home: Path, name: Path, out: Path) -> None:
    """`home` has the recognizer's files, and `name` is what the user called it."""
    if not recognizer.streams:
        raise InputError(
            f"{name} has no network that Vosk can run. `run --nnet true` trains one in a new "
            "directory, if the data has audio, there is no --encoder, and the criterion needs no "
            "word strings"
        )
    directory, graph = ChainDirectory(home / recognizer.model), home / recognizer.graph
    check_apart(directory, out, out)
    with exclusive(out, ()), scratch_directory() as scratch:
        model = directory.model.scaled(_VOSKS_LM_SCALE / recognizer.lm_weight)
        model.write(scratch / "am" / FINAL_MDL)
        mirror(directory.path, scratch / "am", ["tree", "global_cmvn.stats"])
        mirror(directory.path, scratch, ["conf/fbank.conf"])
        mirror(graph, scratch / "graph", [*layout.DENGRAPH, "G.fst"])
        silence = ":".join(map(str, Lang(graph).silence))
        options = [*_DECODER, f"--frame-subsampling-factor={model.subsampling}"]
        options.append(f"--endpoint.silence-phones={silence}")
        write_lines(scratch / "conf/model.conf", options)
        write_lines(scratch / "conf/online.conf", [*_FEATURES, *options])
        write_lines(scratch / "conf/online_cmvn.conf", ["# Vosk has Kaldi's defaults."])
        write_copy(folder := ChainDirectory(scratch), folder.files_by_place(), out)
