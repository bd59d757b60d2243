"""One self-contained HTML page on which to see and hear the words that fit worst."""

import base64
import contextlib
import io
import struct
import zlib
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.files import write_bytes
from kaldi_margin._util.text import without_paths
from kaldi_margin._util.types import Array
from kaldi_margin.alignment.passages import UNSAID, UNTRANSCRIBED, Passage
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.formats.tiers import Interval

TOP = 8000  # Hz, unless the audio ends lower
_WINDOW, _STEP = 0.008, 0.003  # seconds
_RANGE = 55.0  # decibels, from the loudest to white
_ROWS, _GREYS = 128, 32  # Few greys make a small file.

_MOST_WORDS, _MOST_NOTES = 30, 10
_CONTEXT, _LONGEST = 1.2, 7.5  # seconds: on each side of a word or a note, and in all
_PIXELS, _LEAST_PIXELS = 320, 640  # of a second, and of a passage
_WEAK_WORD = 0.6  # A word that fits worse is coloured.
_MOST_LETTERS = 600  # of a transcript

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 1100px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
section { border-top: 1px solid #ccc; padding: .6em 0 1em } h2 { font-size: 1em; margin: .3em 0 }
p { margin: .3em 0 } .note, h2 span { color: #555; font-weight: 400 }
mark { background: #ffe3b3; padding: 0 .3em }
audio { display: block; height: 2.2em; margin: .4em 0 }
.scroll { overflow-x: auto } .strip { position: relative; border: 1px solid #999 }
img { display: block; width: 100%; height: 150px }
.tier { position: relative; height: 1.9em; border-top: 1px solid #999; background: #f2f2f2 }
.tier button { position: absolute; height: 100%; padding: 0; overflow: hidden; font: inherit;
               white-space: nowrap; color: inherit; background: #fff; cursor: pointer;
               border: solid #3b6fb6; border-width: 0 1px; margin-left: -1px }
.words button { font-size: 13px } .phones button { font-size: 11px }
.notes button { text-align: left; padding: 0 .3em } .tier .weak { background: #ffe3b3 }
.tier button:hover { background: #dce9fb }
.cursor { position: absolute; inset: 0 auto 0 0; border-left: 2px solid #c0262d; display: none }
"""
_SCRIPT = """
for (const section of document.querySelectorAll("section:has(audio)")) {
  const audio = section.querySelector("audio"), cursor = section.querySelector(".cursor");
  let stop = Infinity;
  const follow = () => {
    if (audio.currentTime >= stop) audio.pause();
    cursor.style.display = "block";
    cursor.style.left = `${100 * audio.currentTime / audio.duration}%`;
    const view = section.querySelector(".scroll"), x = cursor.offsetLeft - view.scrollLeft;
    if (x < 0 || x > view.clientWidth) view.scrollLeft = cursor.offsetLeft - 40;
    if (audio.paused) stop = Infinity; else requestAnimationFrame(follow);
  };
  audio.onplay = follow;
  for (const button of section.querySelectorAll("button")) button.onclick = () => {
    audio.currentTime = Number(button.dataset.start);
    stop = Number(button.dataset.end);
    audio.play();
  };
}
"""


def spectrogram_png(samples: Array, rate: int) -> bytes:
    """A column for each step of time, and rows from the top frequency down to 0."""
    window, step = max(round(_WINDOW * rate), 4), max(_STEP * rate, 1)
    padded = np.pad(np.diff(samples, prepend=samples[:1]), (window // 2, window))
    starts = np.arange(step / 2, max(len(samples), step), step).astype(int)
    frames = padded[starts[:, None] + np.arange(window)] * np.hanning(window).astype(np.float32)
    size = max(round(_ROWS * rate / min(TOP, rate / 2)), window)
    decibels = 20 * np.log10(np.abs(np.fft.rfft(frames, size)[:, :_ROWS]) + 1e-9)
    lightness = ((max(decibels.max(), -100) - decibels) / _RANGE).clip(0, 1)
    greys = np.rint(lightness * (_GREYS - 1)) * (255 / (_GREYS - 1))
    return _png(greys.T[::-1].astype(np.uint8))


def _png(greys: Array) -> bytes:
    """From pixels, [rows, columns]."""
    header = struct.pack(">IIBBBBB", *greys.shape[::-1], 8, 0, 0, 0, 0)
    pixels = zlib.compress(np.pad(greys, ((0, 0), (1, 0))).tobytes(), 1)
    chunks = b"IHDR" + header, b"IDAT" + pixels, b"IEND"
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


class Exhibit(NamedTuple):
    passage: Passage
    recording: str
    offset: float  # of its utterance in the recording
    problem: str  # Empty if it is not doubtful.
    word: int | None = None  # the one that is shown, if the passage is aligned

    @property
    def span(self) -> tuple[float, float]:
        passage = self.passage
        return (passage.start, passage.end) if self.word is None else passage.words[self.word][1:]

    @property
    def extent(self) -> tuple[float, float]:
        """The seconds of its utterance that are shown."""
        start = max(self.span[0] - _CONTEXT, 0.0)
        return start, min(self.span[1] + _CONTEXT, start + _LONGEST)


def _worst_words(exhibits: Sequence[Exhibit]) -> list[Exhibit]:
    """Without those that are in sight beside a worse one."""
    words = sorted(
        (fit, at, word)
        for at, e in enumerate(exhibits)
        for word, fit in enumerate(e.passage.fit.words)
    )
    found: list[Exhibit] = []
    for _, at, word in words:
        (start, end), key = (new := exhibits[at]._replace(word=word)).span, new.passage.key
        if not any(
            e.passage.key == key and e.extent[0] <= start <= end <= e.extent[1] for e in found
        ):
            found.append(new)
        if len(found) == _MOST_WORDS:
            break
    return found


def write_page(path: Path, data: DataSet, exhibits: Sequence[Exhibit], summary: str) -> None:
    """`exhibits` has every passage, with the worst first."""
    notes = [e for kind in (UNSAID, UNTRANSCRIBED) for e in exhibits if e.passage.kind == kind]
    shown = [*(words := _worst_words(exhibits)), *notes[:_MOST_NOTES]]
    sections = dict[int, str]()
    for key in {exhibit.passage.key for exhibit in shown}:  # A long recording is read only once.
        sound = None
        with contextlib.suppress(Skip):
            sound = data.audio(key) if data.audio else None
        sections |= {at: _section(e, sound) for at, e in enumerate(shown) if e.passage.key == key}
    after = f" Then come {len(shown) - len(words)} of the {len(notes)} notes." * bool(notes)
    page = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Alignments to check</title><style>{_STYLE}</style><h1>Alignments to check</h1>"
        f"<p>{escape(without_paths(data.name))}: {escape(summary)}.</p>"
        f'<p class="note">Here are {len(words)} words, with the worst fit first.{after} '
        "A fit of 1 is perfect, and a wrong transcript gets about 0.6. Words that fit badly are "
        "coloured. Click a word or a phone to hear it.</p>"
        f"{''.join(sections[at] for at in sorted(sections))}<script>{_SCRIPT}</script></html>\n"
    )
    write_bytes(path, page.encode(errors="backslashreplace"))


def _section(exhibit: Exhibit, sound: tuple[Array, int] | None) -> str:
    (passage, recording, offset, problem, word), (start, end) = exhibit, exhibit.extent
    place = "{:.2f} to {:.2f} s".format(*(offset + time for time in exhibit.span))
    place = f"at {offset + passage.start:.2f} s" if passage.kind == UNSAID else place
    if word is not None:
        place += f", <b>{escape(passage.words[word][0])}</b>, fit {passage.fit.words[word]:.2f}"
    player = picture = ""
    if sound:
        samples, rate = sound[0][round(start * sound[1]) : round(end * sound[1])], sound[1]
        end = start + max(len(samples), 1) / rate
        player = f'<audio controls src="{_embedded("audio/wav", _wav(samples, rate))}"></audio>'
        image = _embedded("image/png", spectrogram_png(samples, rate))
        picture = f'<img alt="Spectrogram up to {min(TOP, rate // 2)} Hz" src="{image}">'
    if word is not None:
        tiers = _tier("words", zip(passage.words, passage.fit.words, strict=True), start, end)
        tiers += _tier("phones", ((phone, None) for phone in passage.phones), start, end)
    else:
        note = passage.kind, passage.start, max(passage.end, passage.start + 0.3)
        tiers = _tier("notes", [(note, 0.0)], start, end)
    text = passage.text[:_MOST_LETTERS] + " ..." * (len(passage.text) > _MOST_LETTERS)
    width = max(round(_PIXELS * (end - start)), _LEAST_PIXELS)
    return (
        f"<section><h2>{escape(recording)} <span>{place}</span> "
        f"{f'<mark>{problem}</mark>' if problem else ''}</h2>"
        f'<p dir="auto">{escape(text)}</p>{player}<div class="scroll">'
        f'<div class="strip" style="width:{width}px">{picture}{tiers}<div class="cursor"></div>'
        "</div></div></section>"
    )


def _tier(
    name: str, entries: Iterable[tuple[Interval, float | None]], first: float, last: float
) -> str:
    """Labels with any fits, placed in a strip that runs from `first` to `last`."""
    buttons, percent = [], 100 / (last - first)
    for (label, start, end), fit in entries:
        if start >= last or end <= first:
            continue
        start, end = max(start - first, 0), min(end, last) - first
        title = label if fit is None else f"{label}: {fit:.2f}"
        weak = ' class="weak"' * (fit is not None and fit < _WEAK_WORD)
        buttons.append(
            f'<button{weak} data-start="{start:.3f}" data-end="{end:.3f}" title="{escape(title)}" '
            f'style="left:{start * percent:.3f}%;width:calc({(end - start) * percent:.3f}% + 1px)">'
            f"{escape(label)}</button>"
        )
    return f'<div class="tier {name}">{"".join(buttons)}</div>'


def _wav(samples: Array, rate: int) -> bytes:
    import soundfile

    soundfile.write(file := io.BytesIO(), samples.clip(-1, 1), rate, "PCM_16", format="WAV")
    return file.getvalue()


def _embedded(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
