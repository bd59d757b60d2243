"""The steps of `run`."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from kaldi_margin._util import layout
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import find_files, mirror, remove
from kaldi_margin._util.layout import Names
from kaldi_margin._util.text import read_transcripts
from kaldi_margin._util.types import PathLike
from kaldi_margin.alignment.forced import align
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.normalization import check_vocabulary
from kaldi_margin.data.sources import data_digest, open_data
from kaldi_margin.decoding.confidence import PRIOR, Calibration
from kaldi_margin.decoding.decode import decode
from kaldi_margin.decoding.decoder import decode_options
from kaldi_margin.decoding.results import Result, evaluate
from kaldi_margin.decoding.scoring import Transcripts, graph_words, scored
from kaldi_margin.features.pipeline import own_transforms
from kaldi_margin.features.preparation import prepare_data, read_lengths, relocate
from kaldi_margin.formats.graph import read_graph
from kaldi_margin.formats.lang import MAX_UNSEEN, Lang, Symbols
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.lang.compiler import mkgraph
from kaldi_margin.lang.pronunciations import reestimate_lexicon
from kaldi_margin.models.chain_directory import open_model
from kaldi_margin.models.directory import FINAL_MDL, ModelDirectory
from kaldi_margin.models.network import Network
from kaldi_margin.recipes.long_recordings import PARTS_FILE, divided, find_parts
from kaldi_margin.recipes.stages import Stages, files_in
from kaldi_margin.recognizer.confidences import calibrate, read_calibration
from kaldi_margin.recognizer.directory import ALIGNER, BOUNDARIES, Recognizer
from kaldi_margin.training.chain_tree import make_chain_tree
from kaldi_margin.training.checkpoints import AnotherRun
from kaldi_margin.training.denlats import make_denlats
from kaldi_margin.training.discriminative import train
from kaldi_margin.training.experiment import WordExperiment
from kaldi_margin.training.fit import Training
from kaldi_margin.training.method import Method, choose_first_stage, choose_method
from kaldi_margin.training.ml.flat_start import LONG
from kaldi_margin.training.train_chain import train_chain
from kaldi_margin.training.train_nnet import train_nnet

log = logging.getLogger(__name__)

Arguments = Mapping[str, Any]  # of `train`: the criterion, any optimizer, and the options

CALIBRATION = "calibration.json"
_SPEECH = "2"  # in the key of features. Earlier releases' may lack the end of a compressed file.
_LONG, _DIVISION = "long", "division"  # the data set as it came, and the model that divides it
_TREE = "nnet_tree"
_BOUNDARY_FILES = ("tree", "phones.txt", "cmvn_opts", "delta_opts", "mfcc.conf", FINAL_MDL)
_TRIAL = 0.8  # of the beams. That is enough to rank systems, in half the time.


def layouts(parts: Sequence[str], systems: Sequence[str], has_networks: bool) -> dict[str, Names]:
    """The directories that `run` may write with these data sets and ML systems, and their files."""
    found = {f"data/{part}": layout.DATA for part in (_LONG, "train", "dev", *parts)}
    found |= dict.fromkeys(("lang", "lang_probabilities", f"{_DIVISION}/lang"), layout.LANG)
    found |= {"lm": layout.LANGUAGE_MODEL, _DIVISION: (*layout.ML_SYSTEM, PARTS_FILE)}
    found |= dict.fromkeys((*systems, "ml"), layout.ML_SYSTEM)
    found |= dict.fromkeys(("mono_ali", "ali"), layout.ALIGNMENT)
    found |= {BOUNDARIES: _BOUNDARY_FILES, "ml/graph": layout.GRAPH, "denlats": layout.DENLATS}
    found |= {ALIGNER: layout.MODEL, f"{ALIGNER}/graph": layout.GRAPH}
    for place in (*systems, *(f"{system}+lexicon" for system in systems)):
        found |= {f"{place}/graph": layout.GRAPH, f"{place}/decode_dev": layout.DECODING}
    trained = ("final", "nnet", "nnet_final") if has_networks else ("final",)
    found |= dict.fromkeys(trained, layout.TWO_STAGES + layout.BESIDE_CHAIN)
    if has_networks:
        found |= {_TREE: layout.CHAIN_TREE, "nnet_final/graph": layout.GRAPH}
    decoded = (f"{model}/decode_{part}" for model in ("ml", *trained) for part in ("dev", *parts))
    return found | dict.fromkeys(decoded, layout.DECODING)


class Steps:
    """Each makes a directory of EXP, unless it is up to date."""

    def __init__(self, workers: Workers, max_skipped: float, layouts: Mapping[str, Names]) -> None:
        nj, cmd, executor, exp = workers.nj, workers.cmd, workers.executor, workers.directory
        self._exp, self._workers, self.stages = exp, workers, Stages(exp, layouts)
        # The arguments that every step over utterances takes.
        self._where: dict[str, Any] = {"nj": nj, "cmd": cmd, "executor": executor}
        self.running, self._denlats = {**self._where, "max_skipped": max_skipped}, exp / "denlats"
        self.lang, self._ml, self._ali = exp / "lang", exp / "ml", exp / "ali"
        self.data: dict[str, Path] = {}
        self._with_audio: dict[str, DataSet] = {}  # the user's own, by part
        self._models = ["ml", "final"]  # the directories whose errors end the table
        self._last_graph = self._ml / "graph"  # that of the last model that is trained
        self._first_trials: dict[Path, Path] = {}  # by system, the decoding that adapted to dev
        self.rows: list[Result] = []

    def transcripts(self, part: str) -> Transcripts | None:
        if part not in self.data:
            return None
        text = self.data[part] / "text"
        return read_transcripts(text) if text.exists() else {}

    def _references(self, part: str, model: Path, graph: Path) -> Transcripts | None:
        """The transcripts as `decode` scores them with this graph."""
        if not (transcripts := self.transcripts(part)):
            return transcripts
        hclg = read_graph(graph / "HCLG.fst", ModelDirectory(model).transitions)
        return scored(transcripts, graph_words(hclg, Symbols(graph / "words.txt")), self.data[part])

    def check_vocabulary(self, given: Collection[str]) -> None:
        """Put dev and test to the checks of training, before any time is spent.

        `given` names the user's own. A dev set of our choosing that fails is done without.
        """
        words = Lang(self.lang).words
        for part in list(self.data)[1:]:
            try:
                check_vocabulary(self._with_audio[part], words.ids, words.path, MAX_UNSEEN)
            except InputError as error:
                if part in given:
                    raise
                log.warning("%s, so it cannot serve as a dev set", error)
                del self.data[part]

    def prepare_data(self, part: str, dataset: DataSet) -> None:
        self.data[part], self._with_audio[part] = self._features(part, dataset), dataset

    def _features(self, part: str, dataset: DataSet) -> Path:
        data = self._exp / "data" / part
        make = partial(prepare_data, dataset, data, **self.running)
        self.stages.run(data / "feats.scp", [], (_SPEECH, data_digest(dataset)), make)
        relocate(data)
        return data

    def has_long_utterances(self, whole: DataSet, train: DataSet) -> bool:
        """`train` is `whole` without dev. Only its features tell, so those may be made."""
        known = self._exp / "data" / _LONG / "feats.scp"
        if self.stages.is_current(known, [], (_SPEECH, data_digest(whole))):
            return True
        self.prepare_data("train", train)
        lengths = read_lengths(self.data["train"]).items()
        return any(frames > LONG and train.transcripts.get(key) for key, frames in lengths)

    def divide(self, whole: DataSet, make_lang: Callable[[Path, Path], Path]) -> DataSet:
        """With parts in place of the long utterances. `make_lang` takes its place, and the data."""
        data, exp = self._features(_LONG, whole), self._exp / _DIVISION
        lang = make_lang(exp / "lang", data)
        stored = replace(open_data(data), name=whole.name, origins=whole.origins, audio=whole.audio)
        make = partial(find_parts, stored, read_lengths(data), lang, exp, self.running)
        self.stages.run(exp / PARTS_FILE, [*files_in(data), *files_in(lang)], None, make)
        return divided(stored, exp)

    def _graph(self, lang: Path, model: Path, graph: Path) -> Path:
        """Make the graph of a lang directory and a model's directory, in the directory `graph`."""
        inputs = [*files_in(lang), model / FINAL_MDL, model / "tree"]
        self.stages.run(graph / "HCLG.fst", inputs, None, partial(mkgraph, lang, model, graph))
        return graph

    def _decode(
        self,
        graph: Path,
        part: str,
        out: Path,
        model: Path,
        adapted: Path | None = None,
        is_trial: bool = False,
    ) -> None:
        """`adapted` is a decoding whose transforms, if it has any, serve here too."""
        transforms = adapted and own_transforms(adapted)
        directory = open_model(model)
        inputs = [directory.model_file, graph / "HCLG.fst", *files_in(self.data[part])]
        inputs += [transforms / "trans.1"] if transforms else []
        data = self._source(part, directory.needs_audio)

        def make() -> None:
            arcs = read_graph(graph / "HCLG.fst").num_arcs
            acwt, beams = directory.kind.decoding_beams(arcs)
            decode(
                graph,
                data,
                out,
                model=model / FINAL_MDL,
                transform_dir=transforms,
                lattices=not is_trial,
                **decode_options(acwt, beams, _TRIAL if is_trial else 1.0),
                **self.running,
            )

            if transforms and model == self._ml:  # Later models look for them there.
                mirror(transforms, out, ["trans.1"])

        self.stages.run(out / "hyp.txt", inputs, None, make)

    def _source(self, part: str, needs_audio: bool) -> object:
        """A part's data directory, or else the user's data if that alone has the audio."""
        has_audio = (self.data[part] / "wav.scp").exists()
        return self.data[part] if has_audio or not needs_audio else self._with_audio[part]

    def _place(self, model: Path, lang: Path) -> Path:
        """Where a system's graph and decoding with this lang directory lie."""
        return model if lang == self.lang else self._exp / f"{model.name}+lexicon"

    def try_system(self, model: Path, lang: Path | None = None) -> int:
        """The dev errors of a system, with its own lexicon or another."""
        place = self._place(model, lang or self.lang)
        graph = self._graph(lang or self.lang, model, place / "graph")
        out = place / "decode_dev"
        self._decode(graph, "dev", out, model, self._first_trials.get(model), is_trial=True)
        self._first_trials.setdefault(model, out)
        weight, errors, _ = evaluate(
            place,
            place,
            ModelDirectory(model).kind.scales,
            self._references("dev", model, graph),
            None,
        )
        assert errors is not None
        self.rows.append(Result(name=place.name, dev=errors, lm_weight=weight))
        return errors.errors

    def align(self, model: Path) -> None:
        data = self.data["train"]
        inputs = [*files_in(data), self.lang / "L.fst", model / FINAL_MDL]
        # SAT has left the training speakers' transforms.
        make = partial(
            align,
            data,
            self.lang,
            model,
            self._ali,
            transform_dir=own_transforms(model),
            **self.running,
        )
        self.stages.run(self._ali / "ali.1.gz", inputs, None, make)

    def with_probabilities(self) -> Path:
        """The lang directory with probabilities of pronunciations, from the alignments."""
        lang = self._exp / "lang_probabilities"
        make = partial(reestimate_lexicon, self.lang, self._ali, lang)
        self.stages.run(lang / "L.fst", [*files_in(self.lang), *files_in(self._ali)], None, make)
        return lang

    def better_lang(self, model: Path, tried: Path, other: Path) -> Path:
        """The one of two lang directories with which the system makes fewer errors on dev."""
        name = self._place(model, tried).name
        if not any(row.name == name for row in self.rows):
            self.try_system(model, tried)
        (before,) = (row.dev.errors for row in self.rows if row.name == name and row.dev)
        return other if self.try_system(model, other) < before else tried

    def adopt(self, model: Path, lang: Path) -> None:
        """Make EXP/ml a copy of the system, with its graph. Training goes on with `lang`."""
        place = self._place(model, lang)
        graph, self.lang = self._graph(lang, model, place / "graph"), lang
        log.info("The ML system is %s", place.name)
        for source, last, names in (
            (model, self._ml / FINAL_MDL, layout.ML_SYSTEM),
            (graph, self._ml / "graph" / "HCLG.fst", layout.GRAPH),
        ):
            self.stages.run(last, files_in(source), None, partial(_copy, source, last, names))
        for part in list(self.data)[1:]:
            out = self._ml / f"decode_{part}"
            adapted = self._first_trials.get(model) if part == "dev" else None
            self._decode(self._ml / "graph", part, out, self._ml, adapted)

    def adopt_aligner(self, model: Path, spelling: str) -> None:
        """Make the recognizer one that only aligns, with this system."""
        recognizer = Recognizer(ALIGNER, spelling=spelling)
        for source, last, names in (
            (model, self._exp / ALIGNER / FINAL_MDL, layout.MODEL),
            (self.lang, self._exp / recognizer.lang / "words.txt", layout.GRAPH),
        ):
            self.stages.run(last, files_in(source), None, partial(_copy, source, last, names))
        recognizer.write(self._exp)

    def _dev(self, needs_audio: bool) -> dict[str, Any]:
        """The arguments of training that name the dev set."""
        if "dev" not in self.data:
            return {}
        return {
            "dev": self._source("dev", needs_audio),
            "graph": self._ml / "graph",
            "dev_transform_dir": own_transforms(self._ml / "decode_dev"),
        }

    def _dev_files(self) -> list[Path]:
        dev = self.data.get("dev")
        return [*files_in(dev), self._ml / "graph" / "HCLG.fst"] if dev else []

    def _train(
        self, model: Path, inputs: Sequence[Path], key: object, call: Callable[..., Training]
    ) -> None:
        """Make a model's file, by going on with the run in its directory or else replacing that."""

        def make() -> None:
            try:
                log.info("%s", call())
            except AnotherRun:
                log.info("%s", call(stage=0))

        self.stages.run(model, inputs, key, make)
        self._decode_sets(model.parent)

    def _methods(self, data: object, method: Arguments, init: Path | None = None) -> list[Method]:
        """Those that `train` will choose, which must be known before it has its competitors."""
        experiment = WordExperiment(data, self.lang, self._ali, self._denlats, init)
        options, task = dict(method), (experiment.seed.kind, experiment.facts)
        names = options.pop("criterion"), options.pop("optimizer", None)
        main = choose_method(*names, options, *task)
        return [*filter(None, [choose_first_stage(main, options, *task)]), main]

    def discriminate(self, method: Arguments, is_isolated: bool) -> None:
        """Make the competitors, train EXP/final, and decode with it."""
        data, denlats, final = self.data["train"], self._denlats, self._exp / "final"
        methods = self._methods(data, method)
        kinds: dict[str, Any] = {
            "grammar": "lang" if is_isolated else "unigram",
            "lattices": any(own.settings.competitors == "lattice" for own in methods),
        }
        inputs = [*files_in(data), *files_in(self.lang), *files_in(self._ali)]
        make = partial(make_denlats, data, self.lang, self._ali, denlats, **kinds, **self.running)
        self.stages.run(denlats / "phones.txt", inputs, kinds, make)
        inputs += [*files_in(denlats), denlats / "dengraph" / "HCLG.fst", *self._dev_files()]
        arguments = {**self._where, **self._dev(needs_audio=False), **method}
        call = partial(train, data, self.lang, self._ali, denlats, final, **arguments)
        self._train(final / FINAL_MDL, inputs, [own.describe() for own in methods], call)

    def _decode_sets(self, model: Path) -> None:
        """Decode dev and test. The ML system's transforms go with its graph."""
        for part in list(self.data)[1:]:
            name = f"decode_{part}"
            adapted = None if self._streams else self._ml / name
            self._decode(self._last_graph, part, model / name, model, adapted)

    @property
    def _streams(self) -> bool:
        return self._last_graph.parent != self._ml

    @property
    def has_audio(self) -> bool:
        return all(self._with_audio[part].audio for part in self.data)

    def train_streaming(self, method: Arguments, device: str) -> None:
        """Train the same two directories as `train_networks`, with a chain model in each."""
        tree, first, final = (self._exp / name for name in (_TREE, "nnet", "nnet_final"))
        data, nj = self.data["train"], self._workers.threads
        most = self.running["max_skipped"]
        make = partial(make_chain_tree, data, self.lang, self._ali, tree, max_skipped=most, nj=nj)
        self.stages.run(tree / FINAL_MDL, [*files_in(data), *files_in(self._ali)], None, make)
        self._last_graph = graph = self._graph(self.lang, tree, final / "graph")
        inputs = [*files_in(data), *files_in(tree), self.lang / "words.txt"]
        arguments: dict[str, Any] = {"start": first, "device": device, "nj": nj, **method}
        if "dev" in self.data:
            arguments |= {"dev": self._source("dev", needs_audio=True), "graph": graph}
            inputs += [*files_in(self.data["dev"]), graph / "HCLG.fst"]
        source = self._source("train", needs_audio=True)
        call = partial(train_chain, source, self.lang, tree, final, **arguments)
        self._train(final / FINAL_MDL, inputs, sorted(method.items()), call)
        self._decode_sets(first)
        self._models += [first.name, final.name]

    def train_networks(self, method: Arguments, encoder: PathLike | None, device: str) -> None:
        """Train EXP/nnet by cross-entropy and EXP/nnet_final by the criterion, and decode."""
        first, final, name = self._exp / "nnet", self._exp / "nnet_final", f"final{Network.suffix}"
        data, dev = self._source("train", bool(encoder)), self._dev(bool(encoder))
        inputs = [*files_in(self.data["train"]), *files_in(self._ali), *self._dev_files()]
        options = {n: v for n, v in method.items() if n in ("seed", "max_skipped")}
        arguments = {"encoder": encoder, "device": device, "nj": self._workers.threads, **dev}
        call = partial(train_nnet, data, self.lang, self._ali, first, **arguments, **options)
        self._train(first / name, inputs, (options, str(encoder)), call)

        inputs += [first / name, self._denlats / "dengraph" / "HCLG.fst"]
        arguments = {"init": first, "device": device, **self._where, **dev, **method}
        call = partial(train, data, self.lang, self._ali, self._denlats, final, **arguments)
        self._train(final / name, inputs, self._methods(data, method, first)[0].describe(), call)
        self._models += [first.name, final.name]

    def final_rows(self, spelling: str) -> list[Result]:
        """The errors of the models that were asked for. The last becomes the recognizer."""
        rows, graph = [], self._ml / "graph"
        references = [self._references(part, self._ml, graph) for part in ("dev", "test")]
        for name in self._models:
            weight, dev, test = evaluate(
                self._exp / name,
                self._ml,
                ModelDirectory(self._exp / name).scales,
                *references,
            )
            rows.append(Result(name=name, dev=dev, test=test, lm_weight=weight))
        calibration = self._calibrate(self._exp / name, weight, references[0])
        Recognizer(name, weight, spelling, calibration, self._streams).write(self._exp)
        for name in self._models:  # An earlier run's results would pass for this model's.
            for part in {"dev", "test"} - self.data.keys():
                self.stages.remove(self._exp / name / f"decode_{part}", layout.DECODING)
        return rows

    def _calibrate(self, model: Path, weight: float, references: Transcripts | None) -> Calibration:
        """That of the model's confidences, at this LM weight and by these transcripts of dev."""
        if not references:
            return PRIOR
        graph, file, directory = self._last_graph, self._exp / CALIBRATION, open_model(model)

        def make() -> None:
            dev = open_data(self._source("dev", directory.needs_audio))
            calibrate(model, graph, weight, dev, references, self._workers, file)

        inputs = [*directory.files(), graph / "HCLG.fst", *files_in(self.data["dev"])]
        self.stages.run(file, inputs, weight, make)
        return read_calibration(file)


def _copy(source: Path, last: Path, names: Names) -> None:
    """Give a directory these files as `source` has them. It is whole once it has `last`."""
    remove(last)
    places = source, last.parent
    found = {str(file.relative_to(place)) for place in places for file in find_files(place, names)}
    mirror(*places, [*sorted(found - {last.name}), last.name])
