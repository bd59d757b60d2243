"""The commands that train."""

from typing import Any

import click

import kaldi_margin as km
from kaldi_margin.cli import common
from kaldi_margin.cli.common import MethodCommand, arguments, given, path_option, show

_dev = common.stack(
    path_option(
        "--dev",
        "DATA",
        "Decode this data set during training, and keep the model that is best on it.",
    ),
    path_option("--graph", "GRAPH", "The graph with which --dev is decoded."),
    path_option(
        "--dev-transform-dir",
        "DIR",
        "The directory with that set's fMLLR transforms.  [default: beside GRAPH, or estimated]",
    ),
)
_init = path_option("--init", "MODEL", "Start from this model's file or directory, not from ALI's.")
_cache_dir = path_option("--cache-dir", "DIR", "Keep prepared utterances here.  [default: removed]")


@click.command(cls=MethodCommand)
@arguments("data", "lang", "ali", "denlats", "exp")
@common.stack(
    common.method,
    _dev,
    _init,
    common.device,
    common.stage,
    common.cluster,
    _cache_dir,
    common.dry_run,
    common.general,
    common.as_json,
)
def train(json: bool, **options: Any) -> None:
    """Train a model discriminatively, as steps/train_mmi.sh does.

    Writes EXP/final.mdl with all that decoding needs, metrics.jsonl and report.html. With a network
    as --init, it trains that. The same command goes on with a run that was cut short.
    """
    show(common.call_on_cluster(km.train, options), json)


@click.command(cls=MethodCommand)
@arguments("data", "lang", "ali", "denlats", "exp")
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="SPEC",
    help="CRITERION[:OPTIMIZER][,OPTION=VALUE...]; repeat it.  [default: every criterion]",
)
@click.option("--optimizer", metavar="NAME", help="The optimizer of each --method that names none.")
@click.option(
    "--vary",
    type=click.Choice(["criterion", "optimizer"]),
    help="Vary only this part, and give every method the same other options. "
    " [default: each has its own defaults]",
)
@click.option("--trials", default=1, help="Tune each method on dev in up to this many runs.")
@click.option("--seeds", default=1, help="Train each tuned method with this many seeds.")
@click.option(
    "--pair",
    "pairs",
    nargs=2,
    multiple=True,
    metavar="SPEC SPEC",
    help="Also test one method against another; repeat it.",
)
@common.stack(_dev, _init)
@path_option("--test", "DATA", "Also decode this data set with each final model.")
@path_option(
    "--test-transform-dir",
    "DIR",
    "The directory with that set's fMLLR transforms.  [default: beside GRAPH, or estimated]",
)
@common.stack(common.nj, common.general, common.as_json)
def compare(json: bool, **options: Any) -> None:
    """Train one system by several methods, and print one table.

    Each method gets a directory in EXP, and is selected on --dev. Other flags apply to all.
    """
    if not (options["dev"] and options["graph"]):
        raise click.UsageError("compare needs --dev and --graph.")
    show(km.compare(**given(options)), json)


@click.command("train-nnet", cls=MethodCommand)
@arguments("data", "lang", "ali", "exp")
@path_option("--architecture", "NAME", "The layers. `plugins` lists them.  [default: tdnn]")
@common.stack(common.encoder, _dev, common.device, common.stage)
@common.stack(common.nj, common.general, common.as_json)
def train_nnet(json: bool, **options: Any) -> None:
    """Train a neural network on ALI's pdfs, by cross-entropy.

    Writes EXP/final.safetensors, which the GMM's graph decodes. The size and the schedule follow
    from the amount of speech. The same command goes on with a run that was cut short.
    """
    show(km.train_nnet(**given(options)), json)


@click.command()
@arguments("data", "lang", "ali", "denlats")
@common.stack(common.max_skipped, common.general, common.as_json)
def validate(json: bool, **options: Any) -> None:
    """Report everything that is wrong with the inputs of `train`."""
    validation = km.validate(**options)
    show(validation, json)
    click.get_current_context().exit(0 if validation.ok else 1)


@click.command("train-phones", cls=MethodCommand)
@arguments("data", "lang", "ali", "exp")
@click.option(
    "--model", type=click.Choice(["hmm", "smm"]), default="hmm", help="The kind of model."
)
@common.method
@path_option(
    "--dev", "DATA", "Decode this data set during training, and keep the model that is best on it."
)
@path_option("--dev-ali", "ALI", "The reference labels of --dev.")
@path_option(
    "--dev-transform-dir",
    "DIR",
    "The directory with that set's fMLLR transforms.  [default: those of --dev-ali]",
)
@path_option("--phone-map", "FILE", "Lines of `phone label`, applied before training.")
@path_option("--scoring-map", "FILE", "Lines of `label class`, applied before scoring.")
@click.option("--states", default=1, help="HMM states, or SMM sub-phone labels, in a phone.")
@click.option("--gaussians", default=1, help="Gaussians in each state or bin.")
@common.boolean("--convex", False, "Fix the reference's Gaussians.")
@click.option(
    "--init",
    type=click.Choice(["ml", "segments"]),
    default="ml",
    help="Start from ML, or from large-margin classification of segments.",
)
@click.option("--bins", default=3, help="SMM: bins in a segment.")
@click.option(
    "--pooling",
    type=click.Choice(["sum", "mean", "normalized-mean"]),
    default="sum",
    help="SMM: how the frames of a bin are pooled.",
)
@click.option("--features", default="tdc", help="SMM: any of t(ransition), d(uration), c(ontent).")
@click.option("--max-duration", default=50, help="SMM: most frames in a segment.")
@click.option("--duration-step", default=1, help="SMM: search only every Nth long duration.")
@click.option(
    "--pull-to",
    type=click.Choice(["ml", "zero"]),
    default="ml",
    help="The model toward which --pull draws.",
)
@common.boolean("--tune", True, "Choose the LM weight and insertion penalty on dev.")
@common.stack(common.stage, common.nj, common.general, common.as_json)
def train_phones(json: bool, **options: Any) -> None:
    """Train a full-covariance HMM or a semi-Markov phone recognizer.

    ALI is a Kaldi alignment directory, a CTM file or a directory of .phn files. `--criterion ml`
    stops at the initialization. Writes EXP/final.npz.
    """
    show(km.train_phones(**given(options)), json)


COMMANDS = (train, train_nnet, compare, validate, train_phones)
