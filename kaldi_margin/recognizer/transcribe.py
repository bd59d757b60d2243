"""The words in audio files, by the recognizer that `run` made."""

import functools
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.options import Count, Switch, checked
from kaldi_margin._util.parallel import thread_map
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.mfcc import Mfcc, frame_shift_of, mfcc_option
from kaldi_margin.data.readers.interface import resample
from kaldi_margin.data.silence import silent_stretches
from kaldi_margin.data.sound import read_audio
from kaldi_margin.decoding.vosk import recognize
from kaldi_margin.formats.ctm import TimedLabels, ctm_lines, recording_names, srt
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.chain_directory import ChainDirectory, is_chain_model, open_model
from kaldi_margin.models.directory import ModelDirectory, ModelInputs
from kaldi_margin.recognizer.archive import opened_recognizer
from kaldi_margin.recognizer.confidences import hear
from kaldi_margin.recognizer.directory import Recognizer
from kaldi_margin.recognizer.drafts import draft_files, write_draft

log = logging.getLogger(__name__)

_LONGEST, _PAUSE = 3000, 30  # frames of a piece of a recording, and of the lull that ends it
_GAP, _SHORTEST = 0.2, 5  # seconds of digital silence that part two pieces; frames of a piece


@dataclass(frozen=True, kw_only=True)
class Transcription:
    """What `transcribe` returns. Printing it gives each file's name, a tab, and its words.

    Attributes
    ----------
    words : mapping of str to sequence of (str, float, float)
        By file, as it was named: each word with its start and duration, in seconds.
    confidences : mapping of str to sequence of float
        By file, for each word, the chance that it is right, from 0 to 1, as calibrated on dev.
        With a Vosk model, it is Vosk's own figure.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> heard = km.Transcription(words={"my call.wav": [("ONE", 0.2, 0.35), ("TWO", 0.6, 0.3)]})
    >>> print(heard.ctm(), end="")
    my_call 1 0.200 0.350 ONE
    my_call 1 0.600 0.300 TWO
    >>> heard.srt("my call.wav").splitlines()
    ['1', '00:00:00,200 --> 00:00:00,900', 'ONE TWO', '']
    """

    words: Mapping[str, TimedLabels]
    confidences: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def __str__(self) -> str:
        return "\n".join(
            f"{file}\t{' '.join(w for w, _, _ in row)}" for file, row in self.words.items()
        )

    def srt(self, file: PathLike) -> str:
        """One file's words as SubRip subtitles.

        Parameters
        ----------
        file : path
            The file, as it was named.

        Returns
        -------
        str
            Cues of up to two lines and six seconds, which end at pauses.
        """
        return srt(self.words[os.fspath(file)])

    def ctm(self, confidence: bool = False) -> str:
        """The words in CTM form.

        Parameters
        ----------
        confidence : bool, default=False
            Whether each line ends with the word's confidence.

        Returns
        -------
        str
            A line for each word: recording, channel 1, start, duration, word. As sclite wants it,
            a recording's name is its file's, without folder or extension, and the lines are sorted.
            A space becomes _. Files that would share a name keep their whole paths.
        """
        names = recording_names({file: Path(file).stem for file in self.words})
        rows = {names[file]: row for file, row in self.words.items()}
        for file, sure in self.confidences.items() if confidence else ():
            pairs = zip(self.words[file], sure, strict=True)
            rows[names[file]] = [(f"{word} {c:.3f}", at, span) for (word, at, span), c in pairs]
        return "".join(ctm_lines(rows))


@checked
def transcribe(
    exp: PathLike,
    *audio: PathLike,
    one_speaker: Switch = False,
    format: Literal["textgrid", "eaf"] | None = None,
    out: PathLike | None = None,
    nj: Count | None = None,
) -> Transcription:
    """Find the words in audio files, with the recognizer that `run` made.

    It reads `exp/final` or, after a run with a network, `exp/nnet_final`. It also reads that
    model's graph, and the LM weight and calibration that `run` found.

    Parameters
    ----------
    exp
        A directory that `run` or `update` has finished, or a file from `export`. Or a Vosk model,
        which Vosk then runs, or Kaldi's directory of a chain model.
    *audio
        Sound files, such as WAV, FLAC or MP3, of any length and sample rate.
    one_speaker
        Whether one person speaks in all the files. That gives short files enough speech to adapt
        to. Otherwise each file is a speaker of its own.
    format
        Also write a draft for Praat or ELAN, named as the recording, with the tiers `utterances`
        and `words`. Once you have corrected the utterances, it serves as a transcript.
    out
        The directory for the drafts. By default, each lies beside its recording.
    nj
        See `kaldi_margin`.

    Returns
    -------
    Transcription
        Each file's words, with their times.

    Raises
    ------
    InputError
        If `exp` is not finished, its model was not trained on MFCCs, no file is named, a file
        cannot be read, or a draft would replace a file of yours.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> results = km.run(
    ...     "work/run", train="corpus/train", test="corpus/test", totgauss=100, num_iters=1
    ... )
    >>> heard = km.transcribe("work/run", "corpus/audio/m3-4.flac")
    >>> [word for word, start, duration in heard.words["corpus/audio/m3-4.flac"]]
    ['ONE', 'FOUR', 'SIX', 'ONE']
    """
    if not (files := list(dict.fromkeys(os.fspath(file) for file in audio))):
        raise InputError("name at least one audio file")
    drafts = draft_files(files, format or "textgrid", out) if format or out else {}
    heard = _with_any_model(exp, files, one_speaker, nj)
    for file, path in drafts.items():
        write_draft(path, Path(file), heard.words[file])
    return heard


