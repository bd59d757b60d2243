"""An acoustic model of the Montreal Forced Aligner and its dictionary, as a recognizer of ours."""

import logging
from collections import Counter
from pathlib import Path
from typing import Any

from kaldi_margin._util import zips
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import copy_file, scratch_directory, write_lines
from kaldi_margin.data.mfcc import Mfcc, write_mfcc_options
from kaldi_margin.data.normalization import write_normalization
from kaldi_margin.formats.lang import Lang, Symbols, composed, write_symbols
from kaldi_margin.formats.mfa import MfaMeta
from kaldi_margin.formats.model import write_topology
from kaldi_margin.lang.lexicon import END, START, Pauses, Pronunciation, read_lexicon
from kaldi_margin.lang.preparation import mark_places
from kaldi_margin.lang.transducers import write_entries
from kaldi_margin.models.directory import ALIGNMENT_MODEL, FINAL_MDL, ModelDirectory
from kaldi_margin.recognizer.directory import ALIGNER, Recognizer

log = logging.getLogger(__name__)

_OOV = "<unk>"
_MOST_FOREIGN = 0.1  # of the pronunciations


def import_mfa(source: Path, lexicon: Path, home: Path) -> Recognizer:
    """Lay them out in `home`. It has no graph, so it only aligns."""
    recognizer = Recognizer(ALIGNER)
    meta, directory = _import_model(source, home / recognizer.model)
    _import_dictionary(lexicon, source, meta, directory, home / recognizer.lang)
    return recognizer


def describe_mfa(source: Path, lexicon: Path | None) -> dict[str, Any]:
    """For `info`. With a dictionary, it is checked that they belong together."""
    with scratch_directory() as home:
        meta, directory = _import_model(source, home / "model")
        options = meta.mfcc_options()
        facts = directory.model.describe() | {
            "kind": "MFA model",
            "version": meta.version,
            "phone_set": " ".join(meta.fields["phones"]),
            "sample_rate": round(float(options["sample_frequency"])),
            "pitch": "pitch" in options,
            "speaker_adapted": directory.is_speaker_adapted,
        }
        if lexicon:
            facts["words"] = _import_dictionary(lexicon, source, meta, directory, home / "lang")
    return facts


def _import_model(source: Path, target: Path) -> tuple[MfaMeta, ModelDirectory]:
    with scratch_directory() as scratch:
        place = source
        try:
            if source.is_file():
                place = zips.unpack(source, scratch, FINAL_MDL).parent
            meta = MfaMeta.read(place)
            _copy_model(place, meta, target)
            directory = ModelDirectory(target)
            _ = directory.tree, directory.adaptation_models
            Mfcc(directory.mfcc_config, 0)
            phones = directory.transitions.topology.entry_of.keys()
            if not (target / "phones.txt").exists():
                write_symbols(target / "phones.txt", meta.phone_table(len(phones)))
            names = Symbols(target / "phones.txt").names
            if not phones <= names.keys() or meta.silence not in names.values():
                raise InputError("phones.txt lacks some of the phones of final.mdl")
        except InputError as error:
            cause = str(error).replace(f"{place}/", "").replace(f"{target}/", "")
            raise InputError(
                cause if cause.startswith(str(source)) else f"{source}: {cause}"
            ) from error
    return meta, directory


def _copy_model(place: Path, meta: MfaMeta, target: Path) -> None:
    for name in (FINAL_MDL, "tree"):
        copy_file(place / name, target / name)
    # The file decides whether there is LDA, whatever `uses_splices` says.
    for theirs, ours in (("lda.mat", "final.mat"), (ALIGNMENT_MODEL,) * 2, ("phones.txt",) * 2):
        if (place / theirs).exists():
            copy_file(place / theirs, target / ours)
    if meta.is_speaker_adapted and not (target / ALIGNMENT_MODEL).exists():
        copy_file(place / FINAL_MDL, target / ALIGNMENT_MODEL)
    for name, text in meta.pipeline_options().items():
        write_lines(target / name, [text])
    write_mfcc_options(target / "mfcc.conf", meta.mfcc_options())


def _import_dictionary(
    path: Path, source: Path, meta: MfaMeta, directory: ModelDirectory, target: Path
) -> int:
    """Write what a `Vocabulary` reads, with the model's own phone numbers. It gives the words."""
    topology, lexicon = directory.transitions.topology, read_lexicon(path, is_addition=True)
    copy_file(directory.path / "phones.txt", target / "phones.txt")
    lang = Lang(target)
    plain, ids = lang.plain_phones, lang.phones.ids
    known = {composed(own): own for name, own in plain.items() if ids[name] in topology.entry_of}
    has_marks = any(name != own for name, own in plain.items())

    def marked(phones: tuple[str, ...]) -> tuple[str, ...]:
        own = tuple(known[phone] for phone in phones)
        return mark_places(own) if has_marks else own

    foreign = [entry for entry in lexicon.entries if not known.keys() >= {*entry.phones}]
    if foreign:
        counts = Counter(p for entry in foreign for p in entry.phones if p not in known)
        message = (
            f"{path}: {len(foreign)} of {len(lexicon.entries)} pronunciations have phones that "
            f"{source} lacks, such as {' '.join(p for p, _ in counts.most_common(8))}"
        )
        if len(foreign) > _MOST_FOREIGN * len(lexicon.entries):
            raise InputError(f"{message}; give the dictionary that the model was trained with")
        log.warning("%s. They are left out", message)
    kept = [e for e in lexicon.entries if known.keys() >= {*e.phones} and e.word.lower() != _OOV]
    kept.append(Pronunciation(_OOV, (meta.noise if meta.noise in known else meta.silence,)))
    usual = Pauses(min(meta.number("silence_probability", 0.5), 0.99))
    entries = [entry._replace(phones=marked(entry.phones)) for entry in kept]
    pauses = {
        new.spelling: lexicon.pauses.get(old.spelling, usual)
        for old, new in zip(kept, entries, strict=True)
    }
    pauses[START] = Pauses(min(meta.number("initial_silence_probability", 0.5), 0.99))
    ends = ("final_silence_correction", "final_non_silence_correction")
    pauses[END] = Pauses(0.0, *(meta.number(name, 1.0) for name in ends))
    write_entries(target, entries, pauses)
    words = sorted({entry.word for entry in entries})
    write_symbols(target / "words.txt", ["<eps>", *words, "#0"])
    write_topology(target / "topo", topology)
    write_normalization(target, True)
    quiet = (str(ids[name]) for name, own in plain.items() if own in meta.silences)
    write_lines(target / "phones" / "silence.csl", [":".join(quiet)])
    write_lines(target / "phones" / "optional_silence.csl", [str(ids[meta.silence])])
    return len(words) - 1
