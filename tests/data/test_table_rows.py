"""A table's rows stay apart, and each is heard where its times say."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldi_margin as km


@pytest.fixture(autouse=True)
def _clocks(tmp_path, monkeypatch):
    """Recordings of four seconds, in which each sample is a tenth of its own time."""
    monkeypatch.chdir(tmp_path)
    for name in "abc":
        soundfile.write(f"{name}.wav", np.arange(32000) / 80000, 8000, "FLOAT")


def opened(text):
    Path("table.csv").write_text(text)
    return km.open_data("table.csv")


def stretches(header, *rows):
    data = opened(f"path;text;{header}\n" + "".join(f"a.wav;x;{row}\n" for row in rows))
    heard = (data.audio(key)[0] for key in data.speakers)
    return [(round(10 * float(x[0]), 3), round(10 * float(x[-1]), 3)) for x in heard]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("start;stop", "1.5;2.25"),
        ("Begin;End", "1,5;2,25"),
        ("start_time;end_time", "0:00:01.5;00:02.250"),
        ("startTime;endTime", "00:00:01,500;0 days 00:00:02.25"),
        ("onset;offset", "1.5;2.25"),
        ("offset;duration", "1.5;0.75"),
        ("from;to", "1.5 s;2250ms"),
        ("start;length", "1.5;.75"),
        ("end;dur", "2.25;7.5e-1"),
        ("tmin;tmax", "1.5;2.25"),
        ("Start (ms);End [msec]", "1500;2250"),
        ("segment_start_sample;end in samples", "12000;18000"),
        ("start;end;duration", "1.5;2.25;0.75"),
        ("start;end;duration;start_frame", "1.5;2.25;4.0;150"),
        ("Begin Time - hh:mm:ss.ms;Begin Time - msec;End Time - ss.msec", "0:00:01.500;1500;2.25"),
    ],
)
def test_times_by_any_name_and_in_any_unit(header, row):
    assert stretches(header, row) == [(1.5, 2.25)]


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("start;end", ["1;"], [(1, 4)]),
        ("start;end", ["NaN;1", "2;-1"], [(0, 1), (2, 4)]),
        ("start;end", ["NA;"], [(0, 4)]),
        ("start", ["2.5", "1"], [(1, 2.5), (2.5, 4)]),
        ("end", ["1", "3"], [(0, 1), (1, 3)]),
        ("duration", ["1.5"], [(0, 1.5)]),
        ("duration", ["3.96"], [(0, 4)]),
        ("length;to;start_date;timestamp", ["2;Ann;2020-01-02;1700000000"], [(0, 4)]),
    ],
)
def test_an_open_side_reaches_to_the_next_row_or_the_end_of_the_file(header, rows, expected):
    assert stretches(header, *rows) == expected


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("start;end", ["1;soon"], "line 2: end 'soon' is not a time"),
        ("start;end", ["1;inf"], "line 2: end 'inf' is not a time"),
        ("start;end", ["-2;1"], "line 2: start '-2' is not a time"),
        ("start;end", ["0:00:01:12;3"], "line 2: start '0:00:01:12' is not a time"),
        ("start;end", ["2;1"], "line 2: end '1' is before start '2'"),
        ("start;end", ["1;", "2;3"], "line 2: it has no end, and so would take in line 3"),
        ("start;end;duration", ["2;3.5;0.5"], "line 2: .* and duration '0.5' disagree"),
        ("start_ms;end_ms", ["500;1,500"], "line 2: end_ms '1,500' may have thousands"),
        ("start;end", ["900;950", "990;1.020"], "line 3: end '1.020' may have thousands"),
        ("start_frame;end_frame", ["10;20"], "line 1: the column 'start_frame' seems to hold"),
        ("time", ["0:01-0:02"], "line 1: the column 'time' seems to hold"),
        ("start;offset", ["1;2"], "line 1: .* 'offset' may be an end or a shift"),
    ],
)
def test_unclear_times_are_refused_with_the_line_and_the_cause(header, rows, cause):
    with pytest.raises(km.InputError, match=f"table.csv, {cause}"):
        stretches(header, *rows)


@pytest.mark.parametrize("ending", [".wav", ""])
@pytest.mark.parametrize("rests", [("\t1", "\t2", "\t3"), ("\t1", "\t2", ""), ("", "", "")])
def test_stray_quotation_marks_between_tabs_are_text(ending, rests):
    texts = {"a": '"one', "b": '"two," she said', "c": 'three"'}
    rows = (f"{k}{ending}\t{text}{x}\n" for (k, text), x in zip(texts.items(), rests, strict=True))
    assert opened("path\ttext\tage\n" + "".join(rows)).typed == texts
    rows = f'a{ending}\t"one{rests[0]}\nc{ending}\tthree"{rests[2]}\n'
    assert opened(f"path\ttext\tage\n{rows}").typed == {"a": '"one', "c": 'three"'}


def test_between_commas_they_take_in_no_row():
    with pytest.raises(km.InputError, match="line 2: a quotation mark is not closed"):
        opened('path,text\na.wav,"one\nb.wav,two\nc.wav,three"\n')
    assert opened('text,path\n"one,\ntwo",a.wav\n').typed == {"a": "one,\ntwo"}


def test_a_cell_may_be_of_any_length():
    assert len(opened("path,text\na.wav," + "one two " * 20000).transcripts["a"]) == 40000


def test_files_of_one_name_get_numbers_that_no_other_has():
    data = opened("path,text\nx/a.wav,1\ny/a.wav,2\nz/a.wav,3\na-2.wav,4\n")
    assert data.typed == {"a-1": "1", "a-3": "2", "a-4": "3", "a-2": "4"}
