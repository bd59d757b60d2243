"""A recipe directory for the benchmarks, with AN4 repeated under new names."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util.files import write_lines
from kaldi_margin._util.text import read_keyed
from kaldi_margin.data.utterances import split_by_speaker
from kaldi_margin.formats.lattice import lattice_bytes, read_lattice
from kaldi_margin.formats.model import read_model, write_model
from kaldi_margin.formats.tables import (
    alignment_bytes,
    job_archives,
    job_files,
    read_alignment,
    read_table,
)
from kaldi_margin.training.ml.estimation import split_gmms

JOBS = 2


def make_recipe(reference: Path, work: Path, kaldi_root: Path | None) -> None:
    """Kaldi's scripts write into data directories, so they get a copy."""
    for name in ("data", "exp", "mfcc"):
        if not (work / name).exists():
            shutil.copytree(reference / name, work / name, copy_function=shutil.copyfile)
            for directory in (work / name).glob("**"):
                directory.chmod(0o755)
    (work / "path.sh").write_text("export PATH=$PWD/utils:$PATH LC_ALL=C\n")
    for name in ("steps", "utils") if kaldi_root else ():
        if kaldi_root and not (work / name).exists():
            (work / name).symlink_to(kaldi_root / "egs/wsj/s5" / name)


def repeated(times: int) -> list[str]:
    """DATA LANG ALI DENLATS for `tri1` and its wide lattices, that many times over."""
    originals = [Path("data/train"), Path("exp/tri1_ali"), Path("exp/tri1_denlats_wide")]
    data, ali, denlats = (Path(f"{path}_x{times}") for path in originals)
    if not (denlats / "num_jobs").exists():
        prefixes = [f"r{copy:03}-" for copy in range(times)]
        for name in ("feats.scp", "cmvn.scp", "text", "utt2spk", "spk2utt"):
            rows = [
                [key, *line.text.split()] for key, line in read_keyed(originals[0] / name).items()
            ]
            renamed = None if "spk" in name else 1
            lines = (
                " ".join([p + f for f in row[:renamed]] + row[renamed or len(row) :])
                for p in prefixes
                for row in rows
            )
            write_lines(data / name, lines)
        speakers = {key: line.text for key, line in read_keyed(data / "utt2spk").items()}
        jobs = split_by_speaker(speakers, JOBS)
        _repeat_archives(originals[1], ali, "ali.{}.gz", read_alignment, alignment_bytes, jobs)
        _repeat_archives(originals[2], denlats, "lat.{}.gz", read_lattice, lattice_bytes, jobs)
    return [*map(os.fspath, (data, "data/lang", ali, denlats))]


def _repeat_archives(
    source: Path,
    target: Path,
    pattern: str,
    read: Callable[..., Any],
    write: Callable[..., bytes],
    jobs: list[list[str]],
) -> None:
    shutil.copytree(
        source, target, ignore=shutil.ignore_patterns("*.gz", "num_jobs"), dirs_exist_ok=True
    )
    entries = {
        key: write(value)
        for file in job_files(source, pattern)
        for key, value in read_table(file, read)
    }
    with job_archives(target, pattern, jobs) as add:
        for key in (key for job in jobs for key in job):
            if (entry := entries.get(key.partition("-")[2])) is not None:
                add(key, entry)


def large_model(gaussians: int) -> list[str]:
    """The same for `tri1` with its Gaussians split until there are this many."""
    ali = with_more_gaussians("exp/tri1_ali", gaussians)
    return ["data/train", "data/lang", ali, "exp/tri1_denlats_wide"]


def with_more_gaussians(original: str, gaussians: int) -> str:
    """A copy of an alignment directory, whose model is split to have this many."""
    ali = Path(f"{original}_{gaussians}")
    shutil.copytree(original, ali, dirs_exist_ok=True)
    model = read_model(ali / "final.mdl")
    frames = np.full(model.gmms.num_pdfs, 1e9)
    gmms = split_gmms(model.gmms, frames, gaussians, np.random.default_rng(0))
    write_model(ali / "final.mdl", model._replace(gmms=gmms))
    return os.fspath(ali)
