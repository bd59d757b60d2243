"""The results of a controlled comparison: trials, seeds and paired differences."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from kaldi_margin._util.options import spell_flags
from kaldi_margin._util.text import without_paths
from kaldi_margin.decoding.results import Result, Results, failures, tabulate
from kaldi_margin.papers.methods import Trial


@dataclass(frozen=True, kw_only=True)
class Spread:
    """Of the errors over seeds."""

    mean: float
    least: int
    most: int

    def __str__(self) -> str:
        if self.least == self.most:
            return str(self.least)
        return f"{self.mean:.1f} ({self.least} to {self.most})"


@dataclass(frozen=True, kw_only=True)
class Row(Result):
    """A method. What it has of a `Result` is that of its first seed."""

    runs: Sequence[Result] = ()
    """One for each seed, named as its directory is; only one if the seed changes nothing."""
    trials: Sequence[Trial] = ()
    chosen: Mapping[str, Any] = field(default_factory=dict)
    """The values of the best trial. Empty if the method is untuned."""

    @property
    def errors(self) -> dict[str, Spread]:
        """On dev, and on test if there is one."""
        spreads = {}
        for part in ("dev", "test"):
            if counts := [rate.errors for run in self.runs if (rate := getattr(run, part))]:
                spreads[part] = Spread(mean=fmean(counts), least=min(counts), most=max(counts))
        return spreads


@dataclass(frozen=True, kw_only=True)
class Difference:
    """The first row's errors less the second's, each averaged over seeds."""

    first: str
    second: str
    on: str
    """The test set, or dev if there is none."""
    errors: float
    interval: tuple[float, float]
    """Its 95% interval, by a paired bootstrap over utterances or speakers."""

    @property
    def verdict(self) -> str:
        low, high = self.interval
        return "fewer" if high < 0 else "more" if low > 0 else "not shown"


@dataclass(frozen=True, kw_only=True)
class Comparison(Results):
    rows: Sequence[Row]
    held: Mapping[str, Any]
    """The options that every row shares, under `vary`."""
    differences: Sequence[Difference]

    def __str__(self) -> str:
        held = f"Held: {spell_flags(self.held)}" if self.held else ""
        tables = [*map(tabulate, (self._methods(), self._differences(), self._trials()))]
        blocks = [tables[0] + failures(self.rows), *tables[1:]]
        blocks += without_paths([[held], [self.note]])
        return "\n\n".join(filter(None, map("\n".join, blocks)))

    def _methods(self) -> Iterator[list[str]]:
        seed = self.rows[0]
        sizes = [rate.words if rate else 0 for rate in (seed.dev, seed.test)]
        errors = [f"Dev errors of {sizes[0]}", f"Test errors of {sizes[1]}"]
        yield ["Model", *errors, "Seeds", "Iterations", "Seconds", "Trials", "Chosen"]
        for row in self.rows:
            cells = [row.name, *(str(row.errors.get(part, "")) for part in ("dev", "test"))]
            if row.trials:
                cells += [str(len(row.runs)), " ".join(str(run.iteration) for run in row.runs)]
                cells += [f"{fmean(run.seconds or 0 for run in row.runs):.0f}"]
                cells += [str(len(row.trials)), spell_flags(row.chosen) or "untuned"]
            yield cells if row.trials else cells + [""] * 5

    def _differences(self) -> Iterator[list[str]]:
        on = self.differences[0].on if self.differences else ""
        yield ["Model", "Against", f"Difference in {on} errors [95%]", "Verdict"]
        for d in self.differences:
            gap = "{:+.1f} [{:+.1f}, {:+.1f}]".format(d.errors, *d.interval)
            yield [d.first, d.second, gap, d.verdict]

    def _trials(self) -> Iterator[list[str]]:
        yield ["Model", "Trial", "Dev errors"]
        for row in self.rows:
            for trial in row.trials if row.chosen else ():
                outcome = f"failed: {trial.failure}" if trial.failure else str(trial.dev_errors)
                yield [row.name, spell_flags(trial.values), outcome]
