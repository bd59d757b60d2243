"""Decoding a data set with a graph."""

import contextlib
import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from kaldi_margin._util import layout
from kaldi_margin._util.directories import check_directory, exclusive
from kaldi_margin._util.errors import MAX_SKIPPED, InputError
from kaldi_margin._util.files import find_files, remove
from kaldi_margin._util.options import Beam, Count, Data, Factor, Fraction, Range, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.manifests import make_supervisions
from kaldi_margin.data.normalization import spelled_for
from kaldi_margin.data.utterances import split_by_speaker
from kaldi_margin.decoding.decoder import DecodePass, Decoder, adapt_by_decoding
from kaldi_margin.decoding.directory import record_graph, write_sweep, write_transcripts
from kaldi_margin.decoding.scoring import ErrorRate, brief, count_errors, read_references, scored
from kaldi_margin.decoding.vosk import recognize_all
from kaldi_margin.features.pipeline import write_transforms
from kaldi_margin.formats.graph import graph_file, read_graph
from kaldi_margin.formats.lang import Symbols, check_same_symbols, joined
from kaldi_margin.formats.tables import job_archives, job_files, remove_jobs
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.lang.chain_language import ChainLanguage
from kaldi_margin.models.chain_directory import HCLG, ChainDirectory, is_chain_model, open_model
from kaldi_margin.models.directory import FINAL_MDL, ModelDirectory, ModelInputs
from kaldi_margin.search.beam import Beams

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Decoding:
    """What `decode` returns. Printing it gives the errors, and the best point of the sweep.

    Attributes
    ----------
    hypotheses : mapping of str to sequence of str
        By utterance, the best words at the acoustic scale of the search.
    errors : ErrorRate or None
        Their errors. None if the data has no transcripts.
    sweep : mapping of (float, float) to ErrorRate
        The errors by (LM weight, insertion penalty). Empty if the data has no transcripts.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> decoding = km.decode("exp/mono/graph", "data/test", "work/decode", lm_weights=[8, 12])
    >>> {point: rate.errors for point, rate in decoding.sweep.items()}
    {(8.0, 0.0): 5, (12.0, 0.0): 4}
    """

    hypotheses: Mapping[str, Sequence[str]]
    errors: ErrorRate | None
    sweep: Mapping[tuple[float, float], ErrorRate]
    _source: object

    def __str__(self) -> str:
        if self.errors is None:
            return f"Decoded {len(self.hypotheses)} utterances. There are no transcripts to score."
        lines = [str(self.errors)]
        if self.sweep:
            (weight, penalty), best = min(self.sweep.items(), key=lambda item: item[1].errors)
            lines.append(
                f"Best of the sweep: {brief(best)} at LM weight {weight:g}, penalty {penalty:g}"
            )
        return "\n".join(lines)

    def supervisions(self) -> Any:
        """The hypotheses as lhotse supervisions, if the data came from lhotse.

        Returns
        -------
        lhotse.SupervisionSet
            A supervision for each decoded utterance, with the hypothesis as its text.

        Raises
        ------
        Error
            If lhotse is not installed, or the data did not come from it.

        Examples
        --------
        >>> import kaldi_margin as km
        >>> from lhotse import CutSet, Recording
        >>> cuts = CutSet([Recording.from_file("corpus/audio/m3-4.flac").to_cut()])
        >>> decoding = km.decode("exp/mono/graph", cuts, "work/decode_cuts")
        >>> [supervision.text for supervision in decoding.supervisions()]
        ['ONE FOUR SIX ONE']
        """
        return make_supervisions(self._source, self.hypotheses, {})


