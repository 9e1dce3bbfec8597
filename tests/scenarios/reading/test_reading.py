"""Each way of saving a table gives the clean file's numbers, or a message that names the cause."""

import datetime
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

import srm_lightning as srm
from srm_lightning.scenarios import table as limits

NAMES = ("Société A", "B", "NO")
VALUES = np.array([[1234.5, -0.25, 3], [-2000, 1.5, -1234567.75], [12.25, -7, 0.5], [-1.5, 4.75, 8], [0, 2, -6.5]])
DATES = pd.to_datetime(["2024-01-11", "2024-01-12", "2024-01-15", "2024-02-01", "2024-02-02"])
FRAME = pd.DataFrame(VALUES, DATES.rename("Date"), NAMES)


def text(number="{:.2f}".format, separator=",", date="%Y-%m-%d", values=VALUES):
    def cell(value):
        return f'"{value}"' if separator in value else value

    rows = [[day.strftime(date), *map(number, row)] for day, row in zip(DATES, values, strict=True)]
    return "".join(separator.join(map(cell, row)) + "\n" for row in [["Date", *NAMES], *rows])


def read(content, **options):
    if isinstance(content, str | bytes):
        Path("t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        content = "t.csv"
    return srm.ScenarioDataModule(content, **options).evaluation


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


CLEAN = text()
LINES = CLEAN.splitlines()
FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": text(separator="\t"),
    "semicolons": text(separator=";"),
    "declared separator": "sep=;\n" + text(separator=";"),
    "decimal commas": text(european, ";"),
    "quoted decimal commas": text(european),
    "thousands": text("{:,.2f}".format),
    "thin spaces": text(lambda v: european(v).replace(".", "\u202f") + "\xa0€", ";"),
    "apostrophes": text(lambda v: f"CHF {v:,.2f}".replace(",", "'")),
    "dollars": text(lambda v: f"{'-' if v < 0 else ''}${abs(v):,.2f}"),
    "brackets": text(lambda v: f"(${-v:,.2f})" if v < 0 else f"{v:,.2f} "),
    "unicode minus": text(lambda v: f"{v:.2f}".replace("-", "\u2212")),
    "trailing minus": text(lambda v: f"{abs(v):.2f}{'-' if v < 0 else ''}"),
    "per cent": text(lambda v: f"{100 * v:.0f} %"),
    "exponents": text("{:+.10E}".format),
    "title": "Daily P&L; in millions\nAs of,2024\n\n" + CLEAN,
    "padded title": "Report,,,\n,,,\n" + CLEAN,
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "empty cells": "".join(f",{line}{',' * 5000}\n" for line in LINES),
    "footnote": CLEAN + "\nSource: made up\n",
    "total row": CLEAN + "Total,1,2,3\n",
    "padded names": CLEAN.replace(",B,", ", \xa0B\t ,"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "row numbers": "".join(f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(LINES)),
    "named row numbers": "".join(f"{line},{n or 'Scenario'}\n" for n, line in enumerate(LINES)),
    "oddly named row numbers": "".join(f"{n or 'Lfd'},{line}\n" for n, line in enumerate(LINES)),
    "labels": "".join(f"{f'case {n}' if n else 'Name'},{line}\n" for n, line in enumerate(LINES)),
    "dates as numbers": text(date="%Y%m%d").replace("Date", "COB"),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms(form):
    found = read(FORMS[form])
    assert found.names == NAMES
    assert np.array_equal(found.pnl, VALUES)
    assert found.labels[2] == "2024-01-15"


@pytest.mark.parametrize("lines", [LINES[1:], [line.partition(",")[2] for line in LINES[1:]]])
def test_no_header(lines):
    found = read("\n".join(lines))
    assert found.names == ("X1", "X2", "X3") and np.array_equal(found.pnl, VALUES)
    assert "no header" in " ".join(found.notes)


def test_numbers_as_names():
    body = "\n".join(line.partition(",")[2] for line in LINES[1:])
    assert read(CLEAN.replace("Société A,B,NO", "101,102,7")).names == ("101", "102", "7")
    assert read("101,102,7\n" + body, header=True).names == ("101", "102", "7")
    assert len(read("101,102,7\n" + body, header=False)) == 6
    with pytest.raises(srm.InputError, match=r"scenarios\.header"):
        read("101,102,7\n" + body)


def test_other_formats_and_objects():
    FRAME.to_parquet("t.parquet")
    FRAME.to_excel("t.xlsx", startrow=3, startcol=2)
    np.save("t.npy", VALUES)
    np.savetxt("t.txt", VALUES)
    before = FRAME.copy()
    for source in (Path("t.parquet"), Path("t.xlsx"), FRAME, FRAME.reset_index(), FRAME.astype(str)):
        found = read(source, values="losses")
        assert (found.names, found.labels[0]) == (NAMES, "2024-01-11") and np.array_equal(found.pnl, -VALUES)
    for source in (
        Path("t.npy"),
        Path("t.txt"),
        VALUES,
        VALUES.tolist(),
        torch.tensor(VALUES).float().requires_grad_(),
    ):
        assert np.array_equal(read(source).pnl, VALUES)
    assert FRAME.equals(before)


def test_workbook_sheets_and_far_cells():
    book = openpyxl.Workbook()
    book.active["A1"] = "Read me first"
    sheet = book.create_sheet("P&L")
    for row in [
        ["Title"],
        [],
        ["Date", *NAMES],
        *([d.date(), *v] for d, v in zip(DATES, VALUES.tolist(), strict=True)),
    ]:
        sheet.append(row)
    sheet["B4"], sheet["XFD1048576"] = "1,234.50", " "
    book.save("t.xlsx")
    assert np.array_equal(read(Path("t.xlsx")).pnl, VALUES)
    del sheet["XFD1048576"]
    book.copy_worksheet(sheet).title = "2024"
    book.save("t.xlsx")
    assert np.array_equal(read(Path("t.xlsx"), sheet=2024).pnl, VALUES)
    for options, message in (({}, r"Choose one with scenarios\.sheet"), ({"sheet": "PL"}, "Did you mean 'P&L'")):
        with pytest.raises(srm.InputError, match=message):
            read(Path("t.xlsx"), **options)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('A,B\n"1,234",2\n3,4\n', {}, "row 2, column 'A': '1,234' could have .* scenarios.decimal"),
        ("A;B\n1.234;2\n3;4\n", {}, "'1.234' could have .* scenarios.decimal"),
        ("A;B\n1,5;2\n3;4.25\n", {}, "row 3, column 'B': '4.25' has a different decimal mark"),
        (CLEAN.replace("NO", "B"), {}, "more than one column called 'B'"),
        (CLEAN.replace(",0.50", ""), {}, "row 4 has 3 cells where the table has 4"),
        (CLEAN.replace("0.50", "0,50"), {}, "row 4 has 5 cells"),
        (CLEAN.replace("4.75", "tbc"), {}, "row 5, column 'B': 'tbc' is not a number.*scenarios.exclude"),
        (CLEAN.replace("1234.50", "tbc"), {}, "row 2, column 'Société A': 'tbc' is not a number"),
        ("A,B\n1.5bn,2.5\n2.5bn,3.5\n", {}, "row 2, column 'A': '1.5bn' is not a number"),
        (CLEAN.replace("4.75", "n/a"), {}, "row 5, column 'B': the value is missing.*scenarios.missing"),
        (CLEAN.replace("4.75", "NaN"), {}, "row 5, column 'B': the value is missing"),
        (CLEAN.replace("4.75", "-inf"), {}, "row 5, column 'B': '-inf' is not a finite number"),
        (CLEAN, {"weight_column": "B"}, "row 2, column 'B': the weight -0.25 is negative"),
        (CLEAN, {"exclude": ["Societe A"]}, "no column 'Societe A'. Did you mean 'Société A'"),
        (CLEAN.replace(",B,", ",,"), {}, "column 3 holds numbers but has no name"),
        (CLEAN, {"values": "prices"}, "row 3, column 'Société A': the price -2000.00 is negative"),
        ("A,B\n1.5,2.5\n0,3.5\n2.5,4.5\n", {"values": "prices"}, "row 3, column 'A': the price is 0, but later"),
        (
            "Date,A\n01/02/2024,1.5\n02/01/2024,2.5\n",
            {"values": "prices"},
            "day or the month first.*scenarios.day_first",
        ),
        ("Date,A\n2024-01-01,1.5\n2024-01-01,2.5\n", {"values": "prices"}, "row 3, column 'Date'.*twice"),
        ("Date,A\n2024-01-01,1.5\n2024-02-31,2.5\n", {"values": "prices"}, "row 3.*can't be read as a date"),
        ("", {}, "is empty"),
        ("A,B\n", {}, "no rows of numbers"),
        (b"PAR1 cut short", {}, "as Parquet"),
        (b"PK\x03\x04 cut short", {}, "as a workbook"),
        (b"\x89PNG\r\n\x00\x00\x01\x02\x03\x04\x05\x06\x07", {}, "is not text"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(srm.InputError, match=message) as error:
        read(content, **options)
    assert "t.csv" in str(error.value)


def test_settings_resolve_what_is_ambiguous():
    assert [read('A,B\n"1,234",2\n3,4\n', decimal=mark).pnl[0, 0] for mark in ".,"] == [1234, 1.234]
    prices = "Date,A\n01/02/2024,1.0\n02/01/2024,2.0\n"
    assert [read(prices, values="prices", day_first=first).pnl.item() for first in (True, False)] == [-0.5, 1]
    assert read("Банк,B\n1.5,2.5\n".encode("cp1251"), encoding="cp1251").names[0] == "Банк"


PRICES = np.array([[100, 50, 8], [110, 40, 8], [99, 50, 4], [99, 25, 6], [198, 30, 3]], dtype=float)
RETURNS = PRICES[1:] / PRICES[:-1] - 1


@pytest.mark.parametrize(
    "date",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%Y%m%d",
        "%d-%b-%y",
        "%B %d, %Y",
        "%Y-%m-%dT%H:%M:%SZ",
        "%a %d %b %Y",
    ],
)
@pytest.mark.parametrize("order", [[1, 2, 3, 4, 5], [5, 4, 3, 2, 1], [3, 1, 5, 2, 4]])
def test_prices_in_any_order_and_spelling(date, order):
    lines = text(date=date, values=PRICES).splitlines()
    found = read("\n".join(lines[n] for n in [0, *order]), values="prices", exposures={"B": 2, "NO": 3, NAMES[0]: 1})
    assert found.pnl == pytest.approx(RETURNS * [1, 2, 3])
    assert found.labels.tolist() == [str(day.date()) for day in DATES[1:]]


def test_prices_dated_by_an_index_or_a_day_count():
    frame = pd.DataFrame(PRICES, DATES, NAMES)[::-1]
    counted = frame.assign(Date=(frame.index - datetime.datetime(1899, 12, 30)).days).reset_index(drop=True)
    for source in (frame, counted, frame.to_period("D"), frame.tz_localize("Asia/Tokyo")):
        assert read(source, values="prices").pnl == pytest.approx(RETURNS)
    assert read(frame.tz_localize("Asia/Tokyo"), values="prices").labels[0] == "2024-01-12"


def test_returns_in_per_cent():
    assert read("A,B\n1.5%,(2%)\n", values="returns", exposures=[200, 100]).pnl.tolist() == [[3, -2]]


def test_late_listing_gaps_and_default():
    content = "Late,Gap,Gone\n,10.0,8.0\n4.0,20.0,4.0\n5.0,n/a,0\n10.0,30.0,0\n5.0,15.0,0\n"
    zero, dropped = (read(content, values="prices", missing=missing) for missing in ("zero", "drop"))
    assert zero.pnl.tolist() == [[0, 1, -0.5], [0.25, 0, -1], [1, 0.5, 0], [-0.5, -0.5, 0]]
    assert dropped.pnl.tolist() == [[-0.5, -0.5, 0]]
    assert "'Gone' falls to 0 in row 4" in zero.warnings[0]
    assert "Dropped 3 rows for missing values in 'Late', 'Gap'." in dropped.notes


def test_the_notes_say_what_was_read_and_left_out():
    notes = " ".join(read(FORMS["title"], exclude="B").notes)
    assert re.search("5 scenarios of 2 institutions.*rows 1 to 2 above.*'Date'.*Left out 'B'", notes)


def test_warnings():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 3)), columns=list("ABC"))
    assert not read(noise).warnings and not read(noise + 100).warnings
    assert "look like price levels" in read(noise.cumsum() + 100).warnings[0]
    assert "'All' is the total" in read(noise.assign(All=noise.sum(axis=1)).round(2)).warnings[0]
    assert "under -100%" in read(noise, values="returns").warnings[0]
    assert "mixes the currencies" in read("A,B\n$1.5,€2.5\n").warnings[0]


