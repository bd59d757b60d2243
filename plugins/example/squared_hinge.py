"""A complete kaldi-margin plugin: one criterion with one option."""

from dataclasses import dataclass

from kaldi_margin import Criterion, Score, Space, hookimpl, option


@dataclass(frozen=True)
class SquaredHinge(Criterion):
    """Minus the square of each margin's shortfall from a target."""

    name = "squared-hinge"

    target: float = option(5.0, "The margin to aim for, in units of the path score.", low=0)

    def objective(self, space: Space) -> Score:
        shortfall = (self.target - space.margin()).clip(low=0)
        return shortfall.apply(-(shortfall.value**2) / 10, slope=-shortfall.value / 5)


@hookimpl
def kaldi_margin_criteria() -> list[type[Criterion]]:
    return [SquaredHinge]
