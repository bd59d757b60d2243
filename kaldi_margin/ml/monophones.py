"""Maximum-likelihood training of context-independent models from a flat start."""

import logging
import zlib
from concurrent.futures import Executor
from pathlib import Path

import numpy as np

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import exclusive, mirror, stamp
from kaldi_margin.base.progress import progress
from kaldi_margin.base.skips import MAX_SKIPPED, report_skips
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.data.features import Features
from kaldi_margin.data.pipeline import Pipeline
from kaldi_margin.data.sources import data_digest
from kaldi_margin.data.utterances import split_by_speaker
from kaldi_margin.graphs.transcripts import TranscriptCompiler
from kaldi_margin.kaldi.lang import Lang
from kaldi_margin.kaldi.model import write_model
from kaldi_margin.kaldi.tables import alignment_bytes, job_archives
from kaldi_margin.kaldi.topology import read_topology
from kaldi_margin.kaldi.tree import write_tree
from kaldi_margin.ml.alignment import Aligner
from kaldi_margin.ml.estimation import estimate_gmms
from kaldi_margin.ml.viterbi import ViterbiEm
from kaldi_margin.models.gmm import AcousticModel, Gmms, unpack_moments
from kaldi_margin.models.posterior import Posterior
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.models.transitions import NO_PDF, Topology, TransitionModel
from kaldi_margin.models.tree import PDF_CLASS, Node, Table, Tree
from kaldi_margin.plugin.options import Option
from kaldi_margin.training.cache import Cache, Utterance, cache_directory
from kaldi_margin.training.checkpoints import Checkpoints
from kaldi_margin.training.runners import choose_runner
from kaldi_margin.training.selection import array_digest

log = logging.getLogger(__name__)

_BEAM = 10.0
_VARIANCE_FLOOR = 0.01  # of the data's variance


