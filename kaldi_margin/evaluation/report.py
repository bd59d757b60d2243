"""One self-contained HTML page about one or several experiments."""

import html
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import write_text
from kaldi_margin.base.text import read_lines, read_text
from kaldi_margin.base.types import PathLike
from kaldi_margin.evaluation.charts import histogram, line_chart
from kaldi_margin.plugin.options import flag

DIAGNOSTICS_VERSION = 1
_NEWEST_VERSION = 1  # of any file read here

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 1180px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { border-top: 1px solid #ccc; padding-top: .8em; margin-top: 1.5em }
.row { display: flex; flex-wrap: wrap; gap: 0 2.5em; align-items: flex-start }
figure { margin: .8em 0; width: 360px; max-width: 100% }
figcaption, caption { font-weight: 600; text-align: left; padding-bottom: .3em }
svg text { font-size: 13px; fill: #555 } .grid { stroke: #e4e4e4 }
polyline { fill: none; stroke-width: 1.8 }
.legend { margin: 0; font-size: 13px } .legend span { margin-right: 1em; display: inline-block }
.legend i { display: inline-block; width: 1em; height: .3em; margin: 0 .4em .2em 0 }
table { border-collapse: collapse; margin: .8em 0; overflow-wrap: normal }
th, td { text-align: left; padding: .2em .9em .2em 0; border-bottom: 1px solid #e4e4e4 }
td { font-variant-numeric: tabular-nums; vertical-align: top } .note { color: #555 }
"""


class _Experiment(NamedTuple):
    name: str
    options: dict[str, Any]
    history: list[dict[str, Any]]
    diagnostics: dict[str, Any] | None  # None while training is unfinished


def report(*exps: PathLike, out: PathLike = "report.html") -> Path:
    """Write one HTML page about one or several training runs.

    Parameters
    ----------
    *exps : path
        Directories that `train` or `train_phones` wrote. It reads their `run.json`, `metrics.jsonl`
        and, if it is there, `diagnostics.json`.
    out : path, default="report.html"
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
    experiments = [_load(Path(exp)) for exp in exps]
    try:
        body = "".join([_summary(experiments), _curves(experiments), *map(_details, experiments)])
    except (KeyError, TypeError, ValueError, IndexError) as error:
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


def _parse(text: str, origin: object) -> dict[str, Any]:
    try:
        record = json.loads(text)
        newer = record["version"] > _NEWEST_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{origin}: not a record of kaldi-margin, or a damaged one") from error
    if newer:
        raise InputError(f"{origin}: written by a newer kaldi-margin; upgrade this one")
    return record


def _load(exp: Path) -> _Experiment:
    run, diagnostics = (
        _parse(read_text(exp / name), exp / name) if required or (exp / name).exists() else None
        for name, required in (("run.json", True), ("diagnostics.json", False))
    )
    lines = read_lines(exp / "metrics.jsonl")
    history = [_parse(line.text, f"{line.path}, line {line.number}") for line in lines]
    return _Experiment(str(exp), (run or {}).get("options", {}), history, diagnostics)


def _table(caption: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(c))}</{tag}>" for c in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows) or line("td", ["none"])
    return f"<table><caption>{html.escape(caption)}</caption>{line('th', header)}{body}</table>"


def _summary(experiments: Sequence[_Experiment]) -> str:
    rows = []
    for name, options, history, diagnostics in experiments:
        dev = {line["iteration"]: line["dev"] for line in history if "dev" in line}
        chosen = diagnostics["iteration"] if diagnostics else "unfinished"
        errors = [
            f"{dev[i]['errors']} of {dev[i]['words']}" if i in dev else "not measured"
            for i in (0, chosen)
        ]
        final = "0 (the seed)" if chosen == 0 else chosen
        rows.append([name, options["criterion"], options["optimizer"], final, *errors])
    header = ["Experiment", "Criterion", "Optimizer", "Final iteration"]
    return _table("Summary", [*header, "Dev errors, seed", "Dev errors, final"], rows)


def _curves(experiments: Sequence[_Experiment]) -> str:
    def chart(title: str, field: str, value: Callable[[Any], float] = float) -> str:
        series = {
            e.name: [(line["iteration"], value(line[field])) for line in e.history if field in line]
            for e in experiments
        }
        return line_chart(title, "iteration", series)

    charts = [
        chart("Objective per frame", "objective"),
        chart("Dev error rate (%)", "dev", lambda dev: 100 * dev["errors"] / dev["words"]),
        chart("Support tokens (utterances in play)", "support_tokens"),
    ]
    return f'<div class="row">{"".join(charts)}</div>'


def _details(experiment: _Experiment) -> str:
    name, options, _, found = experiment
    settings = html.escape(" ".join(f"{flag(option)} {value}" for option, value in options.items()))
    start = f'<h2>{html.escape(name)}</h2><p class="note">{settings}</p>'
    if found is None:
        return start + "<p>Training has not finished.</p>"
    margins = {}
    for when in ("before", "after"):
        finite = [margin for margin in found[f"margins_{when}"] if margin is not None]
        unrivalled = len(found[f"margins_{when}"]) - len(finite)
        negative = sum(margin < 0 for margin in finite)
        margins[f"{when}: {negative} negative, {unrivalled} with no competitor"] = finite
    movement = ([kind, *(f"{q:.3f}" for q in row)] for kind, row in found["movement"].items())
    confusions = ([a or "(nothing)", b or "(nothing)", n] for a, b, n in found["confusions"])
    worst = ([key, f"{m:.2f}", " ".join(a), " ".join(b)] for key, m, a, b in found["worst"])
    parts = [
        histogram("Training utterances by margin", "margin (scaled log score)", margins),
        _table("How far the parameters moved", ["", "median", "90%", "99%", "most"], movement),
        _table(f"Confusions on {found['confusions_on']}", ["Said", "Heard", "Count"], confusions),
    ]
    header = ["Utterance", "Margin", "Transcript", "Best wrong string"]
    caption = "Worst margins after training: check these transcripts"
    return f'{start}<div class="row">{"".join(parts)}</div>{_table(caption, header, worst)}'
