"""However a table is saved, it gives the same numbers or a message that names the cause."""

import csv
import datetime as dt
import gzip
import io
import os
import time
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from epijax.datasets import load, places
from epijax.datasets.read.inputs import read_input
from epijax.datasets.read.tables import grids
from epijax.datasets.text import decode
from epijax.runtime.errors import InputError

CLEAN = "date,infected,deceased\n2021-03-01,900,1\n2021-03-02,1250,3\n2021-03-03,1400,8\n"
seeded = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def assert_clean(data):
    assert data.start == dt.date(2021, 3, 1)
    assert {name: values.tolist() for name, values in data.series.items()} == {
        "infected": [900, 1250, 1400],
        "deceased": [1, 3, 8],
    }


@seeded
@given(
    start=st.dates(dt.date(1990, 1, 1), dt.date(2050, 1, 1)),
    counts=st.lists(st.integers(0, 10**7), min_size=4, max_size=40),
    spelling=st.sampled_from(
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%Y%m%d",
            "%d%b%Y",
            "%B %d, %Y",
            "%Y/%m/%d 18:00",
        ]
    ),
    thousands=st.sampled_from(["", ",", ".", "\xa0", "'"]),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    above=st.sampled_from([[], [["Città report"], []], [["Date", "2024-01-31"], ["Country", "X"]]]),
    below=st.sampled_from([[], [["", "", ""]], [["Total", "7", ""]], [["Source: us"]]]),
    random=st.randoms(use_true_random=False),
)
def test_any_way_of_saving_gives_the_same_series(
    write,
    start,
    counts,
    spelling,
    thousands,
    separator,
    encoding,
    line_end,
    case,
    above,
    below,
    random,
):
    rows = [
        [f"{start + dt.timedelta(day):{spelling}}", f"{n:,}".replace(",", thousands), 'é, "a"\nb']
        for day, n in enumerate(counts)
    ]
    random.shuffle(rows)
    rows.insert(2, [])
    text = io.StringIO()
    header = [case(name) for name in ("date", "infected", "note")]
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(
        [*above, header, *rows, *below]
    )
    try:
        data = load(write(text.getvalue().replace("\n", line_end).encode(encoding)))
    except InputError as error:
        # Only 12.000 or 12,000 can be two whole numbers.
        assert "ambiguous" in str(error)
        assert all(n < 1000 or n % 1000 == 0 for n in counts)
    else:
        assert (data.start, data.series["infected"].tolist()) == (start, counts)


@seeded
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, len(CLEAN)),
            st.integers(0, 9),
            st.text('",;\n\r\t .-/09eé\0{}', max_size=4),
        ),
        min_size=1,
        max_size=4,
    )
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(write, edits):
    text = CLEAN
    for position, removed, inserted in edits:
        text = text[:position] + inserted + text[position + removed :]
    try:
        data = load(write(text))
    except InputError as error:
        assert "table.csv" in str(error) or "--" in str(error)
    else:
        assert not any(np.isinf(values).any() for values in data.series.values())


