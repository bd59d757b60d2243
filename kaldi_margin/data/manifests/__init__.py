"""lhotse manifests. Each supervision is an utterance. lhotse is imported only when needed."""

import contextlib
import hashlib
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin.base.errors import Error, InputError, Skip
from kaldi_margin.base.files import stamp
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.data.ctm import TimedLabels
from kaldi_margin.data.mfcc import FOREIGN, Mfcc
from kaldi_margin.kaldi.stream import check_pipes_allowed
from kaldi_margin.plugin.dataset import DataSet

log = logging.getLogger(__name__)

_SUFFIXES = {".jsonl", ".json", ".yaml", ".yml"}
_KINDS = ("recordings", "supervisions")


def is_manifest(source: object) -> bool:
    if isinstance(source, tuple):
        return len(source) == 2 and all(map(is_manifest, source))
    if not isinstance(source, str | Path):
        return type(source).__module__.startswith("lhotse.")
    return bool(_SUFFIXES & set(Path(source).suffixes[-2:]) or _manifests_in(Path(source)))


def _manifests_in(directory: Path) -> list[Path]:
    found = [path for path in sorted(directory.glob("*")) if _SUFFIXES & set(path.suffixes[-2:])]
    cuts = [path for path in found if "cuts" in path.name]
    return cuts or [path for path in found if _KINDS[0] in path.name]


def _import_lhotse() -> Any:
    try:
        import lhotse
    except ImportError as error:
        raise Error(
            f'lhotse manifests need the extra: pip install ".[lhotse]" in the source ({error})'
        ) from error
    return lhotse


@contextlib.contextmanager
def _reading(what: object) -> Iterator[None]:
    try:
        yield
    except (Error, Skip):
        raise
    except Exception as error:  # lhotse raises whatever its back ends do.
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{what}: lhotse cannot read it: {type(error).__name__}: {cause}"
        ) from error


def _load_cuts(source: Any) -> Any:
    lhotse = _import_lhotse()

    def load(manifest: Any) -> Any:
        if not isinstance(manifest, str | Path):
            return manifest
        if not Path(manifest).is_file():
            raise InputError(f"{manifest}: no such file")
        if (loaded := lhotse.load_manifest(Path(manifest).absolute())) is None:
            raise InputError(f"{manifest}: the manifest is empty")
        return loaded

    if isinstance(source, str | Path) and Path(source).is_dir():
        source, *others = _manifests_in(Path(source))
        if others:
            raise InputError(f"{source.parent} has several manifests; name one, such as {source}")
    parts = [load(part) for part in (source if isinstance(source, tuple) else [source])]
    if isinstance(parts[0], lhotse.CutSet):
        return parts[0]
    if len(parts) == 1 and isinstance(source, str | Path):
        ours, theirs = _KINDS if isinstance(parts[0], lhotse.RecordingSet) else _KINDS[::-1]
        if ours in Path(source).name:
            parts.append(load(Path(source).with_name(Path(source).name.replace(ours, theirs))))
    by_type = {type(part): part for part in parts}
    if by_type.keys() != {lhotse.RecordingSet, lhotse.SupervisionSet}:
        raise InputError(f"{source}: expected cuts, or recordings together with supervisions")
    return lhotse.CutSet.from_manifests(
        by_type[lhotse.RecordingSet].to_eager(), by_type[lhotse.SupervisionSet].to_eager()
    )


def _name(source: object) -> str:
    return str(source) if isinstance(source, str | Path) else "the lhotse manifests"


def _utterances(source: object) -> dict[str, tuple[Any, Any]]:
    """By key: the cut trimmed to a supervision, and that supervision as it was given."""
    pairs = []
    with _reading(_name(source)):
        for cut in _load_cuts(source):
            if not cut.supervisions:
                pairs.append((cut.id, cut.id, cut, None))
            for supervision in cut.supervisions:
                if supervision.start < -0.01 or supervision.end > cut.duration + 0.01:
                    pairs.append((supervision.id, cut.id, None, supervision))
                    continue
                alone = cut.filter_supervisions(lambda s, wanted=supervision: s is wanted)
                # A mixed cut hands out copies of its supervisions.
                if not alone.supervisions:
                    alone = cut.filter_supervisions(lambda s, wanted=supervision: s.id == wanted.id)
                trimmed = next(iter(alone.trim_to_supervisions(keep_overlapping=False)))
                pairs.append((supervision.id, cut.id, trimmed, supervision))
    # Augmented copies of a cut can keep its supervisions' ids.
    uses = Counter(name for name, *_ in pairs)
    utterances = {}
    for name, cut_id, cut, supervision in pairs:
        key = "_".join((name if uses[name] == 1 else f"{name}-{cut_id}").split())
        if key in utterances:
            raise InputError(f"{_name(source)}: duplicate supervision {name} in cut {cut_id}")
        utterances[key] = (cut, supervision)
    return dict(sorted(utterances.items()))


