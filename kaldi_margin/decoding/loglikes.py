"""Writing a model's scores, for another decoder."""

import logging
from dataclasses import dataclass

from kaldi_margin._util.errors import MAX_SKIPPED, InputError
from kaldi_margin._util.options import Count, Data, Fraction, checked
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.features.matrices import Matrices, MatrixPass
from kaldi_margin.features.pipeline import covers, own_transforms, read_transforms
from kaldi_margin.formats.tables import TableWriter
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.chain_directory import open_model
from kaldi_margin.models.model import AcousticModel

log = logging.getLogger(__name__)


@checked
def compute_loglikes(
    data: Data,
    exp: PathLike,
    wspecifier: PathLike,
    *,
    transform_dir: PathLike | None = None,
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
) -> int:
    """Write a model's score for each frame and pdf, as Kaldi's `gmm-compute-likes` does.

    Kaldi's `latgen-faster-mapped` decodes them with `exp/final.mdl`. The scores are not scaled. An
    hour of speech and 2,000 pdfs take 2.9 GB, so a pipe is often better than a file.

    Parameters
    ----------
    data
        The utterances. See `kaldi_margin`.
    exp
        The directory of the model, or a model's file in it. It may be a Vosk or chain model.
    wspecifier
        Where to write, in Kaldi's notation: "ark:FILE", "ark:-" for standard output, "ark:|
        COMMAND", "ark,t:FILE" for text, or "ark,scp:FILE,LIST". A plain path is an archive.
    transform_dir
        The directory with the speakers' fMLLR transforms, `trans.N`, as from `decode`. By default,
        a speaker-adapted model uses those in `exp`, which must then cover every speaker.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    max_skipped
        See `kaldi_margin`.

    Returns
    -------
    int
        The number of utterances that were written.

    Raises
    ------
    InputError
        If an input is missing, damaged or does not fit the others, or too many utterances are
        skipped.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> km.compute_loglikes("data/test", "exp/mono", "ark:work/scores.ark")
    12
    >>> km.info("work/scores.ark")
    {'kind': 'matrices', 'dimension': 62, 'utterances': 12, 'frames': 1263}
    """
    directory, writer = open_model(exp), TableWriter(wspecifier)
    features = directory.features(data, transform_dir)
    if directory.is_speaker_adapted and not transform_dir:
        own = read_transforms(directory.path) if own_transforms(directory.path) else {}
        if not covers(own, features.data):
            raise InputError(
                f"{directory.path} is speaker-adapted, and has no transforms for the speakers of "
                f"{features.data.name}. Run decode or align on that data, and give its output "
                "directory as --transform-dir"
            )
        features.pipeline = features.pipeline.adapted(own)
    features.check_fit(directory.model.find_misfit)
    work, count = _ScorePass(model=directory.model), 0
    matrices = Matrices.of(features)
    with writer.opened() as add:
        for key, scores in matrices.findings("Scoring", work, Workers(nj), max_skipped):
            add(key, scores)
            count += 1
    log.info("Wrote the scores of %d utterances", count)
    return count


@dataclass(frozen=True, eq=False, kw_only=True)
class _ScorePass(MatrixPass):
    model: AcousticModel
    has_large_findings = True

    def process(self, key: str, matrix: Array, words: Array | None, sums: None) -> Array:
        return self.model.loglikes(matrix).matrix()
