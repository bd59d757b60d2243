"""Finding everything that is wrong with the inputs of training, in one go."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from kaldi_margin._util.errors import MAX_SKIPPED, InputError, Skip, check_skips, describe_skips
from kaldi_margin._util.options import Data, Fraction, checked
from kaldi_margin._util.parallel import progress
from kaldi_margin._util.types import PathLike
from kaldi_margin.alignment.experiment import Alignments
from kaldi_margin.features.pipeline import Features, Pipeline, own_transforms
from kaldi_margin.formats.lattice import read_lattice
from kaldi_margin.formats.tables import read_table
from kaldi_margin.formats.tree import read_tree
from kaldi_margin.search.lattice import Lattice
from kaldi_margin.training.experiment import WordExperiment

Part = TypeVar("Part")
_MAX_LISTED = 20


@dataclass(frozen=True, kw_only=True)
class Validation:
    """What `validate` found. Printing it gives the findings.

    Attributes
    ----------
    errors : sequence of str
        The faults that would stop training.
    skipped : mapping of str to str
        By utterance, why training would leave it out.
    warnings : sequence of str
        What is doubtful but stops nothing, such as states that have no data.
    utterances : int
        How many the data has, the skipped included. 0 if it could not be read.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> found = km.validate("data/train", "data/lang", "exp/mono_ali", "missing")
    >>> found.ok, found.errors[0]
    (False, 'missing: no such directory')
    """

    errors: Sequence[str]
    skipped: Mapping[str, str]
    warnings: Sequence[str]
    utterances: int

    @property
    def ok(self) -> bool:
        """Whether there are no errors."""
        return not self.errors

    def __str__(self) -> str:
        lines = [f"Error: {error}" for error in self.errors[:_MAX_LISTED]]
        if len(self.errors) > _MAX_LISTED:
            lines.append(f"... and {len(self.errors) - _MAX_LISTED} more; --json lists them all")
        lines += [f"Skipped: {line}" for line in describe_skips(self.skipped)]
        lines += [f"Warning: {warning}" for warning in self.warnings]
        usable = f"{self.utterances - len(self.skipped)} of {self.utterances} utterances"
        lines.append(f"Ready to train on {usable}." if self.ok else "Training would stop.")
        return "\n".join(lines)


@checked
def validate(
    data: Data,
    lang: PathLike,
    ali: PathLike,
    denlats: PathLike,
    *,
    max_skipped: Fraction = MAX_SKIPPED,
) -> Validation:
    """Read the inputs of `train`, and list all that is wrong with them.

    It goes on past each fault as far as it can. A fault is part of the result, and is not raised.

    Parameters
    ----------
    data, lang, ali, denlats
        The training utterances, lang directory, alignments and competitors, as for `train`.

    Other Parameters
    ----------------
    max_skipped
        See `kaldi_margin`.

    Returns
    -------
    Validation
        The errors, the warnings, and the utterances that would be skipped.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> print(km.validate("data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"))
    Warning: exp/mono_ali: 1 of 62 states have no frame aligned to them (phones SIL)
    Ready to train on 48 of 48 utterances.
    """
    return _Validator(WordExperiment(data, lang, ali, denlats)).run(max_skipped)


class _Validator:
    def __init__(self, experiment: WordExperiment) -> None:
        self._experiment = experiment
        self._errors: list[str] = []
        self._warnings: list[str] = []
        self._skipped: dict[str, str] = {}
        self._visited: set[str] = set()
        self._alignments: Alignments | None = None

    def _attempt(self, read: Callable[[], Part]) -> Part | None:
        try:
            return read()
        except InputError as error:
            self._errors.append(str(error))
            return None

    def run(self, max_skipped: float) -> Validation:
        experiment, attempt = self._experiment, self._attempt
        attempt(experiment.check_directories)
        attempt(experiment.check_symbols)
        attempt(lambda: experiment.lang.silence)
        if (experiment.path / "tree").exists():
            attempt(lambda: read_tree(experiment.path / "tree"))
        directory = experiment.directory
        model = attempt(lambda: directory.model)
        experiment.graph = attempt(lambda: experiment.graph) if model else None
        source, transforms = experiment.source, own_transforms(directory.path)
        features = attempt(
            lambda: (
                directory.features(source, transforms)
                if model
                else Features(source, Pipeline.read(directory.path, transforms))
            )
        )
        if features:
            experiment.features = features
        transcripts = features and attempt(lambda: experiment.transcripts)
        alignments = (
            attempt(lambda: Alignments(directory.path, directory.transitions)) if model else None
        )
        self._alignments = alignments if transcripts else None

        files: list[Path] = []
        if experiment.graph is not None and not any(experiment.denlats.glob("lat.*.gz")):
            self._warnings.append(
                f"{experiment.denlats} has no lattices: competitors need the graph"
            )
        else:
            files = attempt(experiment.lattice_files) or []
        keys = list(features.data.speakers) if features else []
        with progress("Checking", len(keys)) as self._advance:
            whole = [self._attempt_lattices(path, bool(model and features)) for path in files]
            for key in keys:
                if key not in self._visited:
                    self._visit(key, None)
                    if files and all(whole):
                        self._skipped.setdefault(key, "no lattice")
        if features:
            attempt(lambda: check_skips(self._skipped, len(keys), features.data.name, max_skipped))
        if alignments:
            attempt(lambda: self._find_unseen_states(alignments))
        return Validation(
            errors=list(dict.fromkeys(self._errors)),
            skipped=dict(sorted(self._skipped.items())),
            warnings=self._warnings,
            utterances=len(keys),
        )

    def _attempt_lattices(self, path: Path, has_context: bool) -> bool:
        """Whether the file could be read to its end."""
        try:
            lattices = (
                self._experiment.lattices(path) if has_context else read_table(path, read_lattice)
            )
            for key, lattice in lattices:
                if key in self._visited:
                    self._errors.append(f"{path}: a second lattice of {key}")
                elif has_context:
                    self._visit(key, lattice)
        except InputError as error:
            self._errors.append(str(error))
            return False
        return True

    def _visit(self, key: str, lattice: Lattice | None) -> None:
        self._visited.add(key)
        self._advance(1)
        try:
            if self._alignments and (lattice or self._experiment.graph):
                self._experiment.utterance(key, self._alignments, lattice, needs_graph_score=True)
            else:
                self._experiment.features(key)
        except Skip as skip:
            self._skipped[key] = str(skip)
        except InputError as error:
            self._errors.append(str(error))

    def _find_unseen_states(self, alignments: Alignments) -> None:
        transitions = self._experiment.directory.transitions
        frames = np.zeros(transitions.num_pdfs, np.int64)
        for key in alignments.by_key.keys() - self._skipped.keys():
            frames += np.bincount(transitions.pdf[alignments.by_key[key]], minlength=len(frames))
        if unseen := self._experiment.lang.unseen_phones(transitions, frames):
            self._warnings.append(f"{self._experiment.path}: {unseen}")