def _vet(description: Any, what: str, files: set[str]) -> None:
    """Refuse what lhotse would unpickle or, under --no-pipes, run. Collect the files named."""
    if isinstance(description, dict):
        if description.get("storage_type") == "memory_raw":
            raise InputError(f"{what}: its features are pickled (memory_raw), so they are refused")
        for field in ("source", "storage_path"):
            if isinstance(place := description.get(field), str):
                if description.get("type") == "command" or "|" in place or place[:5] == "pipe:":
                    check_pipes_allowed(place)
                files.add(place)
        description = list(description.values())
    for part in description if isinstance(description, list) else ():
        _vet(part, what, files)


def open_manifests(source: object, mfcc_config: PathLike | None, prefer_audio: bool) -> DataSet:
    name, utterances = _name(source), _utterances(source)
    cuts = {key: cut for key, (cut, _) in utterances.items() if cut is not None}
    if not cuts:
        raise InputError(f"{name}: there are no utterances")
    digest, files = hashlib.sha256(), set[str]()
    for key, cut in cuts.items():
        _vet(description := cut.to_dict(), f"{name}: {key}", files)
        digest.update(repr(description | {"id": key}).encode())

    first = next(iter(cuts.values()))
    stored = all(cut.has_features for cut in cuts.values())
    if stored and not (prefer_audio and all(cut.has_recording for cut in cuts.values())):
        mfcc = None
        options = {FOREIGN: first.features_type, "sample_frequency": str(first.sampling_rate)}
        options["frame_shift"] = f"{1000 * first.frame_shift:g}"
    else:
        mfcc = Mfcc(mfcc_config, first.sampling_rate)
        options = mfcc.options
    if any(len(np.atleast_1d(getattr(cut, "channel", 0))) > 1 for cut in cuts.values()):
        log.warning("%s: of a supervision's several channels, the first is used", name)

    def features(key: str) -> Array:
        if key not in cuts:
            raise Skip("a supervision that reaches outside its cut")
        with _reading(what := f"{name}: {key}"):
            if mfcc is None:
                matrix = cuts[key].load_features()
                return matrix[0] if matrix.ndim == 3 else matrix
            if not cuts[key].has_recording:
                raise InputError(f"{what}: some cuts have only features and others only audio")
            return mfcc(cuts[key].load_audio()[0], cuts[key].sampling_rate, what)

    supervisions = {key: s for key, (_, s) in utterances.items() if s is not None}
    speakers = {key: "_".join(str(s.speaker or key).split()) for key, s in supervisions.items()}
    return DataSet(
        name=name,
        speakers={key: speakers.get(key, key) for key in utterances},
        features=features,
        transcripts={key: s.text.split() for key, s in supervisions.items() if s.text is not None},
        fingerprint=[digest.hexdigest(), *stamp(sorted(files)), repr(options)],
        mfcc_options=options,
    )


def make_supervisions(
    source: object,
    texts: Mapping[str, Sequence[str]],
    alignments: Mapping[str, Mapping[str, TimedLabels]],
) -> Any:
    """The source's supervisions with these texts and alignments, timed from the recording."""
    lhotse = _import_lhotse()
    segments = []
    for key, (cut, given) in _utterances(source).items():
        if key not in texts:
            continue
        start = cut.start  # A mixed cut is a recording of its own, and starts at 0.
        timed = {
            kind: [
                lhotse.supervision.AlignmentItem(label, start + at, span) for label, at, span in t
            ]
            for kind, by_key in alignments.items()
            if (t := by_key.get(key))
        }
        blank = lhotse.SupervisionSegment(
            key, getattr(cut, "recording_id", cut.id), 0, cut.duration
        )
        changes = {"id": key, "start": start, "text": " ".join(texts[key])}
        segments.append(lhotse.utils.fastcopy(given or blank, **changes, alignment=timed or None))
    return lhotse.SupervisionSet.from_segments(segments)
