"""Files of tiers, whichever program they are for."""

from collections.abc import Sequence
from pathlib import Path

from kaldi_margin.formats.eaf import Eaf
from kaldi_margin.formats.textgrid import read_tiers, write_tiers
from kaldi_margin.formats.tiers import Tier, renamed

ENDINGS = {"textgrid": ".TextGrid", "eaf": ".eaf"}


def format_of(path: Path | None) -> str | None:
    ending = path.suffix.lower().removeprefix(".") if path else None
    return ending if ending in ENDINGS else None


def read_annotations(path: Path, sound: Path | None = None) -> list[Tier]:
    return Eaf.read(path, sound).tiers() if format_of(path) == "eaf" else read_tiers(path)


def write_annotations(
    path: Path, tiers: Sequence[Tier], duration: float, sound: Path | None, source: Path | None
) -> None:
    """With all that the file `source` has, and then these tiers."""
    if source and format_of(source) == format_of(path) == "eaf":
        document, kept = Eaf.read(source, sound), []
    else:
        document, kept = Eaf.new(sound), read_annotations(source, sound) if source else []
    if format_of(path) == "eaf":
        document.add([*kept, *tiers])
        document.write(path)
    else:
        write_tiers(path, [*kept, *renamed(tiers, (tier.name for tier in kept))], duration)
