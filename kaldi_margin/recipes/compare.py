"""Several methods on one system."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_margin.base.errors import InputError, PluginError
from kaldi_margin.base.files import exclusive, write_text
from kaldi_margin.base.types import PathLike
from kaldi_margin.data.mfcc import mfcc_config_of
from kaldi_margin.data.pipeline import own_transforms
from kaldi_margin.data.sources import open_data
from kaldi_margin.evaluation.decoding import decode
from kaldi_margin.evaluation.report import report
from kaldi_margin.kaldi.graph import graph_file
from kaldi_margin.plugin.method import choose_method
from kaldi_margin.plugin.registry import registry
from kaldi_margin.recipes.results import Result, Results, evaluate
from kaldi_margin.words.dev import find_transforms
from kaldi_margin.words.train import train

log = logging.getLogger(__name__)


class _Choice(NamedTuple):
    criterion: str
    optimizer: str | None
    options: dict[str, Any]


def compare(
    data: object,
    lang: PathLike,
    ali: PathLike,
    denlats: PathLike,
    exp: PathLike,
    *,
    dev: object,
    graph: PathLike,
    methods: Sequence[str] = (),
    test: object = None,
    dev_transform_dir: PathLike | None = None,
    test_transform_dir: PathLike | None = None,
    init: PathLike | None = None,
    nj: int | None = None,
    **options: Any,
) -> Results:
    """Train by each method in a directory of EXP, selecting on dev. The first row is the seed.

    A method is written "criterion[:optimizer][,option=value...]". The default is every criterion.
    `options` apply to all of them. Runs that are complete are not trained again.
    """
    exp, ali = Path(exp), Path(ali)
    choices = {spec: _parse(spec, options) for spec in methods or registry().criteria}
    places = {spec: exp / re.sub(r"[^\w.=-]", "_", spec) for spec in choices}
    sets = {}
    given = {"dev": (dev, dev_transform_dir), "test": (test, test_transform_dir)}
    for name, (source, transforms) in given.items():
        if source is not None:
            dataset, option = open_data(source, mfcc_config_of(ali)), f"--{name}-transform-dir"
            transforms = transforms or find_transforms(dataset, ali, graph_file(graph), option)
            sets[name] = dataset, transforms
    references = {name: dataset.references for name, (dataset, _) in sets.items()}

    def measure(name: str, place: Path, model: PathLike, **more: Any) -> Result:
        for part, (dataset, transforms) in sets.items():
            out = place / f"decode_{part}"
            decode(
                graph, dataset, out, model=model, transform_dir=transforms, lattices=False, nj=nj
            )
        weight, *rates = evaluate(place, exp / "seed", references["dev"], references.get("test"))
        return Result(name=name, dev=rates[0], test=rates[1], lm_weight=weight, **more)

    with exclusive(exp):
        rows = [measure("seed", exp / "seed", init or ali / "final.mdl")]
        for part, (dataset, transforms) in sets.items():  # The seed may have estimated them.
            sets[part] = dataset, transforms or own_transforms(exp / "seed" / f"decode_{part}")
        for spec, (criterion, optimizer, settings) in choices.items():
            log.info("Method %s", spec)
            try:
                training = train(
                    data,
                    lang,
                    ali,
                    denlats,
                    places[spec],
                    criterion=criterion,
                    optimizer=optimizer,
                    dev=sets["dev"][0],
                    graph=graph,
                    dev_transform_dir=sets["dev"][1],
                    init=init,
                    nj=nj,
                    **settings,
                )
            except PluginError as error:  # One broken method must not cost the others' results.
                rows.append(Result(name=spec, failure=str(error)))
                continue
            seconds = sum(line["seconds"] for line in training.history)
            outcome = {"iteration": training.iteration, "seconds": seconds}
            rows.append(measure(spec, places[spec], training.model, **outcome))
        if finished := [places[row.name] for row in rows[1:] if not row.failure]:
            report(*finished, out=exp / "report.html")
        results = Results(rows=rows)
        write_text(exp / "RESULTS", f"{results}\n")
    return results


def _parse(spec: str, common: Mapping[str, Any]) -> _Choice:
    names, *pairs = spec.split(",")
    criterion, _, optimizer = names.partition(":")
    if not criterion or not all("=" in pair for pair in pairs):
        raise InputError(f"--method {spec!r}: expected CRITERION[:OPTIMIZER][,OPTION=VALUE...]")
    own = {name.replace("-", "_"): value for name, _, value in (p.partition("=") for p in pairs)}
    choice = _Choice(criterion, optimizer or None, {**common, **own})
    choose_method(*choice)  # A slip in the last method should not wait for the first to train.
    return choice
