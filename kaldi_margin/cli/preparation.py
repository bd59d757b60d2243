"""The commands that stand in for the early steps of a Kaldi recipe."""

from typing import Any

import click

import kaldi_margin as km
from kaldi_margin.cli import common
from kaldi_margin.cli.common import arguments, given, path_option

mfcc_config = path_option("--mfcc-config", "FILE", "Options of compute-mfcc-feats.")
grammar = click.option(
    "--grammar",
    default="loop",
    metavar="ARPA|loop|isolated",
    help="A language model, any string of words, or one word.",
)
states = click.option(
    "--states",
    type=int,
    metavar="N",
    help="Number of states in an HMM.  [default: 3 a phone, or 8 a whole word]",
)
normalize = common.boolean(
    "--normalize-text",
    True,
    "Take capitals and punctuation out of a folder's or table's transcripts.",
)
_per_utterance = common.stack(common.max_skipped, common.cluster, common.general)


@click.command("prepare-data")
@arguments("source", "data")
@common.stack(mfcc_config, normalize, _per_utterance)
def prepare_data(**options: Any) -> None:
    """Make a Kaldi data directory with MFCCs and CMVN statistics.

    SOURCE is a data directory with wav.scp, lhotse manifests, a folder of recordings, or a table.
    """
    common.call_on_cluster(km.prepare_data, options)


@click.command("prepare-lang")
@arguments("lexicon", "lang")
@common.stack(grammar, states)
@click.option("--silence-phone", default="SIL", help="The phone that may come between words.")
@click.option(
    "--silence-prob", default=0.5, help="The probability of silence between words. 0 allows none."
)
@click.option(
    "--oov", metavar="WORD", help="The word that stands for unknown words.  [default: <UNK>]"
)
@click.option(
    "--oov-phone",
    metavar="PHONE",
    help="The phone of the --oov word, if the lexicon lacks that word.  [default: silence]",
)
@common.boolean("--position-dependent-phones", False, "Mark each phone's place in its word.")
@common.general
def prepare_lang(**options: Any) -> None:
    """Make a lang directory, with its grammar.

    LEXICON is a lexicon or a Kaldi dict directory. For whole-word models, give a list of words or
    transcribed DATA instead.
    """
    km.prepare_lang(**given(options))


@click.command()
@arguments("lang", "exp", "graph")
@click.option("--self-loop-scale", default=0.1, help="Scale of the choice to stay in a state.")
@common.stack(common.config, common.quiet)
def mkgraph(**options: Any) -> None:
    """Make GRAPH/HCLG.fst, for any tree."""
    km.mkgraph(**options)


@click.command()
@arguments("data", "lang", "exp", "ali")
@click.option("--beam", default=40.0, help="Search beam.")
@click.option("--boost-silence", default=1.0, help="Factor on silence likelihoods.")
@path_option("--textgrids", "DIR", "Also write a TextGrid for each recording there.")
@common.stack(common.transform_dir, common.loglikes, _per_utterance)
def align(**options: Any) -> None:
    """Align transcripts. Also writes ALI/words.ctm and ALI/phones.ctm."""
    common.call_on_cluster(km.align, options)


@click.command("make-denlats")
@arguments("data", "lang", "exp", "denlats")
@click.option("--acwt", default=0.1, help="Acoustic scale.")
@click.option("--beam", default=13.0, help="Search beam.")
@click.option("--lattice-beam", default=7.0, help="Lattice beam.")
@click.option("--max-active", default=5000, help="Most states alive in a frame.")
@click.option(
    "--grammar",
    type=click.Choice(["unigram", "lang"]),
    default="unigram",
    help="A unigram of DATA's transcripts, or LANG/G.fst.",
)
@common.boolean("--lattices", True, "If false, make only the graph.")
@common.stack(common.transform_dir, _per_utterance)
def make_denlats(**options: Any) -> None:
    """Make the competitors for training: a graph, and lattices from it."""
    common.call_on_cluster(km.make_denlats, options)


@click.command("train-lm")
@arguments("text", "arpa")
@click.option("--order", default=3, help="Words in the longest n-grams.")
@path_option("--dev", "TEXT", "Measure the perplexity on this text.")
@click.option("--max-ngrams", type=int, metavar="N", help="Prune the model to this size.")
@common.boolean("--normalize-text", False, "Take capitals and punctuation out of the text.")
@common.stack(common.general, common.as_json)
def train_lm(json: bool, **options: Any) -> None:
    """Make an n-gram language model, by interpolated modified Kneser-Ney smoothing.

    TEXT is a file with a sentence on each line, or transcribed DATA.
    """
    common.show(km.train_lm(**given(options)), json)


COMMANDS = (prepare_data, prepare_lang, train_lm, mkgraph, align, make_denlats)
