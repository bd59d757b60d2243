"""Replacing the run in a directory.

A run that would replace a finished model grows in a subdirectory, and moves up only once it has
chosen its own. So a run that fails leaves the earlier one whole.
"""

import shutil
from pathlib import Path

_REPLACEMENT = ".replacement"
_MODELS = (".mdl", ".npz", ".safetensors")
_RECORDS = ("metrics.jsonl", "diagnostics.json", "report.html", "run.json")


def replacement_of(exp: Path) -> Path:
    return exp / _REPLACEMENT


def newest_run(exp: Path) -> Path:
    """Where the run that was begun last keeps its iterations."""
    return replacement_of(exp) if any(replacement_of(exp).glob("checkpoints/[0-9]*")) else exp


def has_final_model(exp: Path) -> bool:
    return any((exp / f"final{suffix}").exists() for suffix in _MODELS)


def abandon_replacement(exp: Path) -> None:
    shutil.rmtree(replacement_of(exp), ignore_errors=True)


def remove_run(exp: Path) -> None:
    """Delete the final model, and all that the training loop wrote on the way to it."""
    checkpoints = [path for path in exp.glob("checkpoints/[0-9]*") if path.suffix in _MODELS]
    names = [*(f"final{suffix}" for suffix in _MODELS), *_RECORDS]
    models = [model for path in checkpoints for model in exp.glob(f"{path.stem}.*")]
    for path in (*(exp / name for name in names), *models, *checkpoints):
        path.unlink(missing_ok=True)


def move_up(exp: Path) -> None:
    """Move the replacement's files into EXP. Its checkpoints go last, so a kill loses nothing."""
    for path in sorted(replacement_of(exp).iterdir(), key=lambda path: path.name == "checkpoints"):
        if path.is_symlink():  # It is relative, and EXP has its own.
            continue
        if path.is_dir():
            shutil.rmtree(exp / path.name, ignore_errors=True)
        path.replace(exp / path.name)
    abandon_replacement(exp)