@pytest.mark.parametrize(
    "content",
    [
        "sep=;\n" + CLEAN.replace(",", ";"),
        "```csv\n" + CLEAN + "```\n",
        CLEAN.replace("deceased\n", "deceased\nday,people,people\n"),
        ",Cases,Deaths\n" + CLEAN,
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("date,", ","),
        CLEAN.replace("2021-03-03", "date,infected,deceased\n2021-03-03"),
        CLEAN.replace("1250", "1.25e3").replace("900", "900.0"),
        "Data;Infected;Deaths\n1 marzo 2021;900,0;1\n2 marzo 2021;1.250,0;3\n3 marzo 2021;1400;8",
        "date,infected,deceased\n44256,900,1\n44257,1250,3\n44258,1400,8",
        "date,infected,deceased\n21-03-01,900,1\n21-03-02,1250,3\n21-03-03,1400,8",
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=range(12),
)
def test_other_forms(write, content):
    assert_clean(load(write(content)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("date,infected\n", "no rows of data"),
        ("\n<!DOCTYPE html>\n<html><body>a,b</body></html>", "an HTML page"),
        ('{"date": 1}', "JSON"),
        ("404: Not Found", "error message"),
        ("version https://git-lfs.github.com/spec/v1\n", "LFS pointer"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), r"\.xls"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
        (bytes(range(256)), "not a text file"),
        (CLEAN.partition("\n")[2], "no header"),
        ("infected,deceased\n1,2\n3,4\n", "lacks a column of dates"),
        ("date,remark\n2021-03-01,a\n2021-03-02,b\n", "lacks a column of counts"),
        ("date,infected\n01/02/2020,1\n05/03/2020,2\n", "line 2.*ambiguous.*YYYY-MM-DD"),
        ("date;infected\n2021-03-01;1.000\n2021-03-02;2.000\n", "'1.000' is ambiguous"),
        ("date,infected,x\n2021-03-01,5,0.5\n2021-03-02,1.234,1\n", "'1.234' is ambiguous"),
        ("date,infected\n2020-11-03,1\n2020-12-03,2\n13/03/2020,3\n", "swapped day and month"),
        (CLEAN.replace("03-03", "13-03"), "line 4.*not a possible date"),
        (CLEAN.replace("2021-03-02", "soon"), "line 3.*'soon' is not a date"),
        (CLEAN.replace("2021-03-03", "2012-03-03"), "jumps from 2012-03-03"),
        (CLEAN.replace("1250", "about 1250"), "line 3, column 'infected'.*not a finite number"),
        (CLEAN.replace("1250", "1e999"), "not a finite number"),
        (CLEAN.replace("1250", "1,250"), "line 3 has 4 cells"),
        (CLEAN[:-5], "cut short"),
        (CLEAN.replace("1250", '"1250'), "line 3: a quotation mark"),
        (CLEAN.replace("deceased", "Infected"), "2 different columns"),
    ],
    ids=range(25),
)
def test_refusals_name_the_cause(write, content, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        load(write(content))


def test_three_decimals_are_decimals_when_the_file_shows_it(write):
    path = write("date,infected,deceased\n2021-03-01,1.234,0.125\n2021-03-02,2.345,0.250\n")
    assert load(path).series["infected"].tolist() == [1.234, 2.345]


def test_a_workbook_with_notes_before_its_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    sheet = book.create_sheet("Counts")
    for row in (
        ["Weekly report"],
        [None, "Date", "Infected", "Deceased"],
        [None, dt.datetime(2021, 3, 1, 18), 900, 1],
        [None, dt.date(2021, 3, 2), "1250", 3],
        [None, "2021-03-03", 1400, 8],
    ):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert_clean(load(tmp_path / "book.xlsx"))


def test_dataframes_with_dates_in_a_column_or_the_index():
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"])
    indexed = frame.set_index("date")
    for form in (frame, frame[::-1], indexed, indexed.rename_axis(None), indexed.to_period("D")):
        assert_clean(load(form))
    gappy = frame.astype({"infected": "Int64"}).assign(infected=[1, pd.NA, 3])
    np.testing.assert_array_equal(load(gappy).series["infected"], [1, np.nan, 3])


def test_limits_of_size(write, monkeypatch):
    monkeypatch.setattr(grids, "MAX_BYTES", 1000)
    monkeypatch.setattr(grids, "MAX_WORKBOOK_BYTES", 1000)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sheet.xml", CLEAN * 50)
    for content in (CLEAN * 50, gzip.compress(CLEAN.encode() * 50), archive.getvalue()):
        with pytest.raises(InputError, match="too large"):
            load(write(content))


def test_what_is_no_file(tmp_path):
    for source, cause in ((tmp_path / "a.csv", "no file"), (tmp_path, "folder"), (3, "a path")):
        with pytest.raises(InputError, match=cause):
            load(source)


def test_an_edit_is_seen_at_once(write):
    assert_clean(load(write(CLEAN)))
    assert load(write(CLEAN.replace("900", "901"))).series["infected"][0] == 901


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Vallée d\u2019Aoste", "cp1252"),
        ("Московская область, число заболевших", "cp1251"),
        ("東京都の感染者数と死亡者数について", "cp932"),
        ("name = 'Südtirol'", "utf-16-le"),
    ],
)
def test_decoding(text, encoding):
    assert decode(text.encode(encoding)) == text


def test_a_guessed_code_page_is_noted(write):
    text = "date,region,infected\n2021-03-01,Московская,1\n2021-03-02,Московская,2\n"
    assert "save it as UTF-8" in load(write(text.encode("cp1251"))).notes[0]
    assert load(write(text)).notes == ()


def test_one_stray_byte_leaves_the_rest_of_utf8_alone():
    assert decode("Forlì, ".encode() + "Cantù".encode("cp1252")) == "Forlì, Cantù"


