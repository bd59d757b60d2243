"""Training and decoding for a comparison. What is up to date is not done again."""

import contextlib
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_margin._util import layout
from kaldi_margin._util.directories import check_directory
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import find_files, remove_if_empty, stamp
from kaldi_margin._util.text import read_transcripts, without_paths
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.cache import remove_cache
from kaldi_margin.data.mfcc import mfcc_config_of
from kaldi_margin.data.sources import data_digest, open_data
from kaldi_margin.decoding.decode import decode
from kaldi_margin.decoding.decoder import decode_options
from kaldi_margin.decoding.directory import sweep_file
from kaldi_margin.decoding.results import Result, evaluate
from kaldi_margin.decoding.scoring import Transcripts, read_references
from kaldi_margin.features.pipeline import Pipeline, own_transforms
from kaldi_margin.formats.graph import graph_file, read_graph
from kaldi_margin.formats.lang import Symbols
from kaldi_margin.formats.records import RunRecord, digest, read_record, write_record
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.papers.methods import MethodSpec
from kaldi_margin.training.dev import find_transforms
from kaldi_margin.training.discriminative import train
from kaldi_margin.training.experiment import WordExperiment
from kaldi_margin.training.method import Method

log = logging.getLogger(__name__)

SEED = "seed"  # The name of the model that training starts from.
_OUTCOME, _KIND, _VERSION = "outcome.npz", "kaldi-margin outcome", 1


class Outcome(NamedTuple):
    iteration: int
    seconds: float
    dev_errors: int


