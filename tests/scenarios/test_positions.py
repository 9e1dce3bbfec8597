"""Positions make the table that multiplying by hand makes, under every command."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from books import BOOK, FUND, assert_same, long_form, moves
from helpers import TRAIN, exact, finish, launch, numbers
from pages import NAMES, Page

import srm_lightning as srm
from srm_lightning.api.solve import Run
from srm_lightning.config.table_settings import PositionsSettings
from srm_lightning.scenarios.positions import Instruments
from srm_lightning.scenarios.reading.plan import ReadingLog
from srm_lightning.scenarios.reading.positions import read_positions

TWO = {"A": {"Oil": 1200.5, "Gas": 0.0}, "B": {"Oil": -3.0, "Gas": 4.0}}
FILES = ["--scenarios.path=moves.csv", "--scenarios.positions=book.csv"]


def read(text):
    Path("book.csv").write_text(text)
    return read_positions(
        PositionsSettings(path="book.csv"), "scenarios.positions", Instruments(["Oil", "Gas"]), ReadingLog()
    )


@pytest.fixture
def files():
    moves().to_csv("moves.csv")
    long_form(BOOK).to_csv("book.csv", index=False)


@pytest.mark.parametrize(
    "text",
    [
        "Member,Oil,Gas\nA,1200.5,\nB,-3,4\n",
        "Positions at the close\n\n;Oil;Gas\nA;1.200,5;-\nB;(3);4\nTotal;1.197,5;4\nSource: back office\n",
        "Member,Oil,Gas\nA,1200,0\nB,-3,4\nA,0.5,0\n",
        ",Member,Instrument,Quantity\n0,A,Oil,1200.5\n7,B,Oil,-3\n9,B,Gas,1\n12,B,Gas,3\n",
        "Qty\tTicker\tClearing member\n1200.5\tOil\tA\n-3\tOil\tB\n4\tGas\tB\n",
        "Oil,Gas,Remarks,Member\n1200.5,,checked,A\n-3,4,,B\n",
        "Position ID,Member,Product,Contracts,Account type\n71,A,Oil,1200.5,S\n72,B,Oil,-3,S\n73,B,Gas,4,S\n",
        "Member,Instrument,Action,Lots\nA,Oil,BOT,1200.5\nB,Oil,SLD,3\nB,Gas,Bought,4\n",
        "Mitglied;Titel;Menge\nA;Oil;1200,5\nB;Oil;-3\nB;Gas;4\n",
        "Symbol,Who,Lots\nOil,A,1200.5\nOil,B,-3\nGas,B,4\n",
        "Date,Member,Instrument,Side,Quantity\n2024-01-02,A,Oil,Buy,1200.5\n2024-01-02,B,Oil,Sell,3\n2024-01-02,B,Gas,Buy,4\n",
        "Member,Instrument,Quantity\nA,Oil,1200.5\nB,Oil,-3\nB,Gas,4\nTotal,,1201.5\n",
        "Member,Instrument,Quantity\nA,Oil,1200.5\nA Total,,1200.5\nB,Oil,-3\nB,Gas,4\nTotal B,,1\nTotal,,1201.5\n",
        "Member,Instrument,Quantity\nA,Oil,1200.5\nB,Oil,-3\nB,Gas,4\nTotal,Oil,1197.5\nTotal,Gas,4\n",
        "Member,Oil,Gas\nA,1200.5,0\nEurope Total,1200.5,0\nB,-3,4\nSubtotal,-3,4\nTotal (all members),1197.5,4\n",
        "Member,Oil,Gas\nTotal,1197.5,4\nNorth total,1200.5,0\nA,1200.5,0\nSouth total,-3,4\nB,-3,4\n",
        "Member,Oil,Gas,All\nA,1200.5,0,1200.5\nB,-3,4,1\nAll,1197.5,4,1201.5\n",
        "Date,Member,Account,Oil,Gas\n2024-01-02,A,House,1200,0\n2024-01-02,A,Client,0.5,0\n2024-01-02,B,House,-3,4\n",
        "Region,Member,Member ID,Oil,Gas\nEU,A,101,1200.5,0\nUS,B,102,-3,4\n",
        "Member,Instrument,Long,Short\nA,Oil,1200.5,0\nB,Oil,1,4\nB,Gas,4,\n",
        "Member,Instrument,Price,Quantity (lots)\nA,Oil,70,1200.5\nB,Oil,70,-3\nB,Gas,3,4\n",
        "Member,Instrument,Side,Quantity\nA,Oil,Buy,1200.5\nB,Oil,Sell,-3\nB,Gas,Buy,4\n",
        "Member,Instrument,Type,Quantity\nA,Oil,Purchase,1200.5\nB,Oil,Sale,3\nB,Gas,Purchase,4\n",
        "Member,Instrument,Side,Quantity\nA,Oil,B,1200.5\nB,Oil,S,3\nB,Gas,B,4\nTotal,,,1201.5\n",
        "Member,Instrument,Sign,Quantity\nA,Oil,+,1200.5\nB,Oil,-,3\nB,Gas,+,4\n",
        "Member,Instrument,Corporate action,Quantity\nA,Oil,Split,1200.5\nB,Oil,,-3\nB,Gas,,4\n",
    ],
)
def test_each_form_is_read(text):
    assert read(text).to_dict("index") == TWO


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Member,Oil,Gas\nA,1,2\nB,x,4\n", "book.csv, row 3, column 'Oil': 'x' is not a number"),
        (
            "Member,Instrument,Quantity\nA,Oil,1\nB,Oil,#N/A\n",
            "book.csv, row 3, column 'Quantity': '#N/A' is not a quantity",
        ),
        ("Member,Instrument,Quantity\nA,Oil,1\nB,Oil,inf\n", "row 3, column 'Quantity'"),
        ("Member,Instrument,Quantity\nA,Oil,1\n,Gas,2\n", "row 3, column 'Member': the member is missing"),
        (
            "Member,Instrument,Quantity\nA,Oil,1\nA,,2\nB,Gas,1\n",
            "row 3, column 'Instrument': the instrument is missing",
        ),
        ("Member,Instrument,Quantity\nAlder,Oil,1\nalder,Gas,2\n", "'alder' is nearly 'Alder'"),
        ("Member,Instrument,Quantity\nA,Oil,1,200\nB,Gas,2\nB,Oil,2\n", "row 2 has 4 cells"),
        ("Date,Member,Instrument,Quantity\n2024-01-02,A,Oil,1\n2024-01-03,A,Oil,2\n", "under another date"),
        ("Member,Instrument,Side,Quantity\nA,Oil,Sell,-1\nB,Oil,Sell,1\n", "row 3, .*all have that side's"),
        ("Member,Instrument,Side,Quantity\nA,Oil,Buy,-1\n", "all have that side's"),
        ("Date,Member,Oil,Gas\n2024-01-02,A,1,2\n2024-01-03,A,1,2\n", "under another date"),
        ("Member,Instrument,Price,Value\nA,Oil,70,700\n", "quantity could be in 'Value', 'Price'"),
        ("Member,Instrument,Quantity\nA,Oil,1.5 mln\n", "column 'Quantity': '1.5 mln' is not a number"),
        ("Member,Instrument,IsBuy,Quantity\nA,Oil,False,1\n", "'False' can't give the sign"),
        ("Member,Side,Oil,Gas\nA,Sell,1,2\n", "words, and no quantities, under 'Side'"),
        ("Date,Oil,Gas\n2024-01-02,1,2\n2024-01-03,1,2\n", "dates are not members"),
        (",Oil,Gas\n2024-01-02,1,2\n2024-01-03,1,2\n", "dates are not members"),
        ("Day,Ticker,Size\n2024-01-02,Oil,2\n2024-01-03,Oil,2\n", "dates are not members"),
        ("A,Oil,1\nB,Gas,2\n", "has no header"),
        ("Oil,Gas\n1,2\n3,4\n", "should hold the members' names"),
        ("Member;Oil\nA;1,200\n", "scenarios.positions.decimal"),
    ],
)
def test_a_fault_is_named(text, words):
    with pytest.raises(srm.InputError, match=words):
        read(text)


@pytest.mark.parametrize("heading", ["Side", "Buy/Sell Indicator", "B/S Flag", "buy_sell_code", "Trade direction"])
def test_a_lone_sale_is_no_purchase(heading):
    assert read(f"Member,Instrument,{heading},Quantity\nA,Oil,S,10\n").to_dict() == {"Oil": {"A": -10}}


def test_a_firm_may_be_called_total_and_a_sum_may_be_called_anything():
    assert list(read("Member,Instrument,Quantity\nA,Oil,10\nTotal Energies,Oil,10\n").index) == ["A", "Total Energies"]
    book = pd.concat([BOOK.abs(), BOOK.abs().sum().to_frame("House").T])
    assert "'House' is the sum of the other rows" in exact(moves(), positions=book).warnings[0]


def test_members_and_instruments_may_be_numbers():
    assert read("Member,Instrument,Quantity\n007,7203,5\n12,7203,1\n").to_dict() == {"7203": {"007": 5, "12": 1}}
    assert read(",Region,Oil\n101,EU,5\n102,EU,-5\n").to_dict() == {"Oil": {"101": 5, "102": -5}}


@pytest.mark.parametrize(
    "book",
    [
        BOOK,
        BOOK.iloc[::-1, ::-1],
        long_form(BOOK),
        long_form(BOOK).set_index(["Member", "Instrument"]),
        BOOK.replace(0, np.nan).reset_index(),
    ],
)
def test_they_make_the_table(book):
    assert_same(exact(moves(), positions=book, **FUND), exact(moves() @ BOOK.T, **FUND))


def test_under_prices_a_position_is_money_held():
    prices = 100 * (1 + moves() / 100).cumprod()
    assert_same(exact(prices, values="prices", positions=BOOK), exact(prices.pct_change()[1:] @ BOOK.T))
    with pytest.raises(srm.InputError, match="exposures"):
        exact(prices, values="prices", positions=BOOK, exposures=2)


@pytest.mark.parametrize("missing", ["error", "drop"])
def test_only_what_is_held_counts(missing):
    scenarios = moves().assign(
        Tin=np.nan, Zinc=moves(seed=1)["Oil"].mask(lambda each: each > 1), Lead=moves(seed=2)["Gas"]
    )
    result = exact(scenarios, positions=BOOK.assign(Quince=0.0), missing=missing)
    assert_same(result, exact(moves() @ BOOK.T))
    assert list(result.position_sensitivities) == list(BOOK)
    with pytest.raises(srm.InputError, match="Quince"):
        exact(scenarios, positions=BOOK.assign(Quince=1.0))


def test_a_law_draws_instruments():
    law = {"kind": "gaussian", "std": dict.fromkeys(BOOK, 1.0), "n_train": 50, "n_test": 60}
    held, plain = srm.ScenarioDataModule(law, positions=BOOK, fresh=True), srm.ScenarioDataModule(law)
    np.testing.assert_allclose(held.evaluation.pnl, plain.evaluation.pnl @ BOOK.to_numpy().T)
    assert held.source.law.draw(5, np.random.default_rng(0)).shape == (5, 4) and held.evaluation.names == tuple(
        BOOK.index
    )


def test_the_policy_and_apply_take_instruments(files, command):
    result = srm.load(exact("moves.csv", positions="book.csv", **FUND).save("run"))
    for given in (moves().iloc[:, ::-1], moves().to_numpy(), result.pnl):
        np.testing.assert_allclose(result.policy(given), result.cash, atol=1e-12)
    assert command("apply", "run", "moves.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("cash.csv")[BOOK.index], result.cash, atol=1e-12)


def test_compare_rolling_and_inspect(files, command):
    pnl = moves() @ BOOK.T
    pd.testing.assert_frame_equal(srm.compare(moves(), positions=BOOK).allocations, srm.compare(pnl).allocations)
    gappy = moves()
    gappy.iloc[:60, 3], pnl.iloc[:60, [1, 3]] = np.nan, np.nan
    series = srm.rolling(gappy, positions=BOOK, window=50, step=50, output_dir="series")
    pd.testing.assert_frame_equal(series.table, srm.rolling(pnl, window=50, step=50).table)
    assert command("rolling", "--config=series/config.yaml", "--output_dir=again")[0] == 0
    assert Path("again/rolling.csv").read_text() == Path("series/rolling.csv").read_text()
    code, output, _ = command("inspect", "moves.csv", FILES[1])
    assert code == 0 and "4 instruments" in output and f"{(moves() @ BOOK.T)['Cedar'].min():.6g}" in output


def test_resuming_is_refused_if_they_changed(files, train, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Run, "on_epoch_start", lambda *_: signal.raise_signal(signal.SIGINT))
        assert train(*FILES, "--output_dir=run")[0] == 130
    long_form(2 * BOOK).to_csv("book.csv", index=False)
    code, _, errors = train("--resume=run")
    assert code == 2 and "positions" in errors
    long_form(BOOK).to_csv("book.csv", index=False)
    assert train("--resume=run")[0] == 0
    np.testing.assert_allclose(srm.load("run").sensitivities, exact(moves(), positions=BOOK).sensitivities, atol=1e-4)


@pytest.mark.process
def test_two_ranks(files):
    ranks = ["--trainer.devices=2", "--trainer.accelerator=cpu", "--wandb.mode=disabled", "--output_dir=run"]
    code, _, errors = finish(launch([*TRAIN, *FILES, *ranks]))
    alone = exact(moves(), positions=BOOK)
    assert code == 0 and numbers("run")["rho"] == pytest.approx(alone.rho), errors
    np.testing.assert_allclose(srm.load("run").position_sensitivities, alone.position_sensitivities, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_names_stay_text():
    book = pd.DataFrame(BOOK.to_numpy(), NAMES[:4], NAMES[:4])
    result = exact(moves().set_axis(NAMES[:4], axis=1), positions=book, **FUND | {"buffers": 3})
    texts = "".join(Page(result.save("run") / "report.html").texts)
    assert "<b> +" in texts or "<b> -" in texts
    assert list(srm.load("run").position_sensitivities) == NAMES[:4]
    explanation = srm.explain(result, result.what_if(level=0.8))
    assert set(NAMES[:4]) <= set(Page(explanation.save("why") / "report.html").texts)
    for path in ("run/sensitivities.csv", "why/explanation.csv"):
        assert "\n'=1+1," in Path(path).read_text("utf-8-sig")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Member,Instrument,Quantity\nA,Oil,1\nB,Oil,\nB,Gas,2\n", "row 3, column 'Quantity': the quantity is blank"),
        ("Member,Instrument,Quantity\nA,Oil,1\nB,Oil,\nB,Gas,\n", "2 rows have a blank quantity"),
        ("Member,Instrument,Long,Short\nA,Oil,1,\nB,Oil,,2\nB,Gas,,\n", "row 4"),
        ("Member,Instrument,Long,Short\nA,Oil,1,\nB,Oil,,2\n", None),
        ("Member,Instrument,Quantity\nA,Oil,1\nA,Gas,0\nB,Gas,-\nC,,\n", None),
        ("Member,Oil,Gas\nA,1,\nB,,2\n", None),
    ],
)
def test_a_blank_quantity_in_a_long_table_is_named(text, warning):
    Path("book.csv").write_text(text)
    log = ReadingLog()
    read_positions(PositionsSettings(path="book.csv"), "scenarios.positions", Instruments(["Oil", "Gas"]), log)
    assert [warning in each for each in log.warnings] == ([] if warning is None else [True])