def test_a_single_series_holds_each_value_until_the_next(write):
    series = read_input(
        "cfr", {"file": write("date;cfr\n2021-03-04;2,5%\n2021-03-01;4%\n")}
    ).filled()
    assert (series.start, series.values.tolist()) == (dt.date(2021, 3, 1), [0.04] * 3 + [0.025])
    with pytest.raises(InputError, match="a single column of numbers"):
        read_input("cfr", {"file": write(CLEAN)})


@pytest.mark.parametrize("columns", [{}, {"virus": "Conc"}])
def test_a_measurement_is_not_taken_to_be_whole(write, columns):
    path = write("date,Conc\n2021-03-01,2.417\n2021-03-02,3\n2021-03-03,<1.250\n")
    (reports,) = (data := load(path, columns=columns)).reported.values()
    assert reports.upper.tolist() == [2.417, 3, 1.25]
    assert not any("--decimal" in note for note in data.notes)


@pytest.mark.parametrize(
    ("heading", "cells", "limits"),
    [
        ("virus", ["<3", "5.18"], [0, 3]),
        ("virus", ["< 100", "2500"], [0, 100]),
        ("virus", [">100", "25"], [100, np.inf]),
        ("virus", ["<0,005", "1,5"], [0, 0.005]),
        ("virus", ["<1e3", "2.5e4"], [0, 1000]),
        ("log_virus", ["<-1", "-0.5"], [-np.inf, -1]),
        ("new_cases", ["<3", "5.5"], [0, 3]),
        ("In hospital", ["<5", "12"], [0, 4]),
    ],
    ids=range(8),
)
def test_only_a_count_is_one_below_its_limit(write, heading, cells, limits):
    path = write("date;{}\n2021-03-01;{}\n2021-03-02;{}\n".format(heading, *cells))
    (reports,) = load(path).reported.values()
    assert [reports.lower[0], reports.upper[0]] == limits


def test_the_header_is_the_row_with_the_headings_that_are_named(write):
    path = write("Details,Values\nDag,Syke\n2021-03-01,4\n2021-03-02,5\n")
    assert load(path, columns={"new_cases": "Syke"}).series["cases"].tolist() == [4, 9]


def test_a_decimal_mark_that_is_named_must_suit_every_number(write):
    with pytest.raises(InputError, match=r"line 3.*'12.5' is not a number with a decimal comma"):
        load(write(CLEAN.replace("1250", "12.5")), decimal=",")
    with pytest.raises(InputError, match="point, comma"):
        load(write(CLEAN), decimal="dot")


def test_a_sheet_is_chosen_by_name_number_or_headings(write, tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Region", "Syke"])
    book.active.append(["Aby", 100])
    for title, heading, n in (("Per dag", "Syke", 1), ("2", "Innlagte", 2), ("Siste", "Syke", 3)):
        sheet = book.create_sheet(title)
        for row in (
            ["Dag", "Fylke", heading],
            ["2021-03-14", f"F{n}", n],
            ["2021-03-15", f"F{n}", n],
        ):
            sheet.append(row)
    book.save(path)
    for options, expected in (
        ({}, 1),
        ({"columns": {"new_cases": "innlagte"}}, 2),
        ({"sheet": "siste"}, 3),
        ({"sheet": 4}, 3),
        ({"sheet": 2}, 2),
    ):
        (reports,) = load(path, **options).reported.values()
        assert reports.values.tolist() == [expected] * 2
    assert places(path, columns={"region": "Fylke"}, sheet=4) == ["F3"]
    for source, sheet, message in (
        (path, 5, "Per dag, 2, Siste"),
        (path, 1, "dates in the sheet 'Sheet'.*--sheet"),
        (write(CLEAN), 1, "no workbook"),
    ):
        with pytest.raises(InputError, match=message):
            load(source, sheet=sheet)


def test_an_edit_is_seen_though_it_keeps_the_size_and_the_date(write):
    path = write("date,deaths\n2020-03-01,1\n2020-03-02,2\n")
    was = path.stat()
    time.sleep(0.15)  # until the file is no longer hashed at each reading
    assert load(path, indices=()).series["deceased"].tolist() == [1, 2]
    write("date,deaths\n2020-03-01,1\n2020-03-02,3\n")
    os.utime(path, ns=(was.st_atime_ns, was.st_mtime_ns))
    time.sleep(0.15)
    assert load(path, indices=()).series["deceased"].tolist() == [1, 3]
