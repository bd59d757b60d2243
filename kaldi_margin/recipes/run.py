"""The whole job: from audio to a margin-trained recognizer and its error rate."""

import logging
import os
from pathlib import Path
from typing import Any

from kaldi_margin.base.files import exclusive, write_text
from kaldi_margin.base.text import read_transcripts
from kaldi_margin.base.types import PathLike
from kaldi_margin.data.preparation import prepare_data
from kaldi_margin.data.sources import data_digest, open_data
from kaldi_margin.evaluation.decoding import decode
from kaldi_margin.evaluation.errors import Transcripts
from kaldi_margin.graphs.compiler import mkgraph
from kaldi_margin.graphs.lang import prepare_lang
from kaldi_margin.ml.alignment import align
from kaldi_margin.ml.monophones import train_ml
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.method import choose_method
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.recipes.results import Result, Results, evaluate
from kaldi_margin.recipes.stages import Stages
from kaldi_margin.words.denlats import make_denlats
from kaldi_margin.words.train import train as train_margin

log = logging.getLogger(__name__)


def run(
    exp: PathLike,
    *,
    train: object,
    dev: object = None,
    test: object = None,
    lexicon: PathLike | None = None,
    grammar: PathLike | None = None,
    mfcc_config: PathLike | None = None,
    states: int | None = None,
    totgauss: int = 1000,
    criterion: str | Criterion | None = None,
    optimizer: str | Optimizer | None = None,
    nj: int | None = None,
    **options: Any,
) -> Results:
    """Make EXP/ml and EXP/final, skipping the stages that are up to date.

    `options` are those of `train`. The grammar is "isolated" if every training transcript is one
    word, and otherwise "loop", unless one of those or an ARPA file is given.
    """
    exp, method = Path(exp), choose_method(criterion, optimizer, options)
    skipping: dict[str, Any] = {"max_skipped": method.settings.max_skipped, "nj": nj}
    lang, ml, ali, denlats, final = (exp / n for n in ("lang", "ml", "ali", "denlats", "final"))
    sources = {"train": train, "dev": dev, "test": test}
    data = {name: exp / "data" / name for name, source in sources.items() if source is not None}
    graph, training = ml / "graph", data["train"]

    def prepare(name: str, config: PathLike | None) -> None:
        dataset = open_data(sources[name], config, prefer_audio=True)
        stages.run(
            data[name] / "feats.scp",
            [],
            data_digest(dataset),
            lambda _: prepare_data(dataset, data[name], **skipping),
        )

    def decode_set(model: Path, name: str) -> None:
        out = model / f"decode_{name}"
        stages.run(
            out / "hyp.txt",
            [model / "final.mdl", graph / "HCLG.fst", *_files(data[name])],
            None,
            lambda _: decode(graph, data[name], out, **skipping),
        )

    with exclusive(exp):
        stages = Stages(exp)
        prepare("train", mfcc_config)
        recorded = training / "conf" / "mfcc.conf"
        for name in list(data)[1:]:
            prepare(name, recorded if recorded.exists() else mfcc_config)
        texts = _transcripts(training).values()
        grammar = grammar or ("isolated" if all(len(words) <= 1 for words in texts) else "loop")
        words = Path(lexicon) if lexicon else training
        stages.run(
            lang / "G.fst",
            [*_files(words), Path(grammar)],
            (os.fspath(grammar), states),
            lambda _: prepare_lang(words, lang, grammar=grammar, states=states),
        )
        basis = [*_files(training), *(file for file in _files(lang) if file.name != "G.fst")]
        stages.run(
            ml / "final.mdl",
            basis,
            totgauss,
            lambda _: train_ml(training, lang, ml, totgauss=totgauss, **skipping),
        )
        basis += [ml / "final.mdl", ml / "tree"]
        stages.run(
            graph / "HCLG.fst", [*basis, lang / "G.fst"], None, lambda _: mkgraph(lang, ml, graph)
        )
        stages.run(
            ali / "ali.1.gz", basis, None, lambda _: align(training, lang, ml, ali, **skipping)
        )

        def competitors(_: bool) -> None:
            kind, lattices = "lang" if grammar == "isolated" else "unigram", wanted == "lattice"
            make_denlats(training, lang, ml, denlats, grammar=kind, lattices=lattices, **skipping)

        wanted, dengraph = method.settings.competitors, denlats / "dengraph" / "HCLG.fst"
        made = denlats / "phones.txt"
        stages.run(made, basis, (wanted, grammar == "isolated"), competitors)

        def discriminate(is_restart: bool) -> None:
            result = train_margin(
                training,
                lang,
                ali,
                denlats,
                final,
                criterion=criterion,
                optimizer=optimizer,
                dev=data.get("dev"),
                graph=graph if "dev" in data else None,
                stage=None if is_restart else 0,
                nj=nj,
                **options,
            )
            log.info("%s", result)

        inputs = [*basis, *_files(ali), *_files(denlats), dengraph]
        inputs += [*_files(data["dev"]), graph / "HCLG.fst"] if "dev" in data else []
        stages.run(final / "final.mdl", inputs, method.describe(), discriminate)

        references = [
            _transcripts(data[name]) if name in data else None for name in ("dev", "test")
        ]
        rows = []
        for model in (ml, final):
            for name in list(data)[1:]:
                decode_set(model, name)
            weight, dev_errors, test_errors = evaluate(model, ml, *references)
            rows.append(Result(name=model.name, dev=dev_errors, test=test_errors, lm_weight=weight))
        note = "" if "dev" in data else "There is no dev set, so nothing was validated."
        results = Results(rows=rows, note=note)
        write_text(exp / "RESULTS", f"{results}\n")
    return results


def _files(place: Path) -> list[Path]:
    if not place.is_dir():
        return [place]
    return sorted(path for path in place.iterdir() if path.is_file() and path.name != ".lock")


def _transcripts(data: Path) -> Transcripts:
    return read_transcripts(data / "text") if (data / "text").exists() else {}