@checked
def decode(
    graph: PathLike,
    data: Data,
    out: PathLike,
    *,
    model: PathLike | None = None,
    acwt: Factor | None = None,
    beam: Beam = 16.0,
    lattice_beam: Annotated[float, Range(0)] = 8.0,
    max_active: Annotated[int, Range(2, 2**31)] = 7000,
    transform_dir: PathLike | None = None,
    lm_weights: Sequence[Factor] | None = None,
    insertion_penalties: Sequence[float] = (0.0,),
    lattices: bool = True,
    loglikes: Annotated[PathLike | None, "RSPECIFIER"] = None,
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
    cmd: Annotated[str | None, "CMD"] = None,
    executor: Executor | None = None,
) -> Decoding:
    """Recognize the words of each utterance, and score them if there are transcripts.

    It writes the best words to `out/hyp.txt`, lattices to `out/lat.N.gz`, and to `out/scoring` the
    result at each LM weight and insertion penalty.

    Parameters
    ----------
    graph
        A directory from `mkgraph`, or the `HCLG.fst` in it. Or a Vosk or chain model with its own
        graph. Vosk decodes one that has no `HCLG.fst`, with its own options, and gives no lattices.
    data
        The utterances. See `kaldi_margin`.
    out
        The directory to write.
    model
        The model's file. The files beside it say how features are made. The default is the
        `final.mdl` above `out`, as in Kaldi, or else the one above the graph's directory.
    acwt
        The acoustic scale of the search: the factor on log-likelihoods. The default is the model's
        own, which is 1 for a chain model and otherwise 0.1.
    beam
        The search drops paths that score this far below the best.
    lattice_beam
        A lattice keeps the paths that end within this of the best.
    transform_dir
        The directory with the speakers' fMLLR transforms, `trans.N`. By default, a speaker-adapted
        model estimates them, and writes `out/trans.1`.
    lm_weights
        The LM weights of the sweep. Each is one over an acoustic scale. The default is nine around
        the model's own, which for 0.1 are from 4 to 25.
    lattices
        Whether to write the lattices. If not, any old ones are removed.
    loglikes
        Scores to use in place of the model's: a Kaldi rspecifier such as "ark:COMMAND |", or an
        archive. Each utterance has a row for each frame and a column for each pdf. Of the model,
        only the transitions are then read, so it may be one of Kaldi's nnet3.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    max_active
        The most states that are alive in a frame.
    insertion_penalties
        The costs of a word to try with each weight. They are added after the scaling.
    max_skipped, cmd, executor
        See `kaldi_margin`.

    Returns
    -------
    Decoding
        The words, and their errors.

    Raises
    ------
    InputError
        If no model is found, an input is missing, damaged or does not fit the others, or too many
        utterances are skipped.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> decoding = km.decode("exp/mono/graph", "data/test", "work/decode")
    >>> decoding.hypotheses["m3-4"]
    ['ONE', 'FOUR', 'SIX', 'ONE']
    >>> print(decoding.errors)
    %WER 14.29 [ 4 / 28, 0 ins, 1 del, 3 sub ]
    %SER 33.33 [ 4 / 12 ]
    Scored 12 sentences, 0 not present in hyp.
    """
    out, whole = Path(out), ChainDirectory(graph) if is_chain_model(graph) else None
    if whole and whole.is_for_vosk and not (whole.graph and (whole.graph / HCLG).exists()):
        if model or loglikes or acwt or transform_dir or lm_weights or cmd or executor:
            raise InputError(
                f"{graph} has no {HCLG}, so Vosk decodes it here, with its own network and scales"
            )
        return _decode_with_vosk(whole, data, out, max_skipped, nj)
    graph = whole.whole_graph if whole else graph_file(graph)
    has_transforms = bool(transform_dir) and Path(transform_dir or "").resolve() == out.resolve()
    names = layout.without(layout.DECODING, *layout.TRANSFORMS * has_transforms)
    check_directory(out, names)
    # Given scores, the network need not be one that we can run.
    named = ModelDirectory.named if loglikes else open_model
    directory = named(model) if model else whole or named(_nearby_model(out, graph.parent))
    workers, transitions = Workers(nj, cmd, executor, out), directory.transitions
    check_same_symbols(graph.parent / "phones.txt", directory.path / "phones.txt")
    hclg, words = read_graph(graph, transitions), Symbols(graph.parent / "words.txt")
    inputs = ModelInputs(directory, data, transform_dir, loglikes)
    inputs.check_fit()
    references = read_references(inputs.data, hclg, words, refuse=False)
    acwt, usual = acwt or directory.scales.acoustic, directory.scales.lm_weights
    weights = usual if lm_weights is None else lm_weights
    grid = [(weight, penalty) for weight in weights for penalty in insertion_penalties]
    beams = Beams(beam, lattice_beam, max_active)
    work = DecodePass(
        decoder=Decoder(hclg, transitions.pdf, inputs.model, acwt, beams),
        # As in Kaldi's scoring, the penalty is added after the acoustics are scaled.
        scales=[(1 / weight, penalty) for weight, penalty in grid],
        keeps_lattices=lattices,
    )
    found: list[dict[str, list[str]]] = [{} for _ in range(1 + len(grid))]
    speakers = inputs.data.speakers

    with exclusive(out, names):
        if inputs.lacks_transforms:
            adapt_by_decoding(inputs.features, directory, hclg, graph.parent, workers)
        # Lattices and transforms share `num_jobs`, and the transforms must stay usable.
        num_jobs = len(job_files(out, "trans.{}")) if has_transforms else 1
        jobs = split_by_speaker(speakers, num_jobs)
        jobs += [[]] * (num_jobs - len(jobs))
        with job_archives(out, "lat.{}.gz", jobs) if lattices else contextlib.nullcontext() as add:
            decoded = inputs.matrices(list(speakers)).findings(
                "Decoding", work, workers, max_skipped
            )
            for key, (lattice, strings) in decoded:
                if add:
                    add(key, lattice)
                for hypotheses, string in zip(found, strings, strict=True):
                    hypotheses[key] = joined(words.spell(string))
        if not has_transforms:
            estimated = inputs.features.pipeline.transforms if inputs.lacks_transforms else None
            write_transforms(out, speakers, estimated, jobs)
        if not lattices:
            remove_jobs(out, "lat.{}.gz", first=1)
        sweep = write_sweep(out, grid, found[1:], references)
        record_graph(out, graph.parent)
        write_transcripts(out / "hyp.txt", found[0])
    errors = count_errors(references, found[0]) if references else None
    return Decoding(hypotheses=found[0], errors=errors, sweep=sweep, _source=data)


def _decode_with_vosk(
    directory: ChainDirectory, source: object, out: Path, max_skipped: float, nj: int | None
) -> Decoding:
    data = directory.open_data(source)
    with exclusive(out, layout.DECODING):
        heard = recognize_all(directory, data, max_skipped, nj)
        words = ChainLanguage(directory).grammar_symbols.values() if data.references else ()
        references = scored(spelled_for(data, set(words), directory.path).references, (), data.name)
        remove(*find_files(out, layout.without(layout.DECODING, "hyp.txt")))
        write_transcripts(out / "hyp.txt", heard)
    errors = count_errors(references, heard) if references else None
    return Decoding(hypotheses=heard, errors=errors, sweep={}, _source=source)


def _nearby_model(out: Path, graph: Path) -> Path:
    """The `final.mdl` above the output directory or, failing that, above the graph's."""
    for place in (out, graph):
        if (model := place.resolve().parent / FINAL_MDL).exists():
            log.info("Decoding with %s", model)
            return model
    raise InputError(f"there is no final.mdl above {out} or {graph}; name one with --model")
