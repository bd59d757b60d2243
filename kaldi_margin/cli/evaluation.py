"""The commands that decode, score and describe."""

from typing import Any

import click

import kaldi_margin as km
from kaldi_margin.cli import common
from kaldi_margin.cli.common import Numbers, arguments, given, path_option, show

_lm_weights = click.option(
    "--lm-weights",
    type=Numbers(),
    default="12,10,14,8,17,6,20,4,25",
    help="Score with each of these LM weights.",
)


@click.command()
@arguments("graph", "data", "out")
@path_option("--model", "MDL", "The model.  [default: final.mdl above OUT, or else above GRAPH]")
@click.option("--acwt", default=0.1, help="Acoustic scale.")
@click.option("--beam", default=16.0, help="Search beam.")
@click.option("--lattice-beam", default=8.0, help="Lattice beam.")
@click.option("--max-active", default=7000, help="Most states alive in a frame.")
@common.transform_dir
@_lm_weights
@click.option(
    "--insertion-penalties",
    type=Numbers(),
    default="0",
    help="Score with each of these word penalties.",
)
@common.boolean("--lattices", True, "Write OUT/lat.1.gz.")
@common.stack(common.loglikes, common.max_skipped, common.cluster, common.general, common.as_json)
def decode(json: bool, **options: Any) -> None:
    """Decode with an HCLG graph, as steps/decode.sh does.

    Writes OUT/hyp.txt, lattices, and in OUT/scoring the result at each point of the sweep.
    """
    show(common.call_on_cluster(km.decode, options), json)


@click.command()
@arguments("decode_dir", "arpa", "out")
@path_option(
    "--lang",
    "DIR",
    "The directory with the G.fst that made the lattices.  [default: their graph's directory]",
)
@click.option("--acwt", default=0.1, help="Acoustic scale of OUT/hyp.txt.")
@common.stack(_lm_weights, common.max_skipped, common.config, common.quiet, common.as_json)
def rescore(json: bool, **options: Any) -> None:
    """Replace the language model in the lattices of a decode, and score them again."""
    show(km.rescore(**given(options)), json)


@click.command("compute-loglikes")
@arguments("data", "exp", "wspecifier")
@common.stack(common.transform_dir, common.max_skipped, common.nj, common.general)
def compute_loglikes(**options: Any) -> None:
    """Write a model's score for each frame and pdf, for Kaldi's latgen-faster-mapped.

    WSPECIFIER is ark:FILE, ark:- for standard output, or 'ark:| COMMAND'.
    """
    km.compute_loglikes(**given(options))


@click.command("decode-phones")
@arguments("exp", "data", "out")
@path_option("--ali", "ALI", "Reference labels, for frame and phone error rates.")
@path_option("--scoring-map", "FILE", "Lines of `label class`.  [default: that of training]")
@common.transform_dir
@path_option("--dev", "DATA", "Choose the LM weight and insertion penalty again, on this data set.")
@path_option("--dev-ali", "ALI", "The reference labels of --dev.")
@path_option(
    "--dev-transform-dir",
    "DIR",
    "The directory with that set's fMLLR transforms.  [default: those of --dev-ali]",
)
@click.option("--duration-step", default=1, help="SMM: search only every Nth long duration.")
@common.boolean("--write-scores", False, "HMM: write OUT/scores.ark.")
@common.stack(common.max_skipped, common.nj, common.general, common.as_json)
def decode_phones(json: bool, **options: Any) -> None:
    """Recognize phones. Writes OUT/hyp.txt and OUT/phones.ctm."""
    show(km.decode_phones(**given(options)), json)


@click.command()
@arguments("ref", "hyp")
@click.argument("hyp2", required=False)
@common.as_json
def score(ref: str, hyp: str, hyp2: str | None, json: bool) -> None:
    """Print error rates as compute-wer does, with bootstrap intervals."""
    systems = [hyp, hyp2] if hyp2 else [hyp]
    rates, lines = km.score(ref, *systems), []
    for name, rate in zip(systems, rates, strict=True):
        assert rate.interval is not None
        lines += [f"{name}:"] if hyp2 else []
        lines += [str(rate), "95% interval of %WER: [ {:.2f}, {:.2f} ]".format(*rate.interval)]
    if hyp2:
        lines.append(f"Probability that {hyp2} is better than {hyp}: {rates[1].chance_better:.3f}")
    show(rates, json, "\n".join(lines))


@click.command()
@arguments("file")
@common.stack(common.no_pipes, common.as_json)
def info(file: str, json: bool) -> None:
    """Describe a model, tree, graph, or archive of lattices, alignments or features."""
    facts = km.info(file)
    show(facts, json, "\n".join(f"{name.replace('_', ' ')}: {v}" for name, v in facts.items()))


@click.command()
@common.as_json
def plugins(json: bool) -> None:
    """List the criteria, optimizers and architectures, and any plugin that is broken."""
    listing, lines = km.plugins(), []
    for kind in ("criteria", "optimizers", "architectures"):
        lines.append(f"{kind.capitalize()}:")
        for name, entry in listing[kind].items():
            origin = "" if entry["package"] == "kaldi-margin" else f" [{entry['package']}]"
            lines.append(f"  {name:<14}{entry['summary']}{origin}")
    if listing["problems"]:
        lines += ["Problems:", *(f"  {problem}" for problem in listing["problems"])]
    show(listing, json, "\n".join(lines))


@click.command()
@click.argument("exps", metavar="EXP...", nargs=-1, required=True)
@click.option("--out", default="report.html", metavar="FILE", help="The page to write.")
def report(exps: tuple[str, ...], out: str) -> None:
    """Write one HTML page about one or several training runs."""
    click.echo(km.report(*exps, out=out))


COMMANDS = (decode, rescore, compute_loglikes, decode_phones, score, info, plugins, report)
