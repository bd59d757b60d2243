"""Discriminative training of a Kaldi experiment."""

from concurrent.futures import Executor
from pathlib import Path
from typing import Unpack

from kaldi_margin._util.types import PathLike
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.keywords import TrainOptions
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.training.dev import Dev
from kaldi_margin.training.experiment import WordExperiment
from kaldi_margin.training.fit import Training
from kaldi_margin.training.plan import Request, make_plan
from kaldi_margin.training.training_run import TrainingRun


def train(
    data: object,
    lang: PathLike,
    ali: PathLike,
    denlats: PathLike,
    exp: PathLike,
    *,
    criterion: str | Criterion | None = None,
    optimizer: str | Optimizer | None = None,
    dev: object = None,
    graph: PathLike | None = None,
    dev_transform_dir: PathLike | None = None,
    init: PathLike | None = None,
    stage: int | None = None,
    nj: int | None = None,
    cmd: str | None = None,
    executor: Executor | None = None,
    cache_dir: PathLike | None = None,
    device: str = "cpu",
    dry_run: bool = False,
    **options: Unpack[TrainOptions],
) -> Training:
    """Train a GMM-HMM or a network discriminatively, by default for a large margin.

    It writes `exp/final.mdl`, or a network's `final.safetensors`, with the files that decoding
    needs beside it. It also writes a model for each iteration, `metrics.jsonl` and `report.html`.
    The same call goes on with a run that was cut short, from its last complete iteration.

    Parameters
    ----------
    data : data source
        The training utterances, with transcripts. See `kaldi_margin`.
    lang : path
        The lang directory, as from `prepare_lang`.
    ali : path
        The alignments of `data`, as from `align`. Its `final.mdl` is the seed: the model that
        training starts from.
    denlats : path
        The competitors, as from `make_denlats`: `dengraph/HCLG.fst`, `lat.N.gz` or both.
    exp : path
        The directory to write. It must not be `ali`, `denlats` or the directory of `init`.
    criterion : str, Criterion or None, default=None
        What to maximize: a name from `plugins`, or an instance. None is "large-margin". All the
        fields of an instance count as given, but `options` override them.
    optimizer : str, Optimizer or None, default=None
        How to maximize it, given in the same way. None is the criterion's choice, unless `options`
        fit just one other optimizer. A network always has "muon".
    dev : data source or None, default=None
        Transcribed utterances, on which each iteration is scored. The best becomes the final model.
        With None the last one does, and it may be worse than the seed.
    graph : path or None, default=None
        The graph that decodes `dev`, as from `mkgraph`. Give both or neither.
    dev_transform_dir : path or None, default=None
        For a speaker-adapted model, the directory with dev's fMLLR transforms, `trans.N`. With None
        they come from a `decode*` directory beside `graph`, or are estimated.
    init : path or None, default=None
        Another model to be the seed: its file, or its directory, as from `train_nnet`. It must have
        the tree and features of `ali`'s.
    stage : int or None, default=None
        The iteration to go on from. None is the last that is complete. 0 starts afresh, and
        replaces any run in `exp`.
    nj, cmd, executor
        Where the work runs, and in how many parts. See `kaldi_margin`.
    cache_dir : path or None, default=None
        A directory in which the prepared utterances stay, for other runs to use. With None they are
        in `exp/cache`, which is removed when the run ends well.
    device : str, default="cpu"
        For a network, where torch trains, such as "cuda".
    dry_run : bool, default=False
        If true, only work out the options, which the result lists with their sources.
    **options
        Settings such as `num_iters`, and the criterion's and optimizer's options. See
        `kaldi_margin`.

    Returns
    -------
    Training
        The final model's path, the history, and the dev errors.

    Raises
    ------
    InputError
        If an input is missing, damaged or does not fit the others; if an option is unknown or out
        of range; if too many utterances are skipped; or if `exp` holds a run with other inputs or
        options. `validate` lists all faults of the first four arguments at once.
    PluginError
        If the criterion or optimizer fails, or gives NaN or an invalid model.
    Error
        If a cluster job fails three times.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> training = km.train(*inputs, "work/bmmi", criterion="mmi", boost=0.1, num_iters=2)
    >>> print(training.model)
    work/bmmi/final.mdl
    >>> first, second = training.history
    >>> second["objective"] > first["objective"]
    True
    """
    dev_set, workers = Dev.of(dev, graph, dev_transform_dir), Workers(nj, cmd, executor, Path(exp))
    experiment = WordExperiment(data, lang, ali, denlats, init, device)
    experiment.check_directories()
    experiment.check_symbols()
    request = Request(criterion, optimizer, options)
    going_on = Path(exp) if stage is None or stage > 0 else None
    plan = make_plan(request, experiment.facts, has_init=bool(init), going_on=going_on)
    run = TrainingRun(experiment, plan, workers)
    return run.describe() if dry_run else run.carry_out(dev_set, stage, cache_dir)