def test_size_limits_come_before_the_memory_is_used(monkeypatch):
    for key in ("n_train", "n_test"):
        with pytest.raises(srm.InputError, match=f"{key}.*the limit is 250,000,000 cells"):
            srm.ScenarioDataModule(kind="beta", stream=False, **{key: 10**13})
    with pytest.raises(srm.InputError, match="the limit for a stream"):
        srm.ScenarioDataModule(kind="beta", n_test=10**13)
    with pytest.raises(srm.InputError, match="the limit is 2,000 institutions"):
        read(np.ones((2, 5000)))
    FRAME.to_parquet("t.parquet")
    monkeypatch.setattr(limits, "MAX_CELLS", 10)
    for source in (CLEAN, Path("t.parquet")):
        with pytest.raises(srm.InputError, match="the limit is 10 cells"):
            read(source)


@pytest.mark.parametrize("label", ["Notional", "VaR 99%", ""])
@pytest.mark.parametrize("at", [1, 6])
def test_a_row_that_is_not_dated_like_the_others(label, at):
    content = "\n".join([*LINES[:at], f"{label},7.5,8.5,9.5", *LINES[at:]])
    if label or at == 1:
        with pytest.raises(srm.InputError, match=f"row {at + 1}, column 'Date': {label!r} is unlike"):
            read(content)
    assert np.array_equal(read(content, skip_rows=[at + 1]).pnl, VALUES)
    (warning,) = read(content, skip_rows=[]).warnings
    assert f"Row {at + 1}, column 'Date': {label!r} is unlike" in warning


def test_a_table_in_long_form():
    found = read(FRAME.stack().rename("PnL").rename_axis(["Date", "Member"]).to_csv())
    assert found.names == NAMES and np.array_equal(found.pnl, VALUES)


@pytest.mark.parametrize(("name", "first"), [("Month", 202401), ("Year", 2019)])
def test_prices_by_month_or_year_newest_first(name, first):
    frame = pd.DataFrame(PRICES, pd.Index(range(first, first + 5), name=name), NAMES)[::-1]
    assert read(frame.to_csv(), values="prices").pnl == pytest.approx(RETURNS)
    unknown = frame.set_axis(pd.Index(["Dez", "Okt", "Juli", "Mai", "März"], name="Monat"))
    assert "taken to run from oldest" in read(unknown.to_csv(), values="prices").warnings[0]


def test_whole_weights_say_that_they_count_as_draws():
    assert "count 100 independent draws" in read(FRAME.assign(p=20), weight_column="p").warnings[0]
    assert "count 10 independent draws" in read(FRAME.assign(p=2), weight_column="p").notes[-1]
    assert not read(FRAME.assign(p=0.2), weight_column="p").warnings
