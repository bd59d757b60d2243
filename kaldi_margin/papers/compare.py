"""Several methods on one system."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Unpack

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.errors import InputError, PluginError
from kaldi_margin._util.files import write_text
from kaldi_margin._util.options import Count, Data, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.normalization import warning_once_of_unknown_words
from kaldi_margin.decoding.report import report
from kaldi_margin.decoding.results import Results
from kaldi_margin.decoding.scoring import paired_difference
from kaldi_margin.keywords import TrainOptions
from kaldi_margin.papers.methods import MethodSpec, candidates, line_up, tune
from kaldi_margin.papers.runs import SEED, Runs
from kaldi_margin.papers.tables import Comparison, Difference, Row
from kaldi_margin.training.experiment import WordExperiment


@checked
def compare(
    data: Data,
    lang: PathLike,
    ali: PathLike,
    denlats: PathLike,
    exp: PathLike,
    *,
    dev: Data,
    graph: PathLike,
    methods: Annotated[Sequence[str], "SPEC"] = (),
    optimizer: str | None = None,
    vary: Literal["criterion", "optimizer"] | None = None,
    trials: Count = 1,
    seeds: Count = 1,
    pairs: Annotated[Sequence[Sequence[str]], "SPEC SPEC"] = (),
    resample: Literal["utterances", "speakers"] = "utterances",
    test: Data = None,
    dev_transform_dir: PathLike | None = None,
    test_transform_dir: PathLike | None = None,
    init: PathLike | None = None,
    nj: Count | None = None,
    **options: Unpack[TrainOptions],
) -> Results:
    """Train one system by several methods, and put their errors in one table.

    Each method gets a directory in `exp`, and its iteration and LM weight are chosen on dev. The
    table goes to `exp/RESULTS`, and the charts to `exp/report.html`. Runs that are complete are not
    trained again.

    Parameters
    ----------
    data, lang, ali, denlats
        The training utterances, lang directory, alignments and competitors, as for `train`.
    exp
        The directory to write.
    dev
        Transcribed utterances, on which every choice is made.
    graph
        The graph that decodes `dev` and `test`.
    methods
        Each is written `criterion[:optimizer][,option=value...]`. If it is empty, every criterion
        is trained; with `vary="optimizer"`, every optimizer.
    vary
        The part that differs. All else is then the same for every method. By default, each method
        has its own defaults.
    trials
        The most runs in which to tune each method on dev. 1 tunes nothing.
    seeds
        With how many random seeds to train each method, once it is tuned.
    test
        Utterances to decode with each final model. Nothing is chosen on them.
    init
        Another model to start from, as for `train`. It may be a network.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    optimizer
        The optimizer of the methods that name none. By default each has its criterion's choice;
        with `vary="criterion"`, all have the same.
    pairs
        Rows to test against each other, named as in `methods`. The seed model is "seed".
    resample
        What the paired tests draw. Speakers give truer intervals, if there are ten or more.
    dev_transform_dir, test_transform_dir
        The fMLLR transforms of those sets. By default they are found or estimated, as in `train`.
    **options
        Settings and plugins' options, which every method gets and must accept. A method's own
        values override them. See `kaldi_margin`.

    Returns
    -------
    Results
        A row for the seed model, and then one for each method. With `vary`, `pairs`, or more than
        one trial or seed, it also has `held`, the options that all share, and `differences`, the
        paired tests against the seed model and of `pairs`. Each row also has its `runs`, its
        `trials`, and the values that were `chosen`.

    Raises
    ------
    InputError
        If a method or pair is badly written, or for any cause that `train` has. A method whose
        plugin fails in training raises nothing: its row has a `failure`.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> results = km.compare(
    ...     *inputs, "work/compare", dev="data/test", graph="exp/mono/graph",
    ...     methods=["mmi,boost=0.1", "large-margin"], num_iters=1,
    ... )
    >>> [(row.name, row.dev.words) for row in results.rows]
    [('seed', 28), ('mmi,boost=0.1', 28), ('large-margin', 28)]
    """
    exp = Path(exp)
    experiment = WordExperiment(data, lang, ali, denlats, init)
    experiment.check_directories()
    contenders, held, refusals = line_up(
        methods, vary, optimizer, options, experiment.seed.kind, experiment.facts
    )
    names = [SEED, *(contender.name for contender in contenders)]
    for pair in pairs:
        if len(pair) != 2 or not set(pair) <= set(names):
            raise InputError(f"--pair {' '.join(pair)}: expected two of {' '.join(names)}")
    sets = {"dev": (dev, dev_transform_dir), "test": (test, test_transform_dir)}
    bench = Runs(experiment, exp, graph, sets, init, nj)

    with exclusive(exp, layout.COMPARISON), warning_once_of_unknown_words():
        bench.check_places(names)
        seed = bench.measure_seed()
        rows = [Row(**vars(seed), runs=[seed])]
        for contender in contenders:
            if contender.name in refusals:
                rows.append(Row(name=contender.name, failure=refusals[contender.name]))
                continue
            try:
                rows.append(_row(bench, contender, vary, trials, seeds))
            except PluginError as error:  # One broken method must not cost the others' results.
                rows.append(Row(name=contender.name, failure=str(error)))
        if finished := [row for row in rows[1:] if row.runs]:
            report(*(bench.place(row.runs[0].name) for row in finished), out=exp / "report.html")
        results = Results(rows=rows)
        if vary or pairs or trials > 1 or seeds > 1:
            tested = [*((name, SEED) for name in names[1:]), *map(tuple, pairs)]
            differences = list(_differences(bench, rows, tested, resample))
            note = "\n".join(_mismatches(bench, finished)) if vary else ""
            results = Comparison(rows=rows, held=held, differences=differences, note=note)
        write_text(exp / "RESULTS", f"{results}\n")
        bench.remove_caches()
    return results


def _row(bench: Runs, contender: MethodSpec, vary: str | None, budget: int, seeds: int) -> Row:
    method = bench.method(contender)
    defaults = method.describe()
    best, trials = tune(
        defaults,
        candidates(contender, vary, method) if budget > 1 else [],
        budget,
        lambda values: bench.train(contender.changed(values)).dev_errors,
    )
    tuned = contender.changed(best)
    runs = [bench.measure(tuned)]
    for offset in range(1, seeds):
        again = tuned.changed({"seed": defaults["seed"] + offset})
        bench.train(again)
        if offset == 1 and bench.went_alike(tuned.name, again.name):
            break  # The method has no randomness.
        runs.append(bench.measure(again))
    chosen = {**trials[0].values, **best} if len(trials) > 1 else {}
    first = replace(runs[0], name=contender.name)
    return Row(**vars(first), runs=runs, trials=trials, chosen=chosen)


def _differences(
    bench: Runs, rows: Sequence[Row], pairs: Sequence[tuple[str, ...]], resample: str
) -> Iterator[Difference]:
    on = "test" if rows[0].test else "dev"
    runs = {row.name: [bench.hypotheses(run.name, on) for run in row.runs] for row in rows}
    speakers = bench.speakers[on] if resample == "speakers" else None
    for first, second in dict.fromkeys(pairs):
        if runs[first] and runs[second]:
            errors, interval = paired_difference(
                bench.references[on], runs[first], runs[second], speakers=speakers
            )
            yield Difference(first=first, second=second, on=on, errors=errors, interval=interval)


def _mismatches(bench: Runs, rows: Sequence[Row]) -> Iterator[str]:
    """What no option holds: a criterion may skip utterances that another can use."""
    inputs = [bench.inputs(row.runs[0].name) for row in rows]
    for row, own in zip(rows, inputs, strict=True):
        if others := [name for name, digest in own.items() if digest != inputs[0].get(name)]:
            yield f"Not held: {row.name} and {rows[0].name} differ in their {' and '.join(others)}."
