"""Replacing the run in a directory.

A run that would replace a finished model grows in a subdirectory, and moves up only once it has
chosen its own. So a run that fails leaves the earlier one whole.
"""

from pathlib import Path

from kaldi_margin._util import layout
from kaldi_margin._util.files import discard_directory, link_file, remove

_REPLACEMENT = ".replacement"
_MODELS = (".mdl", ".npz", ".safetensors")


def replacement_of(exp: Path) -> Path:
    return exp / _REPLACEMENT


def newest_run(exp: Path) -> Path:
    """Where the run that was begun last keeps its iterations."""
    return replacement_of(exp) if any(replacement_of(exp).glob("checkpoints/[0-9]*")) else exp


def has_final_model(exp: Path) -> bool:
    return any((exp / f"final{suffix}").exists() for suffix in _MODELS)


def abandon_replacement(exp: Path) -> None:
    discard_directory(replacement_of(exp))


def remove_run(exp: Path) -> None:
    """Delete the final model, and all that the training loop wrote on the way to it."""
    remove(*(exp / f"final{suffix}" for suffix in _MODELS), *layout.find(exp, layout.RUN))


def move_up(exp: Path) -> None:
    """Give EXP the replacement's files. It stays whole until then, so a kill loses nothing."""
    place = replacement_of(exp)
    for path in layout.find(place, layout.RUN):
        link_file(path, exp / path.relative_to(place))
    abandon_replacement(exp)
