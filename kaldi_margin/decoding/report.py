"""One self-contained HTML page about one or several experiments."""

import html
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import check_replaceable, write_text
from kaldi_margin._util.options import flag, spell
from kaldi_margin._util.text import public_names, read_lines, read_text, without_paths
from kaldi_margin._util.types import PathLike
from kaldi_margin.decoding.scoring import Transcripts, confusions
from kaldi_margin.formats.records import RunRecord, check_version

DIAGNOSTICS_VERSION = 1
_NEWEST_VERSION = 1  # of that file, and of metrics.jsonl
_CONFUSIONS = 20  # that are listed
_DERIVED = {
    "seed_lm_weight": "the seed's LM weight",
    "seed_penalty": "the seed's insertion penalty",
}

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 900px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { border-top: 1px solid #ccc; padding-top: .8em; margin-top: 1.5em }
.row { display: flex; flex-wrap: wrap; gap: 0 2.5em; align-items: flex-start }
figure { margin: .8em 0; width: 420px; max-width: 100% } svg { width: 100%; height: auto }
figcaption, caption, h3, summary { font-size: 1em; font-weight: 600; text-align: left }
h3 { margin: 1em 0 .3em } summary { cursor: pointer; margin: 1em 0 .3em }
.wide { max-width: 100%; overflow-x: auto }
table { border-collapse: collapse; margin: .8em 0; overflow-wrap: normal }
th, td { text-align: left; padding: .2em .9em .2em 0; border-bottom: 1px solid #e4e4e4 }
td { font-variant-numeric: tabular-nums; vertical-align: top }
@media (max-width: 700px) {
  .summary tr > :is(:nth-child(2), :nth-child(3)) { display: none }
  .summary td:first-child { overflow-wrap: anywhere } table { font-size: 13px } }
.note { color: #555; margin: .3em 0 }
ul { list-style: none; margin: 0; padding: 0 } li { break-inside: avoid }
.options { columns: 15em; font: 13px/1.5 ui-monospace, monospace } .pairs { columns: 14em }
.worst li { border-bottom: 1px solid #e4e4e4; padding: .4em 0 }
dl { display: grid; grid-template-columns: auto 1fr; gap: 0 .8em; margin: 0 }
dt { color: #555 } dd { margin: 0 } mark { background: #ffe3b3 }
"""

# Okabe and Ito's colours, which people with any colour vision can tell apart.
_WIDTH, _HEIGHT, _KEY_HEIGHT, _KEY_LENGTH = 420, 250, 18, 40
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_DASHES = ("none", "7 4", "2 3")  # for when the colours run out

Points = Sequence[tuple[float, float]]


class _Experiment(NamedTuple):
    name: str
    run: RunRecord
    history: list[dict[str, Any]]
    diagnostics: dict[str, Any] | None  # None while training is unfinished


def report(*exps: PathLike, out: PathLike = "report.html") -> Path:
    """Write one HTML page about one or several training runs.

    Parameters
    ----------
    *exps
        Directories that `train` or `train_phones` wrote. It reads their `run.json`, `metrics.jsonl`
        and, if it is there, `diagnostics.json`.
    out
        The file to write.

    Returns
    -------
    pathlib.Path
        The file `out`.

    Raises
    ------
    InputError
        If no directory is named, or a record is missing, damaged or from a newer release.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> training = km.train(*inputs, "work/bmmi", criterion="mmi", boost=0.1, num_iters=2)
    >>> page = km.report("work/bmmi", out="work/report.html")
    >>> "work/bmmi" in page.read_text(encoding="utf-8")
    True
    """
    if not exps:
        raise InputError("name at least one experiment")
    check_replaceable(out)
    shown = public_names(str(Path(exp)) for exp in exps)
    experiments = [_load(Path(exp), name) for exp, name in shown.items()]
    try:
        details = (_details(experiment, folded=len(exps) > 1) for experiment in experiments)
        body = "".join([_summary(experiments), _curves(experiments), *details])
    except (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError) as error:
        names = ", ".join(map(str, exps))
        raise InputError(f"{names}: the records of training are damaged ({error!r})") from error
    write_text(
        out,
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>kaldi-margin report</title><style>{_STYLE}</style>"
        f"<h1>kaldi-margin report</h1>{body}</html>\n",
    )
    return Path(out)


def describe_confusions(
    part: str, references: Transcripts, hypotheses: Transcripts
) -> dict[str, Any]:
    pairs = confusions(references, hypotheses).most_common(_CONFUSIONS)
    return {"confusions_on": part, "confusions": [[*pair, count] for pair, count in pairs]}


def _parse(text: str, origin: object) -> dict[str, Any]:
    try:
        record = json.loads(text)
        check_version(origin, record["version"], _NEWEST_VERSION)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{origin}: not a record of kaldi-margin, or a damaged one") from error
    return record


def _load(exp: Path, name: str) -> _Experiment:
    run, path = RunRecord.read(exp), exp / "diagnostics.json"
    diagnostics = _parse(read_text(path), path) if path.exists() else None
    lines = read_lines(exp / "metrics.jsonl")
    history = [_parse(line.text, f"{line.path}, line {line.number}") for line in lines]
    return _Experiment(name, run, history, diagnostics)


def _table(caption: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(c))}</{tag}>" for c in cells) + "</tr>"

    body = line("th", header) + "".join(line("td", row) for row in rows)
    return f'<div class="wide"><table><caption>{caption}</caption>{body}</table></div>'


def _list(kind: str, items: Iterable[str]) -> str:
    """The items are HTML."""
    body = "".join(f"<li>{item}</li>" for item in items) or "<li>none</li>"
    return f'<ul class="{kind}">{body}</ul>'


def _note(text: str) -> str:
    return f'<p class="note">{text}</p>'


def _summary(experiments: Sequence[_Experiment]) -> str:
    rows, note = [], ""
    for name, run, history, diagnostics in experiments:
        lines = {line["iteration"]: line for line in history if "dev" in line}
        chosen = diagnostics["iteration"] if diagnostics else "unfinished"
        errors = [_errors(lines[i]["dev"]) if i in lines else "not measured" for i in (0, chosen)]
        if lines.get(chosen, {}).get("searched", chosen) != chosen:
            errors[1] += "*"
            note = _note("* By rescoring dev's lattices. A full decode may differ a little.")
        final = "0 (the seed)" if chosen == 0 else chosen
        # A run of train-nnet has no choice of these.
        method = run.options.get("criterion", "cross-entropy"), run.options.get("optimizer", "muon")
        rows.append([name, *method, final, *errors])
    header = ["Experiment", "Criterion", "Optimizer", "Final iteration"]
    table = _table("Summary", [*header, "Dev errors, seed", "Dev errors, final"], rows)
    return f'<div class="summary">{table}</div>{note}'


def _percent(dev: dict[str, Any]) -> float:
    return 100 * dev["errors"] / dev["words"]


def _errors(dev: dict[str, Any]) -> str:
    return f"{dev['errors']}/{dev['words']} ({_percent(dev):.2f}%)"


def _series(
    experiments: Sequence[_Experiment], field: str, value: Callable[[Any], float] = float
) -> dict[str, Points]:
    are_siblings = len({Path(e.name).parent for e in experiments}) == 1
    return {
        Path(name).name if are_siblings else name: [
            (line["iteration"], value(line[field])) for line in history if field in line
        ]
        for name, _, history, _ in experiments
    }


def _curves(experiments: Sequence[_Experiment]) -> str:
    errors, support = _series(experiments, "dev", _percent), _series(experiments, "support_tokens")
    charts = [
        line_chart("Dev error rate (%)", "iteration", errors),
        line_chart("Support tokens (utterances in play)", "iteration", support, from_zero=True),
    ]
    return f'<div class="row">{"".join(charts)}</div>'


def _details(experiment: _Experiment, folded: bool) -> str:
    name, run, _, found = experiment
    # Not among the shared curves, since each criterion has a scale of its own.
    objective = line_chart("Objective per frame", "iteration", _series([experiment], "objective"))
    options = without_paths(run.options)
    settings = [html.escape(f"{flag(n)} {spell(v)}") for n, v in options.items()]
    settings += [f"{text} {run.derived[n]:g}" for n, text in _DERIVED.items() if n in run.derived]
    start, end = f"<h2>{html.escape(name)}</h2>", "<h3>Options</h3>" + _list("options", settings)
    if found is None:
        return f"{start}<p>Training has not finished.</p>{objective}{end}"
    if "movement" not in found:  # Cross-entropy has no seed, and no margins.
        return f"{start}{objective}{_confusions(found)}{end}"
    movement = ([kind, *(f"{q:.3f}" for q in row)] for kind, row in found["movement"].items())
    moved = _table("How far the parameters moved", ["", "median", "90%", "99%", "most"], movement)
    meaning = _note(
        "A margin is the transcript's score less that of the best wrong string among the "
        "competitors. Below zero, the wrong string wins. Each end bin takes in all beyond it."
        " Among phones, a rival may differ only in its boundaries. For a chain model, all wrong"
        " strings of phones count together."
    )
    return (
        f'{start}<div class="row">{objective}{_margins(found)}</div>{meaning}{moved}'
        f"{_confusions(found)}{end}<details{'' if folded else ' open'}>"
        "<summary>Worst margins after training: check these transcripts</summary>"
        f"{_list('worst', (_rivals(*row) for row in found['worst']))}</details>"
    )


def _confusions(found: dict[str, Any]) -> str:
    if "confusions" not in found:
        return ""
    pairs = (
        html.escape(f"{said or '(nothing)'} → {heard or '(nothing)'}: {count}")
        for said, heard, count in found["confusions"]
    )
    title = f"Confusions on {html.escape(without_paths(found['confusions_on']))} (said → heard)"
    return f"<h3>{title}</h3>{_list('pairs', pairs)}"


def _margins(found: dict[str, Any]) -> str:
    margins = {}
    for when in ("before", "after"):
        every = found[f"margins_{when}"]
        finite = [margin for margin in every if margin is not None]
        name = f"{when}: {sum(margin < 0 for margin in finite)} of {len(every)} negative"
        if unrivalled := len(every) - len(finite):
            name += f", {unrivalled} with no rival"
        margins[name] = finite
    return histogram("Training utterances by margin", "margin (scaled log score)", margins)


def _rivals(key: str, margin: float, right: list[str], wrong: list[str] | None) -> str:
    """An utterance's transcript above its best wrong string, marked where they differ."""
    head = f"{html.escape(without_paths(key))}, margin {margin:.2f}"
    if wrong is None:
        return f"{head}<dl><dt>Text</dt><dd>{html.escape(' '.join(right))}</dd></dl>"
    sides: tuple[list[str], list[str]] = [], []
    for kind, a, b, c, d in SequenceMatcher(None, right, wrong, autojunk=False).get_opcodes():
        for side, words in zip(sides, (right[a:b], wrong[c:d]), strict=True):
            if text := html.escape(" ".join(words)):
                side.append(text if kind == "equal" else f"<mark>{text}</mark>")
    own, rival = (" ".join(side) or "(nothing)" for side in sides)
    return f"{head}<dl><dt>Text</dt><dd>{own}</dd><dt>Rival</dt><dd>{rival}</dd></dl>"


def line_chart(
    title: str, x_label: str, series: Mapping[str, Points], *, from_zero: bool = False
) -> str:
    """A figure with one line for each name, or nothing if there are no points.

    Its SVG has one line of the page to itself, and is a whole picture if cut out.
    """
    import leather

    if not (
        lines := {n: [(float(x), float(y)) for x, y in own] for n, own in series.items() if own}
    ):
        return ""
    chart = leather.Chart()
    xs, ys = map(set, zip(*(point for line in lines.values() for point in line), strict=True))
    whole = sorted(map(int, xs))[:: math.ceil(len(xs) / 6)]  # There is no iteration 2.5.
    chart.add_x_axis(name=x_label, ticks=whole if all(map(float.is_integer, xs)) else None)
    # For a single value, leather would show 0 to 1 wherever that lies.
    if len(xs) == 1:
        chart.add_x_scale(min(xs) - 1, max(xs) + 1)
    if from_zero:
        chart.add_y_scale(0, max(1.0, *ys))
    elif len(ys) == 1:
        chart.add_y_scale(min(ys) - 1, max(ys) + 1)
    for index, (name, line) in enumerate(lines.items()):
        turn, colour = divmod(index, len(_COLOURS))
        name = name if len(name) <= _KEY_LENGTH else "…" + name[1 - _KEY_LENGTH :]
        if len(line) == 1:
            chart.add_dots(line, name=name, fill_color=_COLOURS[colour])
        else:
            pen = {
                "stroke_color": _COLOURS[colour],
                "stroke_dasharray": _DASHES[turn % len(_DASHES)],
            }
            chart.add_line(line, name=name, **pen)
    title, height = html.escape(title), _HEIGHT + len(lines) * _KEY_HEIGHT
    picture = ElementTree.tostring(chart.to_svg_group(_WIDTH, height), "unicode")
    return (
        f"<figure><figcaption>{title}</figcaption>\n"
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" aria-label="{title}" '
        f'width="{_WIDTH}" height="{height}" viewBox="0 0 {_WIDTH} {height}">'
        f"{picture}</svg>\n</figure>"
    )


def histogram(title: str, x_label: str, samples: Mapping[str, Sequence[float]]) -> str:
    """Outlines over shared bins, none of which straddles zero.

    The outermost bins take in the extreme 1% on each side.
    """
    pooled = [value for values in samples.values() for value in values]
    if not pooled:
        return ""
    low, high = np.quantile(pooled, [0.01, 0.99])
    low, high = min(low, -1), max(high, 1)
    width = (high - low) / 30
    edges = width * np.arange(math.floor(low / width), math.ceil(high / width) + 1)
    outlines = {}
    for name, values in samples.items():
        counts = np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0]
        heights = [0, *np.repeat(counts, 2), 0]
        outlines[name] = list(zip(np.repeat(edges, 2), heights, strict=True))
    return line_chart(title, x_label, outlines)