class Runs:
    """One system with its dev and test sets. Each run has a directory in EXP, by its name."""

    def __init__(
        self,
        experiment: WordExperiment,
        exp: Path,
        graph: PathLike,
        sets: Mapping[str, tuple[object, PathLike | None]],
        init: PathLike | None,
        nj: int | None,
    ) -> None:
        self._experiment, self._exp, self._init, self._nj = experiment, exp, init, nj
        self._graph, self._seed = graph_file(graph), experiment.seed.model_file
        self._data, self._transforms, ali = {}, {}, experiment.path
        for part, (source, transforms) in sets.items():
            if source is not None:
                self._data[part] = data = open_data(source, mfcc_config_of(ali))
                option = f"--{part}-transform-dir"
                transforms = transforms or find_transforms(data, ali, self._graph, option)
                self._transforms[part] = transforms
        hclg = read_graph(self._graph, experiment.directory.transitions)
        self._pruning = experiment.seed.kind.decoding_beams(hclg.num_arcs)
        words = Symbols(self._graph.with_name("words.txt"))
        self.references = {
            part: read_references(data, hclg, words, refuse=True)
            for part, data in self._data.items()
        }
        self.speakers = {part: data.speakers for part, data in self._data.items()}
        self._digests = {part: data_digest(data) for part, data in self._data.items()}
        self._suffix, self._scales = experiment.seed.kind.suffix, experiment.seed.kind.scales

    def method(self, contender: MethodSpec) -> Method:
        return contender.method(self._experiment.seed.kind, self._experiment.facts)

    def place(self, name: str) -> Path:
        if (shown := without_paths(name)) != name:  # The report shows the directory's name.
            name = f"{shown}-{digest(name)[:6]}"
        return self._exp / re.sub(r"[^\w.=-]", "_", name)

    def check_places(self, names: Sequence[str]) -> None:
        """Refuse files that are in the way of these runs, or of their trials."""
        for place in map(self.place, names):
            for run in (place, *self._exp.glob(f"{place.name}_*=*")):
                check_directory(run, (*layout.TWO_STAGES, _OUTCOME))
                for part in self._data:
                    check_directory(run / f"decode_{part}", (*layout.DECODING, _OUTCOME))

    def _decoding_inputs(self, part: str, model: Path) -> object:
        """What the decoding of a set by a model's file depends on."""
        pipeline = Pipeline.read(model.parent, self._transforms[part])
        files = [model, self._graph, self._graph.with_name("words.txt"), *pipeline.files()]
        return self._digests[part], stamp([*files, *ModelDirectory.of_model(model).files()[1:]])

    def train(self, contender: MethodSpec) -> Outcome:
        experiment, place = self._experiment, self.place(contender.name)
        method = self.method(contender)
        # Runs share a cache if they prepare the utterances alike.
        on_lattices = method.settings.competitors == "lattice" or experiment.graph is None
        cache = self._exp / "cache" / f"{on_lattices:d}{method.criterion.needs_graph_score:d}"

        def work() -> Outcome:
            log.info("Method %s", contender.name)
            training = train(
                experiment.source,
                experiment.lang.path,
                experiment.path,
                experiment.denlats,
                place,
                criterion=contender.criterion,
                optimizer=contender.optimizer,
                dev=self._data["dev"],
                graph=self._graph,
                dev_transform_dir=self._transforms["dev"],
                init=self._init,
                nj=self._nj,
                cache_dir=cache,
                **contender.options,
            )
            assert training.final_errors is not None
            stages = [training, *([training.start] if training.start else [])]
            seconds = sum(line["seconds"] for stage in stages for line in stage.history)
            return Outcome(training.iteration, seconds, training.final_errors.errors)

        inputs = [method.describe(), self._init is None, experiment.fingerprint(on_lattices)]
        inputs += [list(experiment.lang.silence), self._decoding_inputs("dev", self._seed)]
        products = [place / f"final{self._suffix}", place / "run.json"]
        return Outcome(*_once(place, inputs, products, work))

    def measure_seed(self) -> Result:
        result = self._measure(SEED, self._seed)
        for part, known in self._transforms.items():  # The seed may have estimated them.
            self._transforms[part] = known or own_transforms(self.place(SEED) / f"decode_{part}")
        return result

    def measure(self, contender: MethodSpec) -> Result:
        """Train if need be, and decode every set."""
        (iteration, seconds, _), name = self.train(contender), contender.name
        model = self.place(name) / f"final{self._suffix}"
        return self._measure(name, model, iteration=iteration, seconds=seconds)

    def _measure(self, name: str, model: Path, **more: Any) -> Result:
        for part in self._data:
            self._decode(part, model, self.place(name) / f"decode_{part}")
        references = self.references["dev"], self.references.get("test")
        weight, dev, test = evaluate(self.place(name), self.place(SEED), self._scales, *references)
        return Result(name=name, dev=dev, test=test, lm_weight=weight, **more)

    def _decode(self, part: str, model: Path, out: Path) -> None:
        def work() -> None:
            decode(
                self._graph,
                self._data[part],
                out,
                model=model,
                transform_dir=self._transforms[part],
                lattices=False,
                nj=self._nj,
                **decode_options(*self._pruning),
            )

        products = [
            out / "trans.1",
            *(sweep_file(out, weight) for weight in self._scales.lm_weights),
        ]
        _once(out, (self._decoding_inputs(part, model), self._pruning), products, work)

    def hypotheses(self, name: str, part: str) -> Transcripts:
        return read_transcripts(self.place(name) / f"decode_{part}" / "hyp.txt")

    def inputs(self, name: str) -> Mapping[str, str]:
        """Digests of what a run was trained from."""
        return RunRecord.read(self.place(name)).inputs

    def went_alike(self, *names: str) -> bool:
        """Whether these runs had the same model after every iteration."""
        models = (sorted(self.place(name).glob(f"*{self._suffix}")) for name in names)
        return len({digest(*map(Path.read_bytes, files)) for files in models}) == 1

    def remove_caches(self) -> None:
        for cache in find_files(self._exp, ["cache/N"]):
            remove_cache(cache)
        remove_if_empty(self._exp / "cache")


def _once(place: Path, inputs: object, products: Sequence[Path], work: Callable[[], Any]) -> Any:
    """What `work` returned last time, unless its inputs or products have changed since."""
    path = place / _OUTCOME
    with contextlib.suppress(InputError):
        stored = read_record(path, _KIND, _VERSION)
        if stored["digest"] == digest(inputs, stamp(products)):
            log.info("%s is up to date", place)
            return stored["outcome"]
    outcome = work()
    write_record(
        path, _KIND, _VERSION, {"digest": digest(inputs, stamp(products)), "outcome": outcome}
    )
    return outcome
