"""Training a phone recognizer, with the criteria, optimizers and loop of `train`."""

import dataclasses
import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Unpack

from kaldi_margin._util import layout
from kaldi_margin._util.directories import check_directory
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import copy_file, mirror, write_lines
from kaldi_margin._util.options import Count, Data, Range, checked, choices_of
from kaldi_margin._util.spool import Spool
from kaldi_margin._util.types import PathLike
from kaldi_margin.features.pipeline import Features, Pipeline, own_transforms
from kaldi_margin.formats.lang import Lang, plain_phone_names
from kaldi_margin.formats.records import RunRecord, digest
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.keywords import PhoneOptions
from kaldi_margin.models.directory import ALIGNMENT_MODEL, FINAL_MDL
from kaldi_margin.papers.phones.decoder import PhoneDevSet, PhoneScoring, check_dev, open_dev
from kaldi_margin.papers.phones.decoding import (
    ALIGNER_FILE,
    PHONE_MAP_FILE,
    SCORING_MAP_FILE,
)
from kaldi_margin.papers.phones.estimation import Shape, estimate_phone_model
from kaldi_margin.papers.phones.labels import (
    Labels,
    Phone,
    divide,
    read_phone_map,
    spool_labelled,
)
from kaldi_margin.papers.phones.model import (
    AS_IT_IS,
    PhoneModel,
    Segments,
    Weights,
)
from kaldi_margin.papers.phones.parameters import PhoneParametrization
from kaldi_margin.papers.phones.space import PhoneCorpus, PhoneSpaceConfig
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.training.checkpoints import Checkpoints, newest_run, run_to_resume
from kaldi_margin.training.fit import Setup, Training, fit
from kaldi_margin.training.method import Method, choose_method, kept_defaults, log_defaults
from kaldi_margin.training.trainer import CriterionTrainer

log = logging.getLogger(__name__)

_SEGMENT_ITERATIONS = 2


