"""What ML training does around its loop: reading the data, and writing a Kaldi directory."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from kaldi_margin._util import layout, ledger
from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.errors import InputError, report_skips
from kaldi_margin._util.files import mirror, remove, stamp, write_bytes
from kaldi_margin._util.parallel import single_threaded_blas
from kaldi_margin._util.types import Array
from kaldi_margin.alignment.experiment import Alignments, write_alignments
from kaldi_margin.data.cache import Cache, Example, cache_directory
from kaldi_margin.data.normalization import encode_transcripts
from kaldi_margin.data.sources import data_digest
from kaldi_margin.features.pipeline import Features
from kaldi_margin.features.transforms import note_unadapted
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.records import digest
from kaldi_margin.formats.tables import job_files, matrix_bytes
from kaldi_margin.formats.tree import write_tree
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.lang.transcripts import TranscriptCompiler
from kaldi_margin.models.directory import (
    ADAPTATION_MODEL,
    ALIGNMENT_MODEL,
    FINAL_MDL,
    SUBSAMPLING,
    ModelDirectory,
)
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.search.tree import Tree
from kaldi_margin.training.checkpoints import abandon_replacement, remove_run
from kaldi_margin.training.ml.viterbi import MlCheckpoints, MlSchedule, ViterbiEm

log = logging.getLogger(__name__)

_TIMES = ("words.ctm", "phones.ctm", "fit.txt")  # from `align`, whose alignments are replaced here


class MlExperiment:
    """One ML system's inputs and its directory, `workers.directory`. Use it within `opened`.

    `ali` has the alignments to start from, if there are any.
    """

    def __init__(
        self, features: Features, lang: Lang, ali: Path | None, workers: Workers, max_skipped: float
    ) -> None:
        self.features, self.lang, self.exp = features, lang, workers.directory
        self._ali, self._workers, self._max_skipped = ali, workers, max_skipped
        if ali is not None and ali.resolve() == self.exp.resolve():
            raise InputError(f"{self.exp} holds the inputs, which training would overwrite")
        self._strings, self.name = encode_transcripts(features.data, lang), features.data.name

    @contextlib.contextmanager
    def opened(self) -> Iterator[Cache]:
        with (
            exclusive(self.exp, layout.ML_SYSTEM),
            cache_directory(self.exp, None) as directory,
            single_threaded_blas(),  # The matrices are small, and idle threads would only spin.
        ):
            data, files = self.features.data, sorted(self.lang.path.glob("**/*.*"))
            files = [file for file in files if file.name != ledger.FILE]
            files += [self.lang.path / "topo", *self.features.pipeline.files()]
            files += (
                [self._ali / FINAL_MDL, *job_files(self._ali, "ali.{}.gz")] if self._ali else []
            )
            fingerprint = digest(data_digest(data), stamp(files), self.features.pipeline.options)
            self._cache = Cache.reuse(directory, fingerprint) or self._prepare(
                directory, fingerprint
            )
            report_skips(self._cache.skipped, len(data.speakers), self.name, self._max_skipped)
            yield self._cache

    def _prepare(self, directory: Path, fingerprint: str) -> Cache:
        transitions = self._ali and ModelDirectory(self._ali).transitions
        alignments = self._ali and transitions and Alignments(self._ali, transitions, directory)

        def prepare(key: str, _: object) -> Example:
            words, normalized = self._strings[key], self.features.normalized(key)
            self.features.finish(key, normalized)  # It checks that the pipeline fits.
            size = len(normalized)
            alignment = alignments.get(key, size) if alignments else np.zeros(size, np.int32)
            return Example(key, normalized, words, alignment, 0.0, None)

        return Cache.make(
            directory, fingerprint, self.features.data, prepare, self._workers.threads
        )

    def start(self, schedule: MlSchedule, model: GmmHmm) -> ViterbiEm:
        cache, speakers = self._cache, self.features.data.speakers
        runner, by_index = self._workers.runner(cache), [speakers[key] for key in cache.keys]
        em = ViterbiEm(runner, by_index, self.lang, schedule, model, self.features.pipeline)
        if self._ali:
            em.alignments = {i: cache.load(i).alignment.copy() for i in range(len(cache))}
        return em

    def train(
        self,
        em: ViterbiEm,
        tree: Tree,
        options: object,
        transform: Callable[[], None] | None = None,
    ) -> None:
        """`options` are all that the result depends on, beside the inputs."""
        transitions, cache = em.model.transitions, self._cache
        compiler = TranscriptCompiler.of(self.lang, tree, transitions, self._strings.vocabulary)
        run = digest(cache.fingerprint, options)
        em.train(compiler, MlCheckpoints(cache.directory / "checkpoints", run), transform)
        report_skips(em.unaligned, len(cache), self.name, self._max_skipped)
        frames = em.occupancies()  # Short pauses may pass over some of the states of silence.
        frames[transitions.pdf[np.isin(transitions.phone, self.lang.optional_silence)]] = 1
        if unseen := self.lang.unseen_phones(transitions, frames):
            log.warning("%s: %s", self.name, unseen)

    def write(self, em: ViterbiEm, tree: Tree, full_matrix: Array | None = None) -> Path:
        exp, data, transforms = self.exp, self.features.data, em.pipeline.transforms
        alignment_model = em.alignment_model() if transforms else None
        # Without final.mdl, nothing can take a directory that is half old and half new for whole.
        remove_run(exp, GmmHmm.suffix)
        abandon_replacement(exp)
        stale = ALIGNMENT_MODEL, ADAPTATION_MODEL, SUBSAMPLING, "full.mat", *_TIMES
        remove(*(exp / name for name in stale))
        self.features.describe_in(exp, em.pipeline)
        mirror(self.lang.path, exp, ["phones.txt"])
        write_tree(exp / "tree", tree)
        write_bytes(exp / "final.occs", matrix_bytes(em.occupancies()))
        alignments: Mapping[str, Array] = {self._cache.keys[i]: a for i, a in em.alignments.items()}
        write_alignments(exp, data.speakers, alignments, transforms, self._workers.nj)
        if full_matrix is not None:
            write_bytes(exp / "full.mat", matrix_bytes(full_matrix))
        if transforms and alignment_model:
            note_unadapted(transforms, self.name)
            alignment_model.write(exp / ALIGNMENT_MODEL)
        em.model.write(exp / FINAL_MDL)
        log.info(
            "%s: %d pdfs, %d Gaussians", exp, em.model.gmms.num_pdfs, len(em.model.gmms.weights)
        )
        return exp / FINAL_MDL
