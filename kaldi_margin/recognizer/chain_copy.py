"""A copy of a chain model with some files changed, which can take the model's place."""

from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from kaldi_margin._util import layout, ledger
from kaldi_margin._util.directories import check_directory
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import (
    check_replaceable,
    copy_file,
    install,
    remove,
    scratch_directory,
)
from kaldi_margin.lang.chain_graphs import OF_VOCABULARY
from kaldi_margin.lang.guesses import GUESSES
from kaldi_margin.models.chain_directory import PARTS, ChainDirectory, is_chain_model

Files = Mapping[PurePosixPath, Path]  # by their places in the copy


def files_of_copy(directory: ChainDirectory, model: Path | None, graph: Path | None) -> Files:
    """With another file of the network, and the files of a new graph's directory."""
    files = directory.files_by_place() | ({directory.model_place: model} if model else {})
    files.pop(PurePosixPath(GUESSES), None)  # It belongs to the command that wrote the model.
    for name in OF_VOCABULARY if graph else ():
        files.pop(directory.graph_place / name, None)
        if graph and (graph / name).exists():
            files[directory.graph_place / name] = graph / name
    return files


def check_apart(directory: ChainDirectory, out: Path, copy: Path) -> None:
    """`out` is all that a command writes, and `copy` the folder in it that is the new model."""
    source = directory.path.resolve()
    if out.resolve().is_relative_to(source) or source.is_relative_to(copy.resolve()):
        raise InputError(
            f"{out} overlaps {directory.source}, which must not change; name another directory"
        )
    check_directory(copy, layout.CHAIN_COPY)
    check_replaceable(*_in_the_way(directory, copy))


def _in_the_way(directory: ChainDirectory, target: Path) -> set[Path]:
    """What a new copy replaces, or what would be taken for a part of it."""
    places = [*directory.files_by_place(), *(directory.graph_place / n for n in OF_VOCABULARY)]
    earlier = (file for part in PARTS for file in (target / part, *target.glob(f"{part}/**/*")))
    ours = filter(ledger.is_ours, earlier if is_chain_model(target) else ())
    return {*(target / place for place in places), *ours} - {target / GUESSES}


def write_copy(directory: ChainDirectory, files: Files, target: Path) -> None:
    """An earlier copy stays whole until all is ready. A copy is whole once it has its network."""
    with scratch_directory(target) as scratch:
        for place, file in files.items():
            copy_file(file, scratch / place)
        check_replaceable(*(old := _in_the_way(directory, target)))
        remove(target / directory.model_place, *(old - {target / place for place in files}))
        for place in sorted(files, key=directory.model_place.__eq__):
            install(scratch / place, target / place)


def linked_copy(files: Files, target: Path) -> ChainDirectory:
    """One that costs no time, for trying it out."""
    for place, file in files.items():
        (target / place).parent.mkdir(parents=True, exist_ok=True)
        (target / place).symlink_to(file.resolve())
    return ChainDirectory(target)