def train_ml(
    data: object,
    lang: PathLike,
    exp: PathLike,
    *,
    totgauss: int = 1000,
    num_iters: int = 40,
    boost_silence: float = 1.0,
    cmvn_opts: str = "",
    delta_opts: str = "",
    max_skipped: float = MAX_SKIPPED,
    nj: int | None = None,
    cmd: str | None = None,
    executor: Executor | None = None,
) -> Path:
    """Train monophones or whole words by Viterbi re-estimation, and return EXP/final.mdl.

    A run that was cut short goes on from its last complete iteration.
    """
    exp, language = Path(exp), Lang(lang)
    Option("totgauss", int, low=1).parse(totgauss)
    Option("num_iters", int, low=1).parse(num_iters)
    tree, transitions = _monophones(read_topology(language.path / "topo"), language)
    make_runner = choose_runner(nj, cmd, executor, exp)
    texts = {"cmvn_opts": f"{cmvn_opts}\n"} | (
        {"delta_opts": f"{delta_opts}\n"} if delta_opts else {}
    )
    features = Features(data, Pipeline(texts))
    dataset, strings = features.data, language.encode(features.data)

    def prepare(key: str, _: object) -> Utterance:
        words, matrix = strings[key], features(key)
        return Utterance(key, matrix, words, np.zeros(len(matrix), np.int32), 0.0, None)

    with exclusive(exp), cache_directory(exp, None) as directory:
        files = stamp(sorted(language.path.glob("**/*.*")))
        fingerprint = array_digest(data_digest(dataset), files, transitions.topology, texts)
        cache = Cache.reuse(directory, fingerprint) or Cache.make(
            directory, fingerprint, dataset, prepare, nj
        )
        report_skips(cache.skipped, len(dataset.speakers), dataset.name, max_skipped)
        gmms, variance_floor = _flat_start(cache, language, tree, transitions)
        em = ViterbiEm(make_runner(cache), AcousticModel(transitions, gmms), variance_floor)
        checkpoints, run = (
            Checkpoints(directory),
            {"run": [fingerprint, totgauss, num_iters, boost_silence]},
        )
        em.resume(checkpoints, run, num_iters)
        graph = TranscriptCompiler.of(language, tree, transitions, strings.vocabulary)
        growing = max(3 * num_iters // 4, 1)
        with progress("Training", num_iters - em.iteration) as advance:
            for iteration in range(em.iteration + 1, num_iters + 1):
                aligner = None
                # Alignments settle as training goes on, so they are renewed less and less often.
                if iteration % min(1 + iteration // 10, 3) == 0:
                    aligner = Aligner(
                        graph, em.model, language.optional_silence, _BEAM, boost_silence
                    )
                size = gmms.num_pdfs + (totgauss - gmms.num_pdfs) * iteration // growing
                em.iterate(aligner, size if iteration <= min(growing, num_iters - 1) else 0)
                if not em.alignments:
                    break
                em.save(checkpoints, run)
                advance(1)
        report_skips(em.unaligned, len(cache), dataset.name, max_skipped)
        model, alignments = em.model, {cache.keys[i]: a for i, a in em.alignments.items()}
        if unseen := language.unseen_phones(transitions, np.bincount(transitions.pdf, em.counts())):
            log.warning("%s: %s", dataset.name, unseen)

        (exp / "final.mdl").unlink(missing_ok=True)
        features.describe_in(exp)
        mirror(language.path, exp, ["phones.txt"])
        write_tree(exp / "tree", tree)
        jobs = split_by_speaker(features.data.speakers, nj)
        with job_archives(exp, "ali.{}.gz", jobs) as add:
            for key in (key for job in jobs for key in job if key in alignments):
                add(key, alignment_bytes(alignments[key]))
        write_model(exp / "final.mdl", model)
    log.info("%s: %d pdfs, %d Gaussians", exp, model.gmms.num_pdfs, len(model.gmms.weights))
    return exp / "final.mdl"


def _monophones(topology: Topology, lang: Lang) -> tuple[Tree, TransitionModel]:
    """The phones of a set, such as a phone's forms at each place in a word, share their pdfs."""
    leaves: list[Node] = [None] * (max(topology.entry_of) + 1)
    states, num_pdfs = [], 0
    for phones in lang.phone_sets:
        if not topology.entry_of.keys() >= set(phones):
            raise InputError(f"{lang.path / 'topo'} lacks one of the phones {phones}")
        size = 1 + max(max(state[:2]) for phone in phones for state in topology[phone])
        for phone in phones:
            leaves[phone] = Table(PDF_CLASS, list(range(num_pdfs, num_pdfs + size)))
            states += [
                (phone, index, num_pdfs + forward, num_pdfs + loop)
                for index, (forward, loop, _) in enumerate(topology[phone])
                if forward != NO_PDF
            ]
        num_pdfs += size
    return Tree(1, 0, Table(0, leaves)), TransitionModel(
        topology, np.array(sorted(states), np.int32)
    )


def _flat_start(
    cache: Cache, lang: Lang, tree: Tree, transitions: TransitionModel
) -> tuple[Gmms, Array]:
    """One Gaussian a pdf, from dividing each utterance evenly among its HMM states; and a floor
    for variances."""
    topology, size = transitions.topology, int(transitions.pdf.max()) + 1
    pdfs_of = {
        phone: [tree.pdf([phone], s.forward_class) for s in topology[phone] if s[0] != NO_PDF]
        for phones in lang.phone_sets
        for phone in phones
    }
    matrices = (cache.load(index).features for index in range(len(cache)))
    totals = sum(
        (np.array([m, m**2]).sum(axis=1, dtype=np.float64) for m in matrices), np.zeros(())
    )
    mean, square = totals / cache.lengths.sum()
    variance = np.maximum(square - mean**2, 1e-10)
    flat = Gmms(
        np.arange(size + 1), np.ones(size), np.tile(mean, (size, 1)), np.tile(variance, (size, 1))
    )
    scorer, floor = Scorer(flat), _VARIANCE_FLOOR * variance
    sums = scorer.zero_sums()
    for key, features, words, *_ in map(cache.load, range(len(cache))):
        choice = zlib.crc32(key.encode())  # Spreads the utterances over the pronunciations.
        phones = [
            phone
            for word in (0, *words.tolist(), 0)
            if (variants := lang.pronunciations.get(word))
            for phone in variants[choice % len(variants)]
        ]
        pdfs = np.array([pdf for phone in phones for pdf in pdfs_of[phone]], np.int32)
        if len(pdfs):
            even = pdfs[np.arange(len(features)) * len(pdfs) // len(features)]
            scorer.accumulate(scorer.expand(features), Posterior.of_alignment(even), sums)
    return estimate_gmms(flat, unpack_moments(sums[0], flat.dim), floor), floor
