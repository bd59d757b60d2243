"""Making the competitors for discriminative training."""

from concurrent.futures import Executor
from pathlib import Path
from typing import Annotated, Literal

from kaldi_margin._util import layout
from kaldi_margin._util.directories import check_directory, exclusive
from kaldi_margin._util.errors import MAX_SKIPPED
from kaldi_margin._util.files import mirror
from kaldi_margin._util.options import Beam, Count, Data, Factor, Fraction, Range, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.alignment.aligner import adapt_by_aligning
from kaldi_margin.alignment.experiment import Experiment
from kaldi_margin.data.utterances import split_by_speaker
from kaldi_margin.decoding.decoder import DecodePass, Decoder
from kaldi_margin.features.pipeline import (
    covers,
    own_transforms,
    read_transforms,
    write_transforms,
)
from kaldi_margin.formats.tables import job_archives, remove_jobs
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.lang.fst import read_fst
from kaldi_margin.lang.grammar import unigram
from kaldi_margin.search.beam import Beams


@checked
def make_denlats(
    data: Data,
    lang: PathLike,
    exp: PathLike,
    denlats: PathLike,
    *,
    acwt: Factor | None = None,
    beam: Beam = 13.0,
    lattice_beam: Annotated[float, Range(0)] = 7.0,
    max_active: Annotated[int, Range(2, 2**31)] = 5000,
    grammar: Literal["unigram", "lang"] = "unigram",
    lattices: bool = True,
    transform_dir: PathLike | None = None,
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
    cmd: Annotated[str | None, "CMD"] = None,
    executor: Executor | None = None,
) -> Path:
    """Make the competitors for `train`: a graph, and each utterance's lattice in it.

    It writes `denlats/dengraph/HCLG.fst` and `denlats/lat.N.gz`, as Kaldi's `make_denlats.sh` does.

    Parameters
    ----------
    data
        The training utterances, with transcripts. See `kaldi_margin`.
    lang
        The lang directory.
    exp
        The directory of the model, with `final.mdl` and `tree`.
    denlats
        The directory to write.
    acwt
        The acoustic scale: the factor on log-likelihoods. The default is the model's own, which is
        0.1 for a GMM or one of our networks.
    beam
        The search drops paths that score this far below the best.
    lattice_beam
        A lattice keeps the paths that end within this of the best.
    max_active
        The most states that are alive in a frame.
    grammar
        A unigram estimated from the transcripts, or `lang/G.fst`.
    lattices
        If false, make only the graph, and remove any old lattices. That is quicker, and `train`
        needs no more unless it has `competitors="lattice"`.
    transform_dir
        The directory with the speakers' fMLLR transforms, `trans.N`. By default, a speaker-adapted
        model uses those in `exp` if they cover every speaker, and otherwise estimates them. They
        are then written beside the lattices.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    max_skipped, cmd, executor
        See `kaldi_margin`.

    Returns
    -------
    pathlib.Path
        The directory `denlats`.

    Raises
    ------
    InputError
        If an input is missing, damaged or does not fit the others, or too many utterances are
        skipped.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> denlats = km.make_denlats("data/train", "data/lang", "exp/mono", "work/denlats", nj=1)
    >>> facts = km.info(denlats / "lat.1.gz")
    >>> facts["kind"], facts["utterances"]
    ('lattices', 48)
    """
    denlats, experiment = Path(denlats), Experiment(data, lang, exp, transform_dir)
    workers = Workers(nj, cmd, executor, denlats)
    # Transforms that are read from there stay as they are.
    is_source = denlats.resolve() in {
        Path(place).resolve() for place in (transform_dir or exp, exp)
    }
    names = layout.without(layout.DENLATS, *["trans.N"] * is_source)
    check_directory(denlats, names)
    if grammar == "lang":
        acceptor = read_fst(experiment.lang.path / "G.fst")
    else:
        acceptor = unigram(experiment.transcripts.strings.values())
    scales = experiment.directory.kind.scales
    graph = experiment.compiler.decoding_graph(acceptor, scales.self_loop)
    acwt = acwt or scales.acoustic
    inputs, pdf_of = experiment.inputs, experiment.directory.transitions.pdf
    decoder = Decoder(graph, pdf_of, inputs.model, acwt, Beams(beam, lattice_beam, max_active))
    speakers = inputs.data.speakers
    jobs = split_by_speaker(speakers, nj)

    with exclusive(denlats, names):
        estimated = None
        if lattices:
            inputs.check_fit()
            if inputs.lacks_transforms:
                _adapt(experiment, workers)
                estimated = inputs.features.pipeline.transforms
            matrices = inputs.matrices([key for job in jobs for key in job])
            decoded = matrices.findings(
                "Decoding", DecodePass(decoder=decoder), workers, max_skipped
            )
            with job_archives(denlats, "lat.{}.gz", jobs) as add:
                for key, (lattice, _) in decoded:
                    add(key, lattice)
        else:
            remove_jobs(denlats, "lat.{}.gz", first=1)
        if estimated or not is_source:
            write_transforms(denlats, speakers, estimated, jobs)
        experiment.compiler.write(denlats / "dengraph", graph)
        mirror(experiment.lang.path, denlats, ["phones.txt"])
        mirror(experiment.path, denlats, ["final.mat"])
    return denlats


def _adapt(experiment: Experiment, workers: Workers) -> None:
    """Take EXP's own transforms if they cover the speakers, and else estimate them."""
    features = experiment.features
    own = read_transforms(experiment.path) if own_transforms(experiment.path) else {}
    if covers(own, features.data):
        features.pipeline = features.pipeline.adapted(own)
    else:
        adapt_by_aligning(experiment, workers)
