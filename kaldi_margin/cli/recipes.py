"""The commands that do the whole job."""

from typing import Any

import click

import kaldi_margin as km
from kaldi_margin.cli import common, ml, preparation
from kaldi_margin.cli.common import MethodCommand, arguments, given, path_option, show


@click.command(cls=MethodCommand)
@arguments("exp")
@click.option("--train", metavar="SRC", required=True, help="A data directory or manifests.")
@path_option("--dev", "SRC", "For choosing the iteration and the LM weight.")
@path_option("--test", "SRC", "For the final error rate.")
@path_option("--lexicon", "FILE", "Without one, each word gets its own model.")
@click.option(
    "--grammar",
    metavar="ARPA|loop|isolated",
    help="The language model.  [default: isolated if every training transcript is one word, "
    "else loop]",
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
@common.stack(common.nj, common.quiet, common.as_json)
def transcribe(exp: str, audio: tuple[str, ...], ctm: bool, json: bool, **options: Any) -> None:
    """Print the words in audio files, by the recognizer that `run` left in EXP."""
    result = km.transcribe(exp, *audio, **given(options))
    show(result, json, result.ctm().rstrip("\n") if ctm else None)


COMMANDS = (run, demo, transcribe)