@checked
def train_phones(
    data: Data,
    lang: PathLike,
    ali: PathLike,
    exp: PathLike,
    *,
    model: Literal["hmm", "smm"] = "hmm",
    criterion: str | Criterion | None = None,
    optimizer: str | Optimizer | None = None,
    dev: Data = None,
    dev_ali: PathLike | None = None,
    dev_transform_dir: PathLike | None = None,
    phone_map: PathLike | None = None,
    scoring_map: PathLike | None = None,
    states: Annotated[int, Range(1, 10)] = 1,
    gaussians: Annotated[int, Range(1, 64)] = 1,
    convex: bool = False,
    init: Literal["ml", "segments"] = "ml",
    bins: Annotated[int, Range(1, 20)] = 3,
    pooling: Literal["sum", "mean", "normalized-mean"] = "sum",
    features: str = "tdc",
    max_duration: Annotated[int, Range(1, 10000)] = 50,
    duration_step: Count = 1,
    pull_to: Literal["ml", "zero"] = "ml",
    tune: bool = True,
    stage: int | None = None,
    nj: Count | None = None,
    **options: Unpack[PhoneOptions],
) -> Training:
    """Train a phone recognizer: a full-covariance HMM or a semi-Markov model (SMM).

    It estimates a model by maximum likelihood (ML), and trains that as `train` would. It writes
    `exp/final.npz` for `decode_phones`, `metrics.jsonl` and `report.html`. The same call goes on
    with a run that was cut short.

    Parameters
    ----------
    data
        The training utterances. See `kaldi_margin`.
    lang
        A lang directory, which names the phones and says which are silence.
    ali
        The labels: a Kaldi alignment directory, a CTM file or a directory of `.phn` files.
    exp
        The directory to write. It must not be `ali`.
    model
        The kind of model. An HMM scores frames, and an SMM whole segments.
    criterion
        As for `train`. The default is "large-margin", and "ml" stops at the ML model.
    dev
        Utterances on which the best iteration is chosen. By default, it is the last.
    dev_ali
        Their labels, in any form that `ali` may have. Give both or neither.
    phone_map
        A file of lines "phone label", which renames phones before training.
    scoring_map
        A file of lines "label class", which renames labels before scoring.
    states
        The HMM states, or the SMM's sub-phone labels, in a phone. At most 10.
    gaussians
        The Gaussians in each state or bin. At most 64.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    optimizer
        As for `train`, but it must follow the gradient.
    dev_transform_dir
        The directory with dev's fMLLR transforms. By default they are any that `dev_ali` has.
    convex
        HMM only: each frame of the reference keeps the Gaussian that the ML model gave it.
    init
        Start from the ML model or, for an HMM, from large-margin classification of segments.
    bins
        SMM only: the equal parts of a segment, each with its own Gaussians. At most 20.
    pooling
        SMM only: how a bin's score follows from those of its frames. The last first normalizes each
        frame's scores over all Gaussians.
    features
        What is scored: any of t (transitions), d (durations, SMM only) and c (content).
    max_duration
        SMM only: the most frames in a segment. A longer stretch is several segments.
    duration_step
        SMM only: of the durations above 8 frames, the search tries one in this many.
    pull_to
        The centre of the regularizer, whose strength is the setting `pull`.
    tune
        Whether to choose the LM weight and insertion penalty: on dev, or else on `data`.
    stage
        The iteration to go on from, as for `train`.
    **options
        Settings and plugins' options; see `kaldi_margin`. Some have other defaults than in `train`,
        and those that only a GMM-HMM has are refused.

    Returns
    -------
    Training
        The final model's path, the history, and the phone errors on dev.

    Raises
    ------
    InputError
        If an input or option cannot be used, the method needs a GMM-HMM, too many utterances are
        skipped, or `exp` holds a run with other inputs or options.
    PluginError
        If the criterion or optimizer fails.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/mono_ali"
    >>> training = km.train_phones(*inputs, "work/hmm", num_iters=1, tune=False)
    >>> print(training.model, training.iteration)
    work/hmm/final.npz 1
    """
    exp, ali, language = Path(exp), Path(ali), Lang(Path(lang))
    shape = _check_shape(Shape(model, states, gaussians, bins, pooling, features, max_duration))
    earlier = run_to_resume(exp, stage)
    method = _choose(criterion, optimizer, options, shape, earlier)
    log_defaults(method.choices)
    own = {"model": model, **shape._asdict(), "convex": convex, "init": init}
    own |= {"pull_to": pull_to, "duration_step": duration_step, "tune": tune}
    choices = choices_of(train_phones, own | ({"criterion": "ml"} if criterion == "ml" else {}))
    if earlier and tune:  # The first release did not tune.
        choices |= kept_defaults(earlier, {"tune": choices["tune"]})
    settings, tune, workers = method.settings, choices["tune"].value, Workers(nj, directory=exp)
    if model == "smm" and (convex or init != "ml" or not settings.unnormalized):
        raise InputError("--convex, --init segments and --unnormalized false need --model hmm")
    check_dev(dev, dev_ali)
    if exp.resolve() == ali.resolve():
        raise InputError(f"{exp} holds the inputs, which training would overwrite")
    language.check_phones(ali)
    source = _Source(language, ali, read_phone_map(phone_map), read_phone_map(scoring_map))
    frames = Features(data, Pipeline.read(ali, own_transforms(ali)))

    if init == "segments":
        check_directory(exp / "segments", layout.PHONE_TRAINING)

    def prepare(_: Path) -> Setup:
        spool = Spool(exp)
        labels = source.read(frames, ali, spool, settings.max_skipped, nj)
        scoring, dev_set = PhoneScoring(source.scoring_map, source.silence), None
        if dev_ali is not None:
            dev_frames = open_dev(dev, Path(dev_ali), dev_transform_dir, ali, frames.dim)
            dev_spool = Spool(exp)
            dev_labels = source.read(dev_frames, dev_ali, dev_spool, settings.max_skipped, nj)
            dev_set = PhoneDevSet(dev_spool, dev_labels, scoring, tune, duration_step, exp, nj)

        phones = sorted({phone.name for utterance in labels.values() for phone in utterance})
        ids = {name: number for number, name in enumerate(phones)}
        labellings = {key: Segments.tiling(*divide(p, ids, states)) for key, p in labels.items()}
        if stored := _stored_seed(exp / "segments" if init == "segments" else exp, stage):
            seed, weights = stored
        else:
            examples = list(labellings.values()), spool.values()
            seed = estimate_phone_model(shape, phones, source.silence, *examples, nj, exp)
            weights = AS_IT_IS
            log.info("ML initialization: %d phones, %d labels", len(phones), seed.num_labels)
            if tune:
                judge = dev_set or PhoneDevSet(spool, labels, scoring, tune, duration_step, exp, nj)
                weights = judge.tune_fully(seed, "dev" if dev_set else "the training data")
                seed = seed.reweighted(*weights)
        config = PhoneSpaceConfig(settings.acwt, duration_step, seed if convex else None)
        examples_digest = digest(
            phones, *(a for key, s in labellings.items() for a in (spool[key], *s))
        )

        def set_up(seed: PhoneModel, method: Method, config: PhoneSpaceConfig) -> Setup:
            update, unnormalized = method.settings.update, method.settings.unnormalized
            corpus = PhoneCorpus(spool, labellings, config, phones=phones)
            corpus.num_skipped = len(frames.data.speakers) - len(labels)
            trainer = CriterionTrainer(
                seed,
                method._replace(choices={**method.choices, **choices}),
                corpus,
                workers,
                PhoneParametrization(seed, update, unnormalized, pull_to, weights),
                inputs={"training data": examples_digest},
                derived={f"seed_{name}": value for name, value in weights._asdict().items()},
            )
            return Setup(trainer, partial(source.describe_in, frames=frames))

        if init != "segments":
            return replace(set_up(seed, method, config), dev=dev_set, leftover=exp / "segments")
        log.info("Classifying segments first")
        brief = _choose(
            None, None, {"num_iters": _SEGMENT_ITERATIONS, "seed": settings.seed}, shape
        )
        first = set_up(seed, brief, config._replace(acwt=brief.settings.acwt, classify=True))
        there, own = replace(workers, directory=exp / "segments"), 0 if stage == 0 else None
        classifier = fit(PhoneModel, lambda _: first, there, own, names=layout.PHONE_TRAINING).model
        return replace(set_up(PhoneModel.read(classifier), method, config), dev=dev_set)

    return fit(PhoneModel, prepare, workers, stage, names=layout.PHONE_TRAINING)


