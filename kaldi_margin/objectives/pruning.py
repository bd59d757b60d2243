"""How the search for competitors is pruned."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kaldi_margin.plugin.settings import Settings
from kaldi_margin.search.beam import Beams

EXACT_GRAPH_ARCS = 200
DEFAULT_BEAM = 13.0
_KEPT_BEAMS, _KEPT_REFERENCE_BEAMS = Beams(11.0, 9.0, 2000), Beams(44.0, 7.0)
# So few paths compete in such a graph that distant ones are worth keeping.
_NARROW_GRAPH_ARCS, _NARROW_GRAPH_BEAMS = 600, Beams(20.0, 20.0)
# A small vocabulary can afford every unlikely competitor, and needs them: it has no floor.
_SMALL_GRAPH_ARCS, _SMALL_GRAPH_BEAMS = 2000, Beams(18.0, 13.5, 7000)
# A network's scores are sharp, and it is searched at every step.
_NETWORK_BEAMS, _NETWORK_REFERENCE_BEAMS = Beams(10.0, 6.0, 1000), Beams(30.0, 5.0)
_KEPT_FLOOR = 1e-4


@dataclass(frozen=True)
class Pruning:
    beams: Beams  # in the graph
    reference_beams: Beams  # among the paths that spell the transcript
    posterior_floor: float  # An arc with a lower posterior is left out.
    kept_floor: float | None  # takes its place among kept competitors

    def describe(self) -> dict[str, Any]:
        """For a run's record."""
        beams = {"beams": self.beams.describe(), "reference_beams": self.reference_beams.describe()}
        return vars(self) | beams

    @staticmethod
    def of(described: Mapping[str, Any]) -> "Pruning":
        beams, reference = (Beams.of(described[name]) for name in ("beams", "reference_beams"))
        return Pruning(beams, reference, described["posterior_floor"], described["kept_floor"])


def choose_pruning(settings: Settings, arcs: float, is_network: bool) -> Pruning:
    """What follows from the setting `beam` or, if that is 0, from the arcs of the graph."""
    beam = settings.beam or (math.inf if arcs <= EXACT_GRAPH_ARCS else DEFAULT_BEAM)
    is_left_to_us = not settings.beam and beam < math.inf
    beams = Beams(beam, 0.75 * beam, 2**31 - 1 if math.isinf(beam) else 7000)
    reference_beams, is_kept = _for_reference(beams), settings.competitors == "kept"
    kept_floor = _KEPT_FLOOR if is_left_to_us else None
    if is_left_to_us and (is_kept or is_network):
        if arcs <= _NARROW_GRAPH_ARCS:
            beams, reference_beams = _NARROW_GRAPH_BEAMS, _for_reference(_NARROW_GRAPH_BEAMS)
        elif is_kept and arcs <= _SMALL_GRAPH_ARCS:
            beams, reference_beams = _SMALL_GRAPH_BEAMS, _for_reference(_SMALL_GRAPH_BEAMS)
            kept_floor = None
        elif is_kept:
            beams, reference_beams = _KEPT_BEAMS, _KEPT_REFERENCE_BEAMS
        else:
            beams, reference_beams = _NETWORK_BEAMS, _NETWORK_REFERENCE_BEAMS
    return Pruning(
        beams,
        reference_beams,
        # Dropping frames hinges on whether a posterior is zero in single precision.
        posterior_floor=1e-45 if settings.drop_frames else 1e-9,
        kept_floor=kept_floor,
    )


def _for_reference(beams: Beams) -> Beams:
    """That graph is small, and losing the transcript's best path would be costly."""
    return Beams(4 * beams.beam, beams.lattice_beam)