def _with_any_model(
    exp: PathLike, files: Sequence[str], one_speaker: bool, nj: int | None
) -> Transcription:
    if not is_chain_model(exp):
        with opened_recognizer(exp) as (recognizer, home):
            if not (home / recognizer.graph / "HCLG.fst").exists():
                raise InputError(
                    f"{exp} only aligns, since it has no graph. `update --lm-text` makes one"
                )
            directory = open_model(home / recognizer.model)
            return _transcribe(
                recognizer, directory, home / recognizer.graph, files, one_speaker, nj
            )
    if (chain := ChainDirectory(exp)).is_for_vosk:
        return _transcribe_with_vosk(chain, files, nj)
    recognizer = Recognizer(lm_weight=1 / chain.kind.scales.acoustic)
    return _transcribe(recognizer, chain, chain.whole_graph.parent, files, one_speaker, nj)


def _transcribe_with_vosk(
    directory: ChainDirectory, files: Sequence[str], nj: int | None
) -> Transcription:
    words, confidences = {}, {}
    for file, heard in recognize(directory, read_audio, files, nj):
        if isinstance(heard, Skip):
            raise InputError(f"{file} has {heard}")
        words[file] = [(word, start, duration) for word, start, duration, _ in heard]
        confidences[file] = [own.confidence for own in heard]
    return Transcription(words=words, confidences=confidences)


def _transcribe(
    recognizer: Recognizer,
    directory: ModelDirectory,
    graph: Path,
    files: Sequence[str],
    one_speaker: bool,
    nj: int | None,
) -> Transcription:
    mfcc, workers = Mfcc(directory.mfcc_config, 16000), Workers(nj)
    found = thread_map(lambda file: _pieces(file, mfcc), files, nj)
    pieces = {
        f"{file} at frame {start}": (file, start, frames)
        for file, own in zip(files, found, strict=True)
        for start, frames in own
    }
    words: dict[str, list[tuple[str, float, float]]] = {file: [] for file in files}
    confidences: dict[str, list[float]] = {file: [] for file in files}
    if not pieces:
        return Transcription(words=words, confidences=confidences)
    recording = functools.lru_cache(maxsize=2)(read_audio)

    def excerpt(key: str) -> tuple[Array, int]:
        """The samples behind a piece's frames, and their rate, for an encoder."""
        (file, start, frames), shift = pieces[key], inputs.features.raw_frame_shift
        samples, rate = recording(file)
        return samples[round(start * shift * rate) :][: round(len(frames) * shift * rate)], rate

    data = DataSet(
        name="the audio",
        speakers={key: files[0] if one_speaker else file for key, (file, _, _) in pieces.items()},
        features=lambda key: pieces[key][2],
        mfcc_options=mfcc.options,
        audio=excerpt,
    )
    directory.encoder_cache = None
    inputs = ModelInputs(directory, data, None)
    inputs.check_fit()
    shift = inputs.features.raw_frame_shift
    for key, timed, evidence in hear(directory, inputs, graph, recognizer.lm_weight, workers):
        file, start, _ = pieces[key]
        words[file] += [(word, round(start * shift + at, 6), span) for word, at, span in timed]
        confidences[file] += recognizer.calibration.confidences(evidence)
    return Transcription(words=words, confidences=confidences)


def _pieces(file: str, mfcc: Mfcc) -> list[tuple[int, Array]]:
    """The first frame and the MFCCs of each stretch to decode. Digital silence is left out."""
    (samples, rate), wanted = read_audio(file), round(mfcc_option(mfcc.options, "sample_frequency"))
    if rate < wanted:
        log.warning(
            "%s has %d Hz, and the model was trained on %d: expect more errors", file, rate, wanted
        )
    try:
        frames = mfcc(resample(samples, rate, wanted), wanted, file)
    except Skip as skip:
        raise InputError(f"{file} has {skip}") from None
    gaps = silent_stretches(samples, round(_GAP * rate)) / (rate * frame_shift_of(mfcc.options))
    # A frame's window reaches two frames further.
    edges = np.r_[0, (np.ceil(gaps) - np.array([2, 0])).ravel(), len(frames)].astype(int)
    return [
        (first + start, frames[first + start : first + end])
        for first, last in edges.clip(0, len(frames)).reshape(-1, 2).tolist()
        if last - first >= _SHORTEST or not len(gaps)
        for start, end in pairwise(_cuts(mfcc.loudness(frames[first:last])))
    ]


def _cuts(loudness: Array) -> list[int]:
    """Where to divide a long recording: at its quietest, so that memory stays bounded."""
    cuts = [0]
    while len(loudness) - cuts[-1] > _LONGEST:
        first = cuts[-1] + _LONGEST // 2
        sums = np.convolve(loudness[first : cuts[-1] + _LONGEST - _PAUSE], np.ones(_PAUSE), "valid")
        cuts.append(first + int(sums.argmin()) + _PAUSE // 2)
    return [*cuts, len(loudness)] if len(loudness) else []
