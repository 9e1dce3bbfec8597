"""Each kind of file that vendors write is read rightly, at once or by following the first advice."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from layouts import (
    DAYS,
    LOSSES,
    MONTHS,
    NAMES,
    PNL,
    PRICES,
    RETURNS,
    ROWS,
    WHOLE,
    assert_reads,
    flat,
    follow,
    labelled,
    long,
    moves,
    read,
    saved,
    side_by_side,
    under_names,
    with_fields,
)

from srm_lightning.errors import InputError

COUNT = np.arange(ROWS)
IDS = np.random.default_rng(1).choice(900_000, ROWS, replace=False) + 100_000
SHARES = np.random.default_rng(2).dirichlet(np.full(ROWS, 5)).round(4)
SERIALS = (DAYS - pd.Timestamp("1899-12-30")).days
YEARS = np.sort(np.random.default_rng(3).integers(1, 61, ROWS))


def with_gap(frame, code, rows=(2,)):
    """The table with this code in some rows, and the table without those rows."""
    coded = frame.astype(object)
    coded.iloc[list(rows), 1] = code
    return coded, frame.drop(frame.index[list(rows)])


FIRST_DAYS = MONTHS.to_period("M").to_timestamp()
QUARTERS = pd.date_range("1995", periods=ROWS, freq="QS")
YEAR_ENDS = pd.date_range("1950", periods=ROWS, freq="YE")
HOURS = DAYS[COUNT // 18] + pd.to_timedelta(COUNT % 18 + 1.5, unit="h")


@pytest.mark.parametrize(
    ("labels", "dates"),
    [
        ({"Giorno": DAYS.day, "Mese": DAYS.month, "Anno": DAYS.year}, DAYS),
        ({"a": DAYS.month, "b": DAYS.day, "c": DAYS.year}, DAYS),
        ({"Year": DAYS.year, "DOY": DAYS.day_of_year}, DAYS),
        ({"Year": MONTHS.year, "Month": MONTHS.strftime("%B")}, FIRST_DAYS),
        ({"Year": QUARTERS.year, "Quarter": QUARTERS.quarter}, QUARTERS),
        ({"Date": HOURS.normalize(), "Time": HOURS.strftime("%H:%M")}, HOURS),
        ({"Date": DAYS, "Weekday": DAYS.day_of_week}, DAYS),
        *(({"when": values}, DAYS) for values in (SERIALS, SERIALS + 693_960, SERIALS + 2_415_018.5)),
        ({"when": 2001 + COUNT / 12}, pd.Timestamp("2001") + pd.to_timedelta(COUNT * 730, unit="h")),
        *(({"when": (SERIALS - 25_569) * 86_400 * unit}, DAYS) for unit in (1, 10**3, 10**9)),
        *(({"when": DAYS.strftime(each)}, DAYS) for each in ("%y%m%d", "%d%m%Y", "%Y%j", "%d%b%Y", "%y-%m-%d")),
        *(({"when": MONTHS.strftime(each)}, FIRST_DAYS) for each in ("%Y%m", "%Y.%m", "%m.%Y", "%m-%Y", "%YM%m")),
        *(({"when": MONTHS.strftime(each)}, FIRST_DAYS) for each in ("%Y:%m", "%b-%y", "%Y %b", "%b%Y", "%Y年%m月")),
        ({"when": [f"{day.quarter}Q{day:%y}" for day in QUARTERS]}, QUARTERS),
        ({"when": YEAR_ENDS.strftime("%m/%d/%y")}, YEAR_ENDS),
        ({"when": MONTHS.strftime("%b %Y").str.replace("Mar", "Mär").str.replace("Dec", "déc.")}, FIRST_DAYS),
    ],
)
@pytest.mark.slow
def test_dates_in_any_spelling_put_prices_in_order(labels, dates):
    table = labelled(PRICES, **labels)[::-1].to_csv(index=False)
    assert_reads(read(table, "--values prices"), moves(PRICES.set_axis(dates)))


def test_prices_with_unknown_dates_need_their_order():
    for name in ("Date", "Step"):
        table = labelled(PRICES, **{name: 700 + COUNT})[::-1].to_csv(index=False)
        with pytest.raises(InputError, match=r"scenarios\.order"):
            read(table, "--values prices")
        assert_reads(follow(table, "--values prices"), moves(PRICES).reset_index(drop=True))
    with pytest.raises(InputError, match="the dates under 'Date' say otherwise"):
        read(PRICES, "--values prices --order newest_first")


@pytest.mark.parametrize(
    ("way", "labels"),
    [
        (read, {"EventId": IDS}),
        (read, {"k": IDS.argsort()}),
        (follow, {"Storm": IDS}),
        (follow, {"Return period": ROWS / (COUNT + 1)}),
    ],
)
def test_ids_are_no_institutions(way, labels):
    assert_reads(way(labelled(LOSSES, **labels)), LOSSES)


@pytest.mark.parametrize("name", ["Probability", "p", "mass"])
def test_probabilities_are_asked_about(name):
    table = LOSSES.assign(**{name: SHARES})
    assert_reads(found := follow(table), LOSSES)
    assert np.array_equal(found.weights, SHARES)
    assert_reads(read(table, f"--include {name}"), table)


@pytest.mark.parametrize("code", [-99.99, -999, 99999, 1e20, -(2**31), "inf", "C", "..", "-1.#IND"])
@pytest.mark.parametrize(("frame", "values"), [(PNL, "pnl"), (RETURNS, "returns")])
@pytest.mark.slow
def test_codes_for_a_gap(frame, values, code):
    coded, expected = with_gap(frame, code)
    with pytest.raises(InputError, match="row 4, column 'Fir'"):
        read(coded, f"--values {values}")
    assert_reads(follow(coded, f"--values {values}"), expected)


def test_a_code_can_be_a_real_amount():
    coded, _ = with_gap(PNL, -99.99, rows=(1, 2))
    assert_reads(read(coded, "--check_values false"), coded)
    coded, expected = with_gap(RETURNS, "-99.99%", rows=(1, 2))
    assert_reads(follow(coded, "--values returns"), expected)


@pytest.mark.parametrize(
    ("table", "values"),
    [
        (RETURNS + 1, "gross_returns"),
        (RETURNS * 100, "percent_returns"),
        ("Monthly log returns\n" + np.log1p(RETURNS).to_csv(), "log_returns"),
        ((RETURNS * 1e4).round().astype(str) + " bp", "returns"),
    ],
)
@pytest.mark.slow
def test_other_forms_of_returns(table, values):
    assert_reads(read(table, f"--values {values}"), RETURNS)
    assert_reads((read if values == "returns" else follow)(table, "--values returns"), RETURNS)


def test_a_title_in_per_cent_and_prices_for_pnl():
    assert_reads(follow("Returns in percent\n" + RETURNS.to_csv(), "--values returns"), RETURNS / 100)
    assert_reads(follow(PRICES), moves(PRICES))
    assert_reads(read(PRICES, "--check_values false"), PRICES)


GERMAN = with_fields(PRICES, ("Eröffnung", "Hoch", "Tief", "Schluss", "Umsatz"))


@pytest.mark.parametrize(
    "table",
    [
        *(flat(with_fields(PRICES), each) for each in ("{field}_{firm}", "{firm}{field}", "('{field}', '{firm}')")),
        ",Banks,,Funds\n" + PRICES.to_csv(),
    ],
    ids=range(4),
)
def test_known_fields_and_a_row_over_the_names(table):
    assert_reads(read(table, "--values prices"), moves(PRICES))


@pytest.mark.parametrize(
    "table",
    [
        with_fields(PRICES, ("Open", "High", "Close", "Adj Close", "Volume")),
        GERMAN,
        GERMAN.to_parquet(),
        flat(GERMAN, "{firm} ({field})"),
        under_names(PRICES, "Size,12.5,30.1,8.8"),
        PRICES.to_csv() + "Mean,1,2,3\nVaR 99%,4,5,6\n",
    ],
    ids=range(6),
)
@pytest.mark.slow
def test_fields_and_rows_about_the_columns(table):
    assert_reads(follow(table, "--values prices"), moves(PRICES))


def test_the_fields_of_one_institution():
    one = GERMAN.xs("Elm", axis=1, level=1)
    assert_reads(follow(one, "--values prices"), moves(one[["Schluss"]]))
    assert_reads(read(one, "--values prices --layout wide"), moves(one))


@pytest.mark.parametrize(
    "header", ["Date,Elm,Date,Fir,Date,Oak", "Elm,,Fir,,Oak,", "Elm,,Fir,,Oak,\n" + "Date,Last," * 3]
)
def test_a_date_column_for_each_series(header):
    prices = PRICES.copy()
    prices.iloc[[5, 9], 0] = prices.iloc[12, 1] = prices.iloc[:3, 2] = np.nan
    table = "\n".join([header, *(line.rstrip(",") for line in side_by_side(prices).splitlines()[1:])])
    assert_reads(read(table, "--values prices --missing drop"), moves(prices))
    with pytest.raises(InputError, match="at '2023-03-13', column 'Elm': the value is missing"):
        read(table, "--values prices")


NUMBERED = LOSSES.set_axis(COUNT + 1)


@pytest.mark.parametrize(
    ("way", "table", "expected"),
    [
        (follow, long(PNL).assign(Currency="EUR", Shares=np.tile(IDS, 3)), PNL),
        (read, long(PNL, "when", "who", "what"), PNL),
        (follow, long(NUMBERED, "k", "unit", "x"), LOSSES),
        (read, labelled(long(NUMBERED, "Scenario", "Entity", "Loss"), Date="2024-06-28"), LOSSES),
        (follow, long(PNL.set_axis(["7", "8", "9"], axis=1), name="Book"), PNL.set_axis(["7", "8", "9"], axis=1)),
        (read, labelled(PNL.T, ID=[4, 9, 5], Name=NAMES, Assets=[1.5, 2.5, 3.5]), PNL),
        (follow, NUMBERED.T, LOSSES),
        (follow, PNL.T.to_csv(header=False), PNL.reset_index(drop=True)),
        (
            read,
            PNL.T.set_axis([f"FY{1980 + row}" for row in COUNT], axis=1).to_parquet(),
            PNL.set_axis(pd.date_range("1980", periods=ROWS, freq="YS")),
        ),
        (follow, PNL.to_csv() + "\nDoubled\n" + (2 * PNL).to_csv(), PNL),
        (follow, PNL.to_csv() + "\nDoubled\n" + (2 * PNL).to_csv(header=False), PNL),
        (read, "Made up, by us, today, for fun.\nIt has three, all small.\n\nDaily figures\n" + PNL.to_csv(), PNL),
        (follow, PNL[:20].to_csv() + PNL[20:].to_csv(), PNL),
        (read, "Missing data are -99.99.\n\n" + PNL.to_string() + "\n\nCopyright 2024 Nobody\n", PNL),
        (follow, PNL.assign(Portfolio=PNL.sum(axis=1)), PNL),
        (read, saved(long(PNL).set_index(["Date", "Ticker"]).to_excel), PNL),
        (follow, long(PNL / [1, 1000, 1]).assign(Unit=["m", "bn", "m"] * ROWS), PNL * 1e6),
        (read, "RIC,E.N,F.N,O.N\n" + PNL.to_csv() + "\nNotes\nSource,Made up\n", PNL),
        (
            read,
            labelled(PNL, Path=COUNT // 9, Step=COUNT % 9, time=COUNT / 252, AsOf=20240628),
            PNL.reset_index(drop=True),
        ),
    ],
    ids=range(19),
)
@pytest.mark.slow
def test_other_shapes(way, table, expected):
    assert_reads(way(table), expected)


def test_long_form_that_cannot_be_pivoted():
    with pytest.raises(InputError, match="'Elm' has a second row for 'Date' '2023-03-06'"):
        read(pd.concat([long(PNL), long(PNL)[:1]], ignore_index=True))
    with pytest.raises(InputError, match="'Elm' is nearly 'elm'"):
        read(long(PNL).to_csv(index=False).replace("Elm", "elm", 1), "--missing zero")
    with pytest.raises(InputError, match="no column of dates or scenarios"):
        read(long(PNL).drop(columns="Date"))


@pytest.mark.parametrize("name", ["Year", "Trial"])
def test_event_tables(name):
    wide = labelled(LOSSES, **{name: YEARS, "EventId": IDS})
    for table in (wide, wide.melt([name, "EventId"], var_name="Company", value_name="Loss")):
        with pytest.raises(InputError, match=rf"'{name}' repeats and skips.*scenarios\.periods"):
            read(table, "--values losses")
        found = read(table, f"--values losses --period_column {name} --periods 80")
        assert_reads(found, -LOSSES.groupby(YEARS).sum().reindex(range(1, 81), fill_value=0))
    assert_reads(read(wide, "--layout wide"), LOSSES)
    with pytest.raises(InputError, match=r"scenarios\.periods is 20, but"):
        read(wide, f"--period_column {name} --periods 20")


@pytest.mark.parametrize("unit", [" mln EUR", "m", " €m", " (EUR)"])
@pytest.mark.slow
def test_a_unit_after_each_number(unit):
    assert_reads(read(PNL.astype(str) + unit), PNL)
    assert_reads(follow(WHOLE.assign(Elm=WHOLE.Elm.astype(str) + unit)), WHOLE)


@pytest.mark.slow
def test_units_that_differ():
    mixed = PNL.map(lambda value: f"{value / 1000:.5f}bn" if value > 0 else f"{value}m")
    assert_reads(follow(mixed), PNL * 1e6)
    assert_reads(follow(under_names(PNL / [1, 1000, 1], "Unit,EUR m,EUR bn,EUR m")), PNL * 1e6)


HONEST = {
    "whole and sorted": WHOLE.apply(np.sort),
    "whole among fractions": LOSSES.assign(Fir=IDS),
    "named like fields": WHOLE.set_axis(["Open", "Close", "Volume"], axis=1),
    "named like weights": LOSSES.set_axis(["Weight", "Prob", "Rate"], axis=1),
    "named like dates": PNL.set_axis(["Year", "Month", "Day"], axis=1),
    "named like a counter": WHOLE.apply(np.sort).set_axis(["T", "N", "I"], axis=1),
    "named like gaps": PNL.set_axis(["NA", "NAN", "INF"], axis=1),
    "one amount of -99.99": with_gap(PNL * 4, -99.99)[0],
    "a limit of 999": -(LOSSES * 8).clip(upper=999),
    "a bond that defaults": pd.DataFrame(np.where(LOSSES > 150, -99, 1), columns=NAMES),
}


@pytest.mark.parametrize("kind", HONEST)
def test_honest_tables(kind):
    assert_reads(read(HONEST[kind]), HONEST[kind])


@pytest.mark.parametrize("flags", [[], ["--scenarios.units", "ignore"]])
def test_debits_never_become_gains(command, flags):
    Path("book.csv").write_text("A,B\n5.00 CR,1.50 DR\n7.25 DR,3.00 CR\n2.00 DR,4.00 DR\n")
    code, _, errors = command("inspect", "book.csv", *flags)
    assert code == 2 and "a sign and not a unit" in errors and "Try:" not in errors


def test_a_running_total_is_asked_about_and_local_dates_are_shown(command):
    pnl = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2)), pd.date_range("2020", periods=9, tz="Asia/Tokyo"))
    pnl.set_axis(["A", "B"], axis=1).assign(Cumulative=pnl.sum(axis=1).cumsum()).to_csv("book.csv")
    assert "looks like a running total" in command("inspect", "book.csv")[2]
    assert "2020-01-01 to 2020-01-09" in command("inspect", "book.csv", "--scenarios.exclude", "Cumulative")[1]
