"""The commands that train by maximum likelihood."""

from typing import Any

import click

import kaldi_margin as km
from kaldi_margin.cli import common
from kaldi_margin.cli.common import Decorator, arguments

totgauss = click.option(
    "--totgauss", default=1000, help="The total number of Gaussians to aim for."
)
_cmvn = click.option("--cmvn-opts", default="", help="Options of apply-cmvn.")
_deltas = click.option("--delta-opts", default="", help="Options of add-deltas.")
_boost = click.option(
    "--boost-silence", default=1.0, help="Factor on silence likelihoods in alignment."
)
_running = common.stack(common.max_skipped, common.cluster, common.general)


def _triphones(power: float) -> Decorator:
    return common.stack(
        click.argument("leaves", type=int),
        click.argument("gaussians", type=int),
        arguments("data", "lang", "ali", "exp"),
        click.option("--num-iters", default=35, help="Number of iterations."),
        click.option("--max-iter-inc", default=25, help="The last iteration that adds Gaussians."),
        click.option(
            "--realign-iters", default="10 20 30", help="The iterations that align the data again."
        ),
        click.option(
            "--beam", default=10.0, help="The beam of alignment. It widens if no path is found."
        ),
        _boost,
        click.option("--power", default=power, help="A mixture grows as this power of its frames."),
        click.option(
            "--cluster-thresh",
            default=-1.0,
            help="Merge leaves if that loses less likelihood. "
            "If negative, the least gain of a split.",
        ),
        click.option("--context-opts", default="", help="--context-width and --central-position."),
    )


@click.command("train-ml")
@arguments("data", "lang", "exp")
@totgauss
@click.option("--num-iters", default=40, help="Number of iterations.")
@common.stack(_boost, _cmvn, _deltas, _running)
def train_ml(**options: Any) -> None:
    """Train monophones or whole words from a flat start, by maximum likelihood."""
    common.call_on_cluster(km.train_ml, options)


@click.command("train-deltas")
@common.stack(_triphones(0.25), _cmvn, _deltas, _running)
def train_deltas(**options: Any) -> None:
    """Train triphones on delta features, as steps/train_deltas.sh does."""
    common.call_on_cluster(km.train_deltas, options)


@click.command("train-lda-mllt")
@common.stack(_triphones(0.25), _cmvn)
@click.option("--splice-opts", default="", help="Options of splice-feats.")
@click.option("--dim", default=40, help="Dimensions that LDA keeps.")
@click.option("--mllt-iters", default="2 4 6 12", help="Iterations that estimate MLLT.")
@_running
def train_lda_mllt(**options: Any) -> None:
    """Train triphones on LDA and MLLT features, as steps/train_lda_mllt.sh does."""
    common.call_on_cluster(km.train_lda_mllt, options)


@click.command("train-sat")
@_triphones(0.2)
@click.option("--fmllr-iters", default="2 4 6 12", help="Iterations that estimate fMLLR.")
@click.option("--silence-weight", default=0.0, help="Weight of silence in estimating fMLLR.")
@_running
def train_sat(**options: Any) -> None:
    """Train speaker-adapted triphones, as steps/train_sat.sh does."""
    common.call_on_cluster(km.train_sat, options)


COMMANDS = (train_ml, train_deltas, train_lda_mllt, train_sat)