def _stored_seed(exp: Path, stage: int | None) -> tuple[PhoneModel, Weights] | None:
    """That of a run which is going on, and the weights in it. Its optimizer's state is relative
    to that seed."""
    exp = newest_run(exp)
    files = exp / "0.npz", exp / "checkpoints" / "0.npz"
    if (stage is not None and stage <= 0) or not all(file.exists() for file in files):
        return None
    first = Checkpoints(exp).read(0)
    weights = Weights(*(first.run.derived[f"seed_{name}"] for name in Weights._fields))
    arrays: dict[str, Any] = dict(first.model)
    return dataclasses.replace(PhoneModel.read(files[0]), **arrays), weights


def _check_shape(shape: Shape) -> Shape:
    if not shape.features or set(shape.features) - set("tdc"):
        raise InputError(f"--features must be some of the letters tdc, not {shape.features!r}")
    if shape.kind == "smm":
        return shape
    return shape._replace(bins=1, max_duration=1, features=shape.features.replace("d", ""))


class _PooledModel(PhoneModel):
    """A bin's mean is a fraction of its sum."""

    defaults: ClassVar[Mapping[str, object]] = {**PhoneModel.defaults, "acwt": 0.6}


def _choose(
    criterion: str | Criterion | None,
    optimizer: str | Optimizer | None,
    options: Mapping[str, object],
    shape: Shape,
    earlier: RunRecord | None = None,
) -> Method:
    """The method for a phone model of this shape. `earlier` is the record of a run that goes on."""
    kind = _PooledModel if shape.kind == "smm" and shape.pooling != "sum" else PhoneModel
    if criterion == "ml":
        criterion, options = None, {**options, "num_iters": 0, "max_iters": 0}
    method = choose_method(criterion, optimizer, options, kind, earlier=earlier)
    if method.settings.unnormalized and method.settings.ml_weight:
        raise InputError("--ml-weight needs --unnormalized false: only then is there a likelihood")
    return method


class _Source:
    """Where the training labels come from, and how they are named."""

    def __init__(
        self, lang: Lang, ali: Path, phone_map: Mapping[str, str], scoring_map: Mapping[str, str]
    ) -> None:
        self.lang, self.ali, self.phone_map, self.scoring_map = lang, ali, phone_map, scoring_map
        names = plain_phone_names(lang.phones)
        self._silences = [names[phone] for phone in lang.silence if phone in names]
        if not self._silences:
            raise InputError(f"{lang.path}: there is no silence phone")
        mapped = (phone_map.get(name) or name for name in self._silences)
        self.silence = list(dict.fromkeys(mapped))

    def read(
        self, frames: Features, ali: PathLike, spool: Spool, max_skipped: float, nj: int | None
    ) -> dict[str, list[Phone]]:
        files = self.ali / FINAL_MDL, self.lang.path / "phones.txt"
        labels = Labels(ali, *files, self.phone_map, self._silences[0], frames)
        return spool_labelled(frames, labels, spool, max_skipped, nj)

    def describe_in(self, exp: Path, frames: Features) -> None:
        frames.describe_in(exp)
        mirror(self.lang.path, exp, ["phones.txt"])
        mirror(self.ali, exp, [ALIGNMENT_MODEL])
        if (self.ali / FINAL_MDL).exists():
            copy_file(self.ali / FINAL_MDL, exp / ALIGNER_FILE)
        write_lines(exp / PHONE_MAP_FILE, map(" ".join, self.phone_map.items()))
        write_lines(exp / SCORING_MAP_FILE, map(" ".join, self.scoring_map.items()))
