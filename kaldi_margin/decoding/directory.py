"""What a decode leaves beside its lattices: the words, their errors, and which graph made them."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import xxhash

from kaldi_margin._util import layout
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import find_files, remove, write_lines, write_text
from kaldi_margin._util.text import read_text, read_transcripts
from kaldi_margin._util.types import PathLike
from kaldi_margin.decoding.scoring import ErrorRate, Transcripts, count_errors
from kaldi_margin.formats.records import check_version
from kaldi_margin.models.model import LM_WEIGHTS

Point = tuple[float, float]  # an LM weight and an insertion penalty

_RECORD, _VERSION = "decode.json", 1
_REFERENCES = Path("scoring", "reference.txt")


def write_transcripts(path: Path, transcripts: Transcripts) -> None:
    write_lines(path, (" ".join([key, *words]) for key, words in transcripts.items()))


def sweep_file(out: Path, lm_weight: float, insertion_penalty: float = 0.0) -> Path:
    return out / "scoring" / f"hyp_{lm_weight:g}_{insertion_penalty:g}.txt"


def read_sweep(out: PathLike, insertion_penalty: float = 0.0) -> dict[float, Transcripts]:
    """Read the hypotheses that `decode` or `rescore` found at each LM weight.

    Parameters
    ----------
    out
        The directory that it wrote.
    insertion_penalty
        One of the penalties of its sweep.

    Returns
    -------
    dict
        By LM weight, the words of each utterance. The most usual weights come first.

    Raises
    ------
    InputError
        If there is no such sweep.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> decoding = km.decode("exp/mono/graph", "data/test", "work/decode", lm_weights=[8, 12])
    >>> {weight: words["m2-0"] for weight, words in km.read_sweep("work/decode").items()}
    {12.0: ['EIGHT'], 8.0: ['EIGHT', 'THREE']}
    """
    files = Path(out, "scoring").glob(f"hyp_[0-9]*_{insertion_penalty:g}.txt")
    if not (found := {float(file.name.split("_")[1]): file for file in files}):
        raise InputError(f"{out} has no hypotheses at insertion penalty {insertion_penalty:g}")
    weights = [weight for weight in LM_WEIGHTS if weight in found] + sorted(found)
    return {weight: read_transcripts(found[weight]) for weight in dict.fromkeys(weights)}


def write_sweep(
    out: Path, grid: Sequence[Point], found: Sequence[Transcripts], references: Transcripts
) -> Mapping[Point, ErrorRate]:
    """Write the hypotheses of each point to `out/scoring`, and return their errors."""
    remove(*find_files(out, layout.SCORING))
    sweep = {}
    for point, hypotheses in zip(grid, found, strict=True):
        write_transcripts(sweep_file(out, *point), hypotheses)
        if references:
            sweep[point] = count_errors(references, hypotheses)
            write_text(out / "scoring" / "wer_{:g}_{:g}".format(*point), f"{sweep[point]}\n")
    if references:
        write_transcripts(out / _REFERENCES, references)
    return sweep


def stored_references(out: Path) -> Transcripts:
    """Those of our scoring or of Kaldi's, if there are any."""
    files = (out / _REFERENCES, *out.glob("scoring*/test_filt.txt"))
    return next((read_transcripts(file) for file in files if file.exists()), {})


def _digest(graph: Path) -> str:
    files = filter(Path.exists, (graph / "G.fst", graph / "words.txt"))
    return xxhash.xxh3_64_hexdigest(b"".join(file.read_bytes() for file in files))


def record_graph(out: Path, graph: Path | None) -> None:
    """Note the graph's directory whose scores the lattices have. None if they have another's."""
    if graph is None:
        remove(out / _RECORD)
        return
    place = os.path.relpath(graph.resolve(), out.resolve())
    record = {"version": _VERSION, "graph": place, "grammar": _digest(graph)}
    write_text(out / _RECORD, json.dumps(record) + "\n")


def recorded_graph(out: Path) -> Path:
    """The directory with the `G.fst` and `words.txt` that made the lattices."""
    advice = "name the lang directory that they were decoded with by --lang"
    if not (path := out / _RECORD).exists():
        raise InputError(f"{out} does not say which grammar made its lattices; {advice}")
    try:
        record = json.loads(read_text(path))
        check_version(path, record["version"], _VERSION)
        graph, digest = (out / record["graph"]).resolve(), record["grammar"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged; {advice}") from error
    if not (graph / "G.fst").exists():
        raise InputError(f"{graph}, which made the lattices, has no G.fst; {advice}")
    if _digest(graph) != digest:
        raise InputError(f"{graph} has changed since it made the lattices of {out}; decode again")
    return graph
