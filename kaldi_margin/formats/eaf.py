"""ELAN's annotation files.

The document is kept as a tree and only added to, so all that we do not know of stays. pympi would
drop an annotation's references to vocabularies, and fails on files that ELAN opens.
"""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import open_input, write_bytes
from kaldi_margin.formats.tiers import Interval, Tier, apart, renamed

_TYPE = "kaldi-margin"  # the linguistic type of our tiers
_SCHEMA = "{http://www.w3.org/2001/XMLSchema-instance}noNamespaceSchemaLocation"
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_BEFORE_TYPES = ("LICENSE", "HEADER", "TIME_ORDER", "TIER")
_Span = tuple[float, float]  # in milliseconds


class Eaf:
    """Times are seconds of `sound`, in which the document may begin later than at 0."""

    def __init__(self, root: Element, path: Path | None, sound: Path | None) -> None:
        self._root, self._path = root, path
        name = sound.name if sound else None
        media = [m for m in root.iter("MEDIA_DESCRIPTOR") if _file_name(m) == name]
        self._origin = int(media[0].get("TIME_ORIGIN", 0)) if media else 0

    @staticmethod
    def read(path: Path, sound: Path | None) -> "Eaf":
        parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
        try:
            with open_input(path) as file:
                root = ElementTree.parse(file, parser).getroot()
            if root.tag != "ANNOTATION_DOCUMENT" or root.find("TIME_ORDER") is None:
                raise ValueError("it is another kind of XML")
            for header in root.iter("HEADER"):
                if (units := header.get("TIME_UNITS", "milliseconds")) != "milliseconds":
                    raise ValueError(f"its times are in {units}")
            return Eaf(root, path, sound)
        except (ElementTree.ParseError, ValueError, LookupError) as error:
            raise InputError(
                f"{path}: this is not an ELAN file that can be read: {error}"
            ) from None

    @staticmethod
    def new(sound: Path | None) -> "Eaf":
        # Without a real date, the same alignment gives the same bytes.
        about = {"AUTHOR": "", "DATE": "1970-01-01T00:00:00Z", "FORMAT": "3.0", "VERSION": "3.0"}
        about[_SCHEMA] = "http://www.mpi.nl/tools/elan/EAFv3.0.xsd"
        root = Element("ANNOTATION_DOCUMENT", about)
        header = SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
        if sound:
            kind = "audio/x-wav" if sound.suffix.lower() == ".wav" else "audio/*"
            urls = {"MEDIA_URL": _legal(sound.name), "RELATIVE_MEDIA_URL": _legal(sound.name)}
            SubElement(header, "MEDIA_DESCRIPTOR", urls, MIME_TYPE=kind)
        SubElement(root, "TIME_ORDER")
        return Eaf(root, sound, sound)

    def tiers(self) -> list[Tier]:
        """A dependent tier's annotations get their times from their parents."""
        try:
            spans = self._spans()
            return [
                Tier(
                    tier.attrib["TIER_ID"],
                    sorted(
                        (self._interval(own, *spans[own]) for own in _annotations(tier)),
                        key=lambda entry: entry[1:],
                    ),
                    tier.get("PARTICIPANT", "").strip(),
                )
                for tier in self._root.iter("TIER")
            ]
        except (KeyError, ValueError) as error:
            raise InputError(
                f"{self._path}: the ELAN file is damaged: a time, a name or an annotation that it "
                f"refers to is missing or wrong ({error})"
            ) from None

    def _interval(self, annotation: Element, start: float, end: float) -> Interval:
        text = annotation.findtext("ANNOTATION_VALUE", "")
        return text, (start + self._origin) / 1000, (end + self._origin) / 1000

    def _spans(self) -> dict[Element, _Span]:
        slots = self._root.iterfind("TIME_ORDER/TIME_SLOT")
        times = ((slot.attrib["TIME_SLOT_ID"], slot.get("TIME_VALUE")) for slot in slots)
        known, spans = {name: float(int(at)) for name, at in times if at}, dict[Element, _Span]()
        pending = [_annotations(tier) for tier in self._root.iter("TIER")]
        named = {own.attrib["ANNOTATION_ID"]: own for tier in pending for own in tier}
        while pending:  # A tier may come before its parent.
            left, fault = list[list[Element]](), KeyError()
            for tier in pending:
                try:
                    spans |= _aligned(tier, known) | _referring(tier, named, spans)
                except KeyError as error:
                    left, fault = [*left, tier], error
            if len(left) == len(pending):
                raise fault
            pending = left
        return spans

    def add(self, tiers: Sequence[Tier]) -> None:
        """After its own, as tiers without a parent. A point lasts a millisecond."""
        root, order = self._root, self._root.find("TIME_ORDER")
        assert order is not None
        slots, names = self._unused("ts", "TIME_SLOT_ID"), self._unused("a", "ANNOTATION_ID")
        at = 1 + max(at for at, own in enumerate(root) if own.tag in _BEFORE_TYPES)
        if root.find(f"LINGUISTIC_TYPE[@LINGUISTIC_TYPE_ID='{_TYPE}']") is None:
            kind = {"LINGUISTIC_TYPE_ID": _TYPE, "TIME_ALIGNABLE": "true"}
            root.insert(at, Element("LINGUISTIC_TYPE", kind, GRAPHIC_REFERENCES="false"))
        last = None
        for tier in renamed(tiers, (own.get("TIER_ID", "") for own in root.iter("TIER"))):
            who = {"PARTICIPANT": _legal(tier.participant)} if tier.participant else {}
            element = Element("TIER", who, LINGUISTIC_TYPE_REF=_TYPE, TIER_ID=_legal(tier.name))
            root.insert(at, element)
            at += 1
            rows = (
                (text, a := max(round(1000 * start), self._origin), max(round(1000 * end), a + 1))
                for text, start, end in tier.entries
                if text or tier.has_points
            )
            for text, *times in apart(rows, self._origin, np.inf):
                ends = {f"TIME_SLOT_REF{n}": next(slots) for n in (1, 2)}
                for slot, time in zip(ends.values(), times, strict=True):
                    value = str(round(time) - self._origin)
                    SubElement(order, "TIME_SLOT", TIME_SLOT_ID=slot, TIME_VALUE=value)
                last, holder = next(names), SubElement(element, "ANNOTATION")
                own = SubElement(holder, "ALIGNABLE_ANNOTATION", ends, ANNOTATION_ID=last)
                SubElement(own, "ANNOTATION_VALUE").text = _legal(text)
        # ELAN numbers its next annotation from this.
        for own in root.iterfind("HEADER/PROPERTY[@NAME='lastUsedAnnotationId']") if last else ():
            own.text = str(last).removeprefix("a")

    def _unused(self, prefix: str, attribute: str) -> Iterator[str]:
        used = (
            re.fullmatch(prefix + r"(\d{1,18})", e.get(attribute, "")) for e in self._root.iter()
        )
        highest = max((int(match[1]) for match in used if match), default=0)
        return (f"{prefix}{number}" for number in itertools.count(highest + 1))

    def write(self, path: Path) -> None:
        """Its links then lead to the same files from there, so it is written only once."""
        for element, name in itertools.product(
            self._root.iterfind("HEADER/*"), ("RELATIVE_MEDIA_URL", "RELATIVE_LINK_URL")
        ):
            if self._path and (link := element.get(name, "").removeprefix("file:")):
                way = os.path.relpath(self._path.parent.resolve() / link, path.parent.resolve())
                element.set(name, _legal(way if way.startswith("../") else f"./{way}"))
        ElementTree.indent(self._root, "    ")
        write_bytes(path, ElementTree.tostring(self._root, "UTF-8", xml_declaration=True) + b"\n")


