"""The commands that do the whole job."""

from pathlib import Path
from typing import Any

import click

import kaldi_margin as km
from kaldi_margin._util.files import check_replaceable, named_after, write_text
from kaldi_margin.cli import common, ml, preparation
from kaldi_margin.cli.common import MethodCommand, arguments, given, path_option, show


@click.command(cls=MethodCommand)
@arguments("exp")
@click.option("--train", metavar="DATA", required=True, help="Recordings with their transcripts.")
@path_option(
    "--dev",
    "DATA|auto|none",
    "The data on which models are chosen. "
    "auto holds it out of --train.  [default: auto for a folder or a "
    "table, else none]",
)
@path_option("--test", "DATA", "The data on which the final error rate is measured.")
@path_option(
    "--lexicon",
    "FILE|letters|words",
    "A lexicon; or spell words by their letters; or give each word a model.  [default: letters if "
    "most words are rare, else words]",
)
@path_option(
    "--grammar",
    "ARPA|loop|isolated",
    "The language model.  [default: isolated if every training transcript is one word, else a "
    "trigram or the loop]",
)
@path_option("--lm-text", "FILE", "More text for the language model, with a sentence on each line.")
@preparation.normalize
@click.option(
    "--letters",
    metavar="LETTERS",
    help='Further letters and digraphs, such as "\' : ng ch". Each is one phone.',
)
@click.option(
    "--system",
    type=click.Choice(["auto", "mono", "deltas", "lda-mllt", "sat"]),
    default="auto",
    help="The ML system to train by margin; auto is the best on dev.",
)
@common.stack(preparation.mfcc_config, preparation.states, ml.totgauss, common.method)
@common.boolean("--nnet", False, "Go on to a network, in EXP/nnet and EXP/nnet_final.")
@common.stack(common.encoder, common.device)
@common.stack(common.cluster, common.dry_run, common.general, common.as_json)
def run(json: bool, **options: Any) -> None:
    """Go from audio to a margin-trained recognizer, and print its errors beside ML's.

    Stages that are up to date are skipped.
    """
    show(common.call_on_cluster(km.run, options), json)


@click.command()
@click.argument("exp", default="exp/demo")
@common.stack(common.nj, common.quiet, common.as_json)
def demo(json: bool, **options: Any) -> None:
    """Do the whole job on 3,000 spoken digits, in EXP (default: exp/demo)."""
    show(km.demo(**given(options)), json)


@click.command()
@arguments("exp")
@click.argument("audio", nargs=-1, required=True)
@click.option("--one-speaker", is_flag=True, help="One person speaks in all the files.")
@click.option("--ctm", is_flag=True, help="Print a line for each word, with its times.")
@click.option(
    "--confidence", is_flag=True, help="Print as --ctm does, and add each word's confidence."
)
@click.option("--srt", is_flag=True, help="Print the subtitles of one file.")
@path_option("--srt-dir", "DIR", "Also write each file's subtitles there, as NAME.srt.")
@common.stack(common.nj, common.quiet, common.as_json)
def transcribe(
    exp: str,
    audio: tuple[str, ...],
    ctm: bool,
    confidence: bool,
    srt: bool,
    srt_dir: str | None,
    json: bool,
    **options: Any,
) -> None:
    """Print the words in audio files, by the recognizer that `run` or `export` made."""
    if srt and (len(set(audio)) > 1 or ctm or confidence):
        raise click.UsageError("--srt prints one file's subtitles alone; for more, give --srt-dir")
    if srt_dir and len({Path(file).stem for file in audio}) < len(set(audio)):
        raise click.UsageError("two files have the same name, so --srt-dir cannot hold both")
    subtitles = {
        file: named_after(Path(srt_dir, Path(file).stem), ".srt") for file in audio if srt_dir
    }
    check_replaceable(*subtitles.values())
    result = km.transcribe(exp, *audio, **given(options))
    for file, path in subtitles.items():
        write_text(path, result.srt(file))
    text = result.srt(audio[0]) if srt else result.ctm(confidence) if ctm or confidence else None
    show(result, json, text and text.removesuffix("\n"))


@click.command("align-audio")
@arguments("exp", "data", "out")
@path_option(
    "--words", "FILE", "Words, with or without phones. Their phones replace the recognizer's."
)
@common.boolean(
    "--trust-transcripts",
    False,
    "Align every word of an utterance of up to 40 s, whatever is heard.",
)
@click.option("--beam", default=40.0, help="Search beam.")
@common.stack(common.max_skipped, common.nj, common.general)
def align_audio(**options: Any) -> None:
    """Write a TextGrid for each recording of DATA, by the recognizer that `run` made."""
    km.align_audio(**given(options))


@click.command("learn-boundaries")
@arguments("exp", "data", "textgrids", "out")
@common.stack(common.max_skipped, common.nj, common.general)
def learn_boundaries(**options: Any) -> None:
    """Copy a recognizer to OUT, and train its boundaries on TextGrids that you have corrected."""
    click.echo(km.learn_boundaries(**given(options)))


@click.command()
@arguments("exp", "file")
@common.quiet
def export(**options: Any) -> None:
    """Pack the recognizer in EXP into one file, which `transcribe` and `update` take."""
    click.echo(km.export(**options))


@click.command()
@arguments("exp", "out")
@path_option("--words", "FILE", "New words, one on a line, with or without their phones.")
@path_option("--grammar", "ARPA|loop|isolated", "Another language model.")
@path_option("--lm-text", "FILE", "Make a language model from the sentences in this file.")
@common.general
def update(**options: Any) -> None:
    """Copy a recognizer to OUT, with new words or another language model. Nothing is trained."""
    click.echo(km.update(**given(options)))


COMMANDS = (run, demo, transcribe, align_audio, learn_boundaries, export, update)
