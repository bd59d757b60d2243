"""How results are printed.

A printer makes the call that it is given, and may return an exit status. Its keywords are flags.
"""

import dataclasses
import json as json_format
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

import kaldi_margin as km
from kaldi_margin._util.files import check_replaceable, named_after, write_text
from kaldi_margin._util.options import Switch
from kaldi_margin._util.types import PathLike

Function = TypeVar("Function")
Call = Callable[[], Any]


def plain(call: Call, /, *, json: Switch = False) -> None:
    """Print the result as it prints itself.

    Other Parameters
    ----------------
    json
        Print the result as JSON.
    """
    _show(call(), json)


def _with_json(printer: Function) -> Function:
    printer.__doc__ = plain.__doc__
    return printer


@_with_json
def validate(call: Call, /, *, json: Switch = False) -> int:
    _show(validation := call(), json)
    return 0 if validation.ok else 1


@_with_json
def score(call: "partial[list[km.ErrorRate]]", /, *, json: Switch = False) -> None:
    rates, (_, first, *others), lines = call(), call.args, []
    for name, rate in zip([first, *others], rates, strict=True):
        assert rate.interval is not None
        lines += [f"{name}:"] if others else []
        lines += [str(rate), "95% interval of %WER: [ {:.2f}, {:.2f} ]".format(*rate.interval)]
    for name, rate in zip(others, rates[1:], strict=True):
        lines.append(f"Probability that {name} is better than {first}: {rate.chance_better:.3f}")
    _show(rates, json, "\n".join(lines))


@_with_json
def info(call: Call, /, *, json: Switch = False) -> None:
    facts = call()
    _show(facts, json, "\n".join(f"{name.replace('_', ' ')}: {v}" for name, v in facts.items()))


@_with_json
def plugins(call: Call, /, *, json: Switch = False) -> None:
    listing, lines = call(), []
    for kind in ("criteria", "optimizers", "architectures"):
        lines.append(f"{kind.capitalize()}:")
        for name, entry in listing[kind].items():
            origin = "" if entry["package"] == "kaldi-margin" else f" [{entry['package']}]"
            lines.append(f"  {name:<14}{entry['summary']}{origin}")
    if listing["problems"]:
        lines += ["Problems:", *(f"  {problem}" for problem in listing["problems"])]
    _show(listing, json, "\n".join(lines))


def transcribe(
    call: "partial[km.Transcription]",
    /,
    *,
    ctm: Switch = False,
    confidence: Switch = False,
    srt: Switch = False,
    srt_dir: PathLike | None = None,
    json: Switch = False,
) -> None:
    """Print the words, or their times, or subtitles.

    Parameters
    ----------
    ctm
        Print a line for each word, with its times.
    confidence
        Print as --ctm does, and add each word's confidence.
    srt
        Print the subtitles of one file.
    srt_dir
        Also write each file's subtitles there, as NAME.srt.

    Other Parameters
    ----------------
    json
        Print the result as JSON.
    """
    audio = call.args[1:]
    if srt and (len(set(audio)) > 1 or ctm or confidence):
        raise click.UsageError("--srt prints one file's subtitles alone; for more, give --srt-dir")
    if srt_dir and len({Path(file).stem for file in audio}) < len(set(audio)):
        raise click.UsageError("two files have the same name, so --srt-dir cannot hold both")
    subtitles = {
        file: named_after(Path(srt_dir, Path(file).stem), ".srt") for file in audio if srt_dir
    }
    check_replaceable(*subtitles.values())
    result = call()
    for file, path in subtitles.items():
        write_text(path, result.srt(file))
    text = result.srt(audio[0]) if srt else result.ctm(confidence) if ctm or confidence else None
    _show(result, json, text and text.removesuffix("\n"))


def _show(result: object, as_json: bool, text: str | None = None) -> None:
    if os.environ.get("TORCHELASTIC_RUN_ID") and os.environ.get("RANK") != "0":
        return  # All of torchrun's processes have the same result.
    click.echo(
        json_format.dumps(_for_json(result)) if as_json else str(result) if text is None else text
    )


def _for_json(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        names += [name for name, item in vars(type(value)).items() if isinstance(item, property)]
        return {name: _for_json(getattr(value, name)) for name in names if not name.startswith("_")}
    if isinstance(value, Mapping):
        return {
            "_".join(f"{part:g}" for part in key) if isinstance(key, tuple) else key: _for_json(
                item
            )
            for key, item in value.items()
        }
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return _for_json(value._asdict())
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
