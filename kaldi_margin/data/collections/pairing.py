"""Which files of a folder are recordings, and which transcript belongs to each."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from kaldi_margin.data.sound import measure
from kaldi_margin.formats.lang import composed

log = logging.getLogger(__name__)

# Of recordings that share a transcript, the one with the earliest ending is used.
_AUDIO = "wav flac aiff aif sph ogg opus mp3 m4a webm wma aifc wave w64 rf64 caf au nist wv ape oga"
_MORE = "aac m4b mp2 mpga mka weba spx amr awb ac3 3ga"
_VIDEO = "mp4 mov mkv m4v avi wmv asf 3gp 3g2 mpg mpeg mts m2ts flv ogv"
SOUNDS = tuple(f".{ending}" for ending in f"{_AUDIO} {_MORE} {_VIDEO}".split())
_PLAIN, _TIERED = (".lab", ".txt"), (".textgrid", ".eaf")
_TEXTS = _PLAIN + _TIERED
_SETTINGS = ".pfsx"  # ELAN leaves such a file beside each of its own.

_Name = tuple[Path, str]  # a folder, and a name in it


def _walk(folder: Path) -> Iterator[Path]:
    """Its files, in order, without the hidden ones that desktops leave."""
    seen = set[str]()
    for place, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(place)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        yield from (Path(place, name) for name in sorted(files) if not name.startswith("."))


def _ending(path: Path) -> str:
    return path.suffix.lower()


def _names(path: Path) -> list[_Name]:
    """What its transcript may be called: a.mp3.wav has a.mp3.wav.txt, a.mp3.txt or a.txt."""
    names = [path.name, path.stem]
    return [(path.parent, composed(name)) for name in [*names, _bare(path.stem)]]


def _bare(name: str) -> str:
    stem, ending = os.path.splitext(name)
    return stem if ending.lower() in SOUNDS else name


def _transcripts(files: Sequence[Path], prefers_tiers: bool = False) -> dict[_Name, Path]:
    texts: dict[_Name, Path] = {}
    for ending in _TIERED + _PLAIN if prefers_tiers else _TEXTS:
        for path in files:
            if _ending(path) == ending:
                texts.setdefault((path.parent, composed(path.stem)), path)
    return texts


def _is_sound(path: Path, text: Path | None) -> bool:
    """With a transcript beside it, a file of any other ending is judged by its content."""
    return _ending(path) in SOUNDS or bool(text and path.is_file() and measure(path))


def _candidates(
    files: Sequence[Path], prefers_tiers: bool = False
) -> Iterator[tuple[Path, Path | None]]:
    """Each file that is no transcript, with its transcript."""
    texts = _transcripts(files, prefers_tiers)
    for path in files:
        if _ending(path) not in (*_TEXTS, _SETTINGS):
            yield path, next((texts[name] for name in _names(path) if name in texts), None)


def has_sounds(folder: Path) -> bool:
    return any(_ending(path) in SOUNDS for path in _walk(folder)) or any(
        _is_sound(*pair) for pair in _candidates(list(_walk(folder)))
    )


def pair_files(folder: Path, prefers_tiers: bool) -> dict[Path, Path | None]:
    """Each recording's transcript. Warnings name whatever else seems to be one of a pair."""
    files = list(_walk(folder))
    pairs, owners = dict[Path, Path | None](), dict[Path, Path]()
    rivals, unreadable = [], []

    def rank(pair: tuple[Path, Path | None]) -> tuple[bool, int]:
        is_exact = pair[1] is not None and pair[0].name == pair[1].stem
        return not is_exact, (*SOUNDS, _ending(pair[0])).index(_ending(pair[0]))

    for path, text in sorted(_candidates(files, prefers_tiers), key=rank):
        if not _is_sound(path, text):
            unreadable += [(path, text)] if text else []
        elif text and owners.setdefault(text, path) != path:
            rivals.append(f"{path}, for {text.name} is taken to be of {owners[text].name}")
        else:
            pairs[path] = text
    _warn(
        "recordings are left out for want of a transcript of their own (a.mp4 may have a.mp4.txt)",
        rivals,
    )
    _warn(
        "files have a transcript beside them, but are no audio or video that can be read",
        [path for path, text in unreadable if text not in owners],
    )
    # A .txt may be any note, unless a recording lacks its transcript.
    may_be_notes = None not in pairs.values()
    met = {*owners, *(text for _, text in unreadable)}
    lone = [text for text in _transcripts(files, prefers_tiers).values() if text not in met]
    _warn(
        "transcripts have no sound file beside them",
        [text for text in lone if not (may_be_notes and _ending(text) == ".txt")],
    )
    return dict(sorted(pairs.items()))


def _warn(what: str, some: Sequence[object]) -> None:
    if some:
        log.warning("%d %s, such as %s", len(some), what, "; ".join(map(str, some[:3])))