def _legal(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)


def _file_name(media: Element) -> str:
    return PurePosixPath(unquote(media.get("MEDIA_URL", "")).replace("\\", "/")).name


def _annotations(tier: Element) -> list[Element]:
    return [own for own in tier.iterfind("ANNOTATION/*") if isinstance(own.tag, str)]


def _aligned(tier: Sequence[Element], times: dict[str, float]) -> dict[Element, _Span]:
    """A slot without a time lies evenly between its neighbours, and `times` gets it too."""
    ends = {
        own: (own.attrib["TIME_SLOT_REF1"], own.attrib["TIME_SLOT_REF2"])
        for own in tier
        if own.tag == "ALIGNABLE_ANNOTATION"
    }
    following = dict(ends.values())
    for start in [start for start in following if start in times]:
        run = [start, following[start]]
        while run[-1] not in times:
            run.append(following.pop(run[-1]))
        times |= zip(run, np.linspace(times[start], times[run[-1]], len(run)).tolist(), strict=True)
    return {own: (times[start], times[end]) for own, (start, end) in ends.items()}


def _referring(
    tier: Sequence[Element], named: dict[str, Element], spans: dict[Element, _Span]
) -> dict[Element, _Span]:
    """Those that refer to the same parent divide its time evenly, each after its previous one."""
    after = {
        (own.attrib["ANNOTATION_REF"], own.get("PREVIOUS_ANNOTATION")): own
        for own in tier
        if own.tag == "REF_ANNOTATION"
    }
    found: dict[Element, _Span] = {}
    for parent in [parent for parent, previous in after if previous is None]:
        run = [after.pop((parent, None))]
        while (parent, name := run[-1].get("ANNOTATION_ID")) in after:
            run.append(after.pop((parent, name)))
        times = np.linspace(*spans[named[parent]], len(run) + 1).tolist()
        found |= zip(run, itertools.pairwise(times), strict=True)
    return found
