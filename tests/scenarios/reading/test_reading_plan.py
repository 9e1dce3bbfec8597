"""The reader's principles: read what makes sense, ask on two kinds of evidence, obey, and record."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import torch
import yaml
from helpers import numbers
from layouts import (
    DAYS,
    LOSSES,
    NAMES,
    PNL,
    PRICES,
    RETURNS,
    ROWS,
    assert_reads,
    follow,
    labelled,
    long,
    moves,
    read,
    saved,
    side_by_side,
    with_fields,
)
from openpyxl.chart import BarChart, Reference

import srm_lightning as srm
from srm_lightning.scenarios.reading.files import sheets

pytestmark = pytest.mark.usefixtures("blank_figures")

COUNT = np.arange(ROWS)
UNDATED = PNL.reset_index(drop=True)


def scenarios(source, **settings):
    return srm.ScenarioDataModule(source, **settings).evaluation


@pytest.mark.parametrize(
    "first", [COUNT, COUNT[::-1], np.random.default_rng(0).permutation(ROWS), 20240101 + COUNT % 28]
)
def test_an_array_is_all_data(first):
    values = np.column_stack([first, PNL.where(PNL.abs() < 20, -99.99)])
    np.save("t.npy", values)
    for source in (values, values.tolist(), torch.tensor(values), "t.npy"):
        assert np.array_equal(scenarios(source).pnl, values)
    assert np.array_equal(srm.solve(values, weights=COUNT + 1, method="reference").pnl, values)


def test_columns_names_the_institutions_and_no_guess_overrides_it():
    table = labelled(LOSSES, Year=2000 + COUNT // 2, p=1 / ROWS, Total=LOSSES.sum(axis=1))
    assert_reads(found := read(table, "--columns [Oak,Year,Total]"), table[["Oak", "Year", "Total"]])
    assert "Left out 'Elm', 'Fir', 'p'." in found.notes and "probabilities" in " ".join(found.warnings)
    assert_reads(read(long(PNL), "--columns [Oak,Elm]"), PNL[["Oak", "Elm"]])
    assert_reads(read(with_fields(PRICES), "--values prices --columns Fir"), moves(PRICES[["Fir"]]))
    assert_reads(read(PNL.to_csv(header=False), "--columns [Elm,Fir,Oak]"), PNL)
    assert_reads(read(PNL, "--columns [Elm,Fir] --exclude Fir"), PNL[["Elm"]])
    with pytest.raises(srm.InputError, match=r"scenarios\.columns: .* no column 'Ash'"):
        read(PNL, "--columns [Elm,Ash]")


def test_a_setting_that_silences_a_doubt_leaves_a_warning():
    shifted = side_by_side(PNL.set_axis(DAYS).assign(Fir=PNL.Fir)).replace("2023-03-06", "2023-03-03", 1)
    assert "not lined up" in read(shifted, "--layout wide").warnings[0]
    assert "one for each 'Ticker'" in read(long(PNL), "--layout wide").warnings[0]
    assert "may be in the rows" in read(PNL.T, "--layout wide").warnings[0]
    assert "price levels" in read(PRICES, "--check_values false").warnings[0]


def test_advice_says_in_words_what_it_would_read():
    table = long(LOSSES.set_axis(2000 + COUNT), "AccidentYear", "Class", "Incurred").assign(
        Premium=np.arange(108) + 0.5
    )
    words = (
        "The first line reads 36 scenarios, by 'AccidentYear', of 'Elm', 'Fir', 'Oak', with 'Incurred' as the losses."
    )
    with pytest.raises(srm.InputError, match=words):
        read(table, "--values losses")
    assert_reads(follow(table, "--values losses"), -LOSSES)


def test_a_run_records_the_plan_and_inspect_shows_it(train, command):
    Path("t.csv").write_text("Made up\n" + PNL.to_csv(sep=";", decimal=",") + "Total;1;2;3\n")
    assert train("--scenarios.path", "t.csv", "--method", "reference", "--output_dir", "run")[0] == 0
    recorded = yaml.safe_load(Path("run/config.yaml").read_text())["scenarios"]
    plan = {"separator": ";", "decimal": ",", "header_rows": [2], "footer_rows": 1, "layout": "wide", "columns": NAMES}
    assert recorded.items() >= (plan | {"date_column": "Date", "encoding": "utf-8"}).items()
    assert train("--config", "run/config.yaml", "--output_dir", "again")[0] == 0 and numbers("again") == numbers("run")
    shown = " ".join(command("inspect", "t.csv")[1].split())
    assert "header_rows [2]" in shown and 'decimal ","' in shown and "footer_rows 1" in shown


@pytest.mark.parametrize("at", [0, 2])
@pytest.mark.parametrize("name", ["Currency", "Code", "Units"])
def test_a_scenario_may_be_called_like_a_row_of_the_header(name, at):
    labels = ["Equity", "Rates", "Credit", "Property", "Oil"]
    table = UNDATED[:6].set_axis(pd.Index([*labels[:at], name, *labels[at:]], name="Test"))
    assert_reads(read(table), table)


def test_a_last_scenario_may_be_called_like_a_statistic():
    table = pd.DataFrame([[-1, -2.5], [-3, -1.5], [-9, -12.5]], ["Mild", "Medium", "Max"], ["A", "B"])
    assert_reads(found := read(table), table)
    assert "footer_rows" in found.warnings[0]
    table.loc["Max"] = table[:2].max()
    assert_reads(read(table), table[:2])


@pytest.mark.parametrize(
    ("table", "flags", "expected"),
    [
        (labelled(UNDATED[:7], **{"Move (%)": np.linspace(-30, 30, 7)}), "", UNDATED[:7]),
        (labelled(-LOSSES[:5], Year=[1987, 1998, 2001, 2008, 2020]), "", -LOSSES[:5]),
        (RETURNS.rolling(12).sum().dropna().mul(4).set_axis(DAYS[:25]).clip(-0.9), "--values returns", None),
        (PNL.set_axis(["Elm (BN)", "Fir (MM)", "Oak (OAK)"], axis=1), "", None),
        (
            labelled(long(PNL, name="Bank"), Type="PnL").pipe(
                lambda t: pd.concat([t, t.assign(Type="VaR")], ignore_index=True)
            ),
            "",
            PNL,
        ),
    ],
    ids=["shocks", "crisis years", "overlapping returns", "tickers like units", "a row a field"],
)
def test_what_has_one_meaning_is_read(table, flags, expected):
    assert_reads(read(table, flags), table if expected is None else expected)


@pytest.mark.parametrize(
    ("table", "flags", "expected"),
    [
        (RETURNS.assign(Crash=COUNT // 30), "--values returns", RETURNS),
        (labelled(UNDATED[:7], dS=np.linspace(-0.3, 0.3, 7)), "", UNDATED[:7]),
        (long(UNDATED, "Scenario", "Trade", "Diff").assign(Base=np.tile([5.5, 6.5, 7.5], ROWS)), "", UNDATED),
        (
            long(LOSSES.set_axis(["11", "12", "25"], axis=1).set_axis(1980 + COUNT), "Year", "LOB", "Amount").assign(
                Region=np.tile([1, 1, 2], ROWS)
            ),
            "",
            LOSSES.set_axis(["11", "12", "25"], axis=1),
        ),
        (
            PRICES.set_axis([f"{d:%Y-%d-%m}" if d.day <= 12 else f"{d:%Y-%m-%d}" for d in DAYS]),
            "--values prices",
            moves(PRICES).reset_index(drop=True),
        ),
    ],
    ids=["a flag", "shocks", "a stress report", "numeric codes", "swapped days"],
)
def test_the_first_advice_is_the_right_one(table, flags, expected):
    assert_reads(follow(table, flags), expected)


def test_means_and_samples_are_not_added_up():
    means = long(LOSSES.set_axis(COUNT + 1), "Period", "SummaryId", "Loss").assign(SampleId=-1)
    table = pd.concat([means, means.assign(SampleId=1, Loss=means.Loss * 2)], ignore_index=True)
    flags = f"--period_column Period --periods {ROWS} --name_column SummaryId --value_column Loss"
    with pytest.raises(srm.InputError, match="differ in 'SampleId'"):
        read(table, flags)
    assert_reads(follow(table, flags), LOSSES)


def book_of(frame):
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.to_numpy().tolist()]:
        book.active.append(row)
    return book


def test_a_row_of_error_cells_is_named():
    book = book_of(UNDATED)
    for cell in book.active[17]:
        cell.value = "#NUM!"
    with pytest.raises(srm.InputError, match=r"row 17, column 'Elm': the value is missing \('#NUM!'\)"):
        read(saved(book.save))
    assert_reads(read(saved(book.save), "--missing drop"), UNDATED.drop(15))


def test_a_chart_sheet_and_a_stray_cell():
    book, chart = book_of(UNDATED), BarChart()
    chart.add_data(Reference(book.active, 1, 2, 1, 9))
    sheet = book.active
    book.create_chartsheet("Chart", 0).add_chart(chart)
    book.create_sheet("Empty")
    assert_reads(read(saved(book.save)), UNDATED)
    sheet["XFD1000000"] = "Checked by: the desk"
    assert_reads(found := read(saved(book.save)), UNDATED)
    assert "Left out the remarks in row 1000000." in found.notes


def test_a_panic_in_the_workbook_library_is_a_message(monkeypatch):
    class PanicException(BaseException):
        pass

    def panic(*_):
        raise PanicException("index out of bounds")

    monkeypatch.setattr(sheets, "_scan_worksheets", panic)
    with pytest.raises(srm.InputError, match="as a workbook: index out of bounds"):
        read(saved(PNL.to_excel))


def test_a_dictionary_column_with_unsigned_indices():
    table = pa.table(long(PNL))
    table = table.set_column(
        1, "Ticker", table["Ticker"].dictionary_encode().cast(pa.dictionary(pa.uint32(), pa.string()))
    )
    assert_reads(scenarios(table), PNL)


def test_amounts_with_cents_are_no_dates_for_a_word_in_their_name():
    pnl = pd.DataFrame({"A": [1.5, -2, 3, 0.1], "Target Date 2050": [45632.84, 13551.0, 77976.29, 64929.99]})
    assert srm.ScenarioDataModule(pnl).evaluation.names == tuple(pnl)


NAMED = UNDATED.set_axis(pd.Index([f"S{row}" for row in COUNT], name="Scenario"))


def with_rows(*parts):
    return pd.concat([pd.DataFrame(each).T if isinstance(each, dict) else each for each in parts]).rename_axis(
        "Scenario"
    )


@pytest.mark.parametrize("body", [NAMED, PNL.set_axis(DAYS.strftime("%Y-%m-%d"))], ids=["named", "dated"])
def test_rows_that_sum_up_the_others_are_one_question(body):
    top, rest, further = body[:20], body[20:], {"VaR 99%": body.quantile(0.01), "Worst": body.min()}
    for table in (
        with_rows({"Total": body.sum()}, body),
        with_rows(top, {"Subtotal": top.sum()}, rest, {"Subtotal": rest.sum()}, {"Total": body.sum()}),
        with_rows(body, {"Mean": body.mean(), "Std dev": body.std()} | further),
        with_rows(body, {"Total": body.sum()} | further),
    ):
        assert_reads(follow(table.round(2)), UNDATED)


def test_scenarios_that_are_only_named_like_a_summary_are_kept():
    assert_reads(read(NAMED.rename({"S3": "Total loss", "S9": "Total", f"S{ROWS - 3}": "Average"})), UNDATED)


@pytest.mark.parametrize("names", [("Equity shock", "Rate shift (bp)"), ("Spot", "Vol"), ("Shock", "Shift")])
def test_the_axes_of_a_grid_of_two_shocks_are_no_institutions(names):
    axes = dict(zip(names, (np.repeat([-30, -10, 0, 10], 5), np.tile([-100, -50, 0, 50, 100], 4)), strict=True))
    assert_reads(follow(labelled(UNDATED[:20], **axes)), UNDATED[:20])


def test_days_before_today_count_backwards():
    prices = PRICES[::-1].set_axis(pd.Index(["T", *(f"T-{day}" for day in COUNT[1:])], name="Date"))
    assert_reads(follow(prices, "--values prices"), moves(PRICES).reset_index(drop=True))


def test_a_total_shows_whatever_rows_come_first():
    losses = pd.concat([0 * LOSSES] * 20 + [LOSSES], ignore_index=True)
    assert_reads(follow(losses.assign(Total=losses.sum(axis=1)), "--values losses"), -losses)


def test_a_return_period_is_not_offered_as_the_period():
    table = labelled(LOSSES, **{"Event": [f"E{row}" for row in COUNT], "Return period": np.resize([10, 25, 250], ROWS)})
    with pytest.raises(srm.InputError, match="the rows aren't equally likely"):
        read(table, "--values losses")


def test_amounts_that_could_be_times_are_not_left_out_in_silence():
    table = NAMED.assign(**{"Time Inc": np.geomspace(2e8, 7e8, ROWS).round(2)})
    assert "'Time Inc' has numbers that could be times" in read(table).warnings[0]
    assert_reads(read(table, "--include '[Time Inc]'"), table.reset_index(drop=True))
