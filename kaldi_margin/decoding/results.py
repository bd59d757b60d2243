"""Error rates of several models side by side, each at the LM weight that is best on dev."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kaldi_margin._util.files import copy_file
from kaldi_margin._util.options import list_options
from kaldi_margin._util.text import read_transcripts, without_paths
from kaldi_margin.decoding.directory import read_sweep, sweep_file
from kaldi_margin.decoding.scoring import (
    ErrorRate,
    Transcripts,
    brief,
    choose_lm_weight,
    count_errors,
    score,
)
from kaldi_margin.models.model import Scales


@dataclass(frozen=True, kw_only=True)
class Result:
    """One model's row in `Results`.

    Attributes
    ----------
    name : str
        The model or method.
    dev, test : ErrorRate or None
        Its errors. None without such a set, or without its transcripts. Their `chance_better`
        compares them with the first row.
    lm_weight : float or None
        The LM weight of those errors: the best on dev, or 10 without a dev set.
    iteration : int or None
        From `compare`, the iteration that was chosen. 0 is the seed.
    seconds : float or None
        From `compare`, the time that all the iterations took, with those of `start_from`.
    failure : str or None
        From `compare`, why the method has no result, if it has none.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> results = km.run(
    ...     "work/run", train="corpus/train", test="corpus/test", totgauss=100, num_iters=1
    ... )
    >>> row = results.rows[-1]
    >>> row.name, row.dev, row.test.sentences, row.lm_weight
    ('final', None, 12, 10.0)
    """

    name: str
    dev: ErrorRate | None = None
    test: ErrorRate | None = None
    lm_weight: float | None = None
    iteration: int | None = None
    seconds: float | None = None
    failure: str | None = None


@dataclass(frozen=True, kw_only=True)
class Results:
    """What `run`, `demo` and `compare` return. Printing it gives a table.

    Attributes
    ----------
    rows : sequence of Result
        First the model that training started from, and then the trained ones.
    note : str
        What is printed below the table.
    stages : sequence of Result
        The ML systems that `run` chose among on dev. The table begins with them.
    options : mapping of str to (value, str)
        From a dry run of `run`, each option's value and where that came from. There are then no
        rows, and printing the result lists these.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> print(km.Results(rows=[km.Result(name="ml", lm_weight=12.0)], note="Not scored."))
    Model  LM weight
    ml     12
    Not scored.
    """

    rows: Sequence[Result]
    note: str = ""
    stages: Sequence[Result] = ()
    options: Mapping[str, tuple[Any, str]] = field(default_factory=dict)

    def __str__(self) -> str:
        if self.options:
            return f"The run would have these options:\n{list_options(self.options)}"
        if not self.rows:
            return self.note
        header = ["Model", "Dev errors [95%]", "Test errors [95%]", "P(better)", "LM weight"]
        table = [[*header, "Iteration", "Seconds"]]
        for row in (*self.stages, *self.rows):
            rate = row.test or row.dev
            numbers = (rate and rate.chance_better, row.lm_weight, row.iteration, row.seconds)
            cells = [brief(rate) if rate else "" for rate in (row.dev, row.test)]
            for number, form in zip(numbers, (".3f", "g", "d", ".0f"), strict=True):
                cells.append("" if number is None else format(number, form))
            table.append([row.name, *cells])
        return "\n".join([*tabulate(table), *failures(self.rows), self.note]).rstrip()


def failures(rows: Iterable[Result]) -> list[str]:
    return [without_paths(f"{row.name} failed: {row.failure}") for row in rows if row.failure]


def tabulate(table: Iterable[Sequence[str]]) -> list[str]:
    """Aligned lines, without the columns that have only their header."""
    rows = map(without_paths, table)
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    padded = ([cell.ljust(max(map(len, column))) for cell in column] for column in columns)
    return ["  ".join(cells).rstrip() for cells in zip(*padded, strict=True)]


def evaluate(
    exp: Path, baseline: Path, scales: Scales, dev: Transcripts | None, test: Transcripts | None
) -> tuple[float, ErrorRate | None, ErrorRate | None]:
    """The LM weight, and the dev and test errors, from EXP/decode_dev and EXP/decode_test.

    Each `hyp.txt` becomes the one at that weight. `baseline` must have been evaluated first.
    """
    weight = 1 / scales.acoustic
    if dev:
        sweep = read_sweep(exp / "decode_dev").items()
        weight = choose_lm_weight({w: count_errors(dev, heard).errors for w, heard in sweep})
    rates: list[ErrorRate | None] = []
    for name, references in (("decode_dev", dev), ("decode_test", test)):
        if references is not None:
            copy_file(sweep_file(exp / name, weight), exp / name / "hyp.txt")
        systems = [place / name / "hyp.txt" for place in dict.fromkeys([baseline, exp])]
        rates.append(score(references, *map(read_transcripts, systems))[-1] if references else None)
    return weight, rates[0], rates[1]
