"""Positions as firms export them are read rightly, or the first line of advice leads to the right reading."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from books import BOOK, FUND, MARGINS, assert_same, long_form, moves
from helpers import exact

import srm_lightning as srm
from srm_lightning.config.overrides import load_config, parse_overrides
from srm_lightning.scenarios.positions import Instruments
from srm_lightning.scenarios.reading.plan import ReadingLog
from srm_lightning.scenarios.reading.positions import read_positions

TWO = {"A": {"Oil": 12.0, "Gas": 0.0}, "B": {"Oil": -3.0, "Gas": 4.0}}
ONE = {"Portfolio": {"Oil": -3.0, "Gas": 4.0}}


def read(text, *flags, names=("Oil", "Gas"), values="pnl"):
    Path("book.csv").write_text(text)
    config = load_config([], parse_overrides(["--scenarios.positions.path=book.csv", *flags]))
    log = ReadingLog()
    positions = read_positions(config.scenarios.positions, "scenarios.positions", Instruments(names, values), log)
    return positions.to_dict("index"), " ".join(log.warnings)


def follow_first_advice(text, **known):
    with pytest.raises(srm.InputError) as question:
        read(text, **known)
    return read(text, *shlex.split(question.value.advice[0])[1:], **known)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Member,Risk factor,Delta,Note\nA,Oil,12,\nB,Oil,-3,x\nB,Gas,4,\n", TWO),
        ("Member,Ticker,Quantity\nA,OIL,10\nA,Oil,2\nB,oil,-3\nB,gas,4\n", TWO),
        ("Member,OIL,gas\nA,12,0\nB,-3,4\n", TWO),
        ("Member,Tier,Oil,Gas\nA,gold,12,0\nB,silver,-3,4\n", TWO),
        ("As of,Who,Oil,Gas\n2024-01-02,A,12,0\n2024-01-02,B,-3,4\n", TWO),
        ("Member,Ticker,Side,Qty\nA,Oil,1,12\nB,Oil,2,3\nB,Gas,1,4\n", TWO),
        ("Member,Ticker,Side,Qty\nA,Oil,BUY,12\nB,Oil,SELL SHORT,3\nB,Gas,Buy to cover,4\n", TWO),
        ("Member|Ticker|Qty\nA|Oil|12\nB|Oil|3-\nB|Gas|4\nTRAILER|3|\n", TWO),
        ("Member,Ticker,Sum of Qty\nA,Oil,12\n,Gas,0\nA Total,,12\nB,Oil,-3\n,Gas,4\nB Total,,1\n", TWO),
        ("As of,Monday\nStock,-\nBond,-\nCash,-\n\nTicker,Qty,Price,Weight\nOil,-3,1.5,0.2\nGas,4,2.5,0.8\n", ONE),
        ("symbol,quantity,cost\nOil,-3,176.4\nGas,4,307\n", ONE),
        ("Instrument,Side,Quantity\nOil,Sell,3\nGas,Buy,4\n", ONE),
        ("Titel,Menge\nOil,-3\nGas,4\n", ONE),
        ("Date,Ticker,Quantity\n2024-01-02,Oil,-3\n2024-01-02,Gas,4\n", ONE),
        ("Ticker,Quantity\nOil,-3\nGas,4\nAccount Total,1\n", ONE),
        ("Oil,Gas\n-3,4\n", ONE),
        ("Date,Oil,Gas\n2024-01-02,-3,4\n", ONE),
    ],
)
def test_a_clear_table_is_read(text, expected):
    assert read(text)[0] == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("date,fund,ticker,shares\n2024-06-28,A,Oil,12\n2024-06-28,B,Oil,-3\n2024-06-28,B,Gas,4\n", TWO),
        ("Member,Commodity code,Spot,Delta\nA,Oil,70,12\nB,Oil,70,-3\nB,Gas,3,4\n", TWO),
        ("Ccy,Sector,Holder,Code,Px,Size\nUSD,x,A,Oil,70,12\nUSD,x,B,Oil,70,-3\nUSD,y,B,Gas,3,4\n", TWO),
        ("Member,Ticker,ISIN,Quantity\nA,CL,Oil,12\nB,CL,Oil,-3\nB,NG,Gas,4\n", TWO),
        ("Titel,Mitglied,Menge\nOil,A,12\nOil,B,-3\nGas,B,4\n", TWO),
        ("Ticker,A,B\nOil,12,-3\nGas,0,4\nTotal,12,1\n", TWO),
        ("Ticker,A,B,Group\nOil,12,-3,9\nGas,0,4,4\n", TWO),
        (
            "Member,Ticker,Prior Long,Prior Short,End Short,End Long\nA,Oil,1,1,0,12\nB,Oil,1,1,4,1\nB,Gas,1,0,0,4\n",
            TWO,
        ),
        ("Tier,Holder,Oil,Gas\ngold,A,12,0\ngold,B,-3,4\n", TWO),
        ("Oil,Gas,Holder\n12,0,A\n-3,4,B\n", TWO),
        ("CM,Account,Ticker,Qty\nA,House,Oil,10\nA,Client,Oil,2\nB,House,Oil,-3\nB,House,Gas,4\n", TWO),
        ("Member,Ticker,Opening Position,Closing Position\nA,Oil,-1,12\nB,Oil,1,-3\nB,Gas,1,4\n", TWO),
        ("Member,Ticker,Type,Profit,Volume\nA,Oil,buy,-1.5,12\nB,Oil,sell,1.5,3\nB,Gas,buy,1.5,4\n", TWO),
        ("Member,Ticker,Amount,Ccy,AmountUSD\nA,Oil,12,USD,12\nB,Oil,-3,USD,-3\nB,Gas,3,EUR,4\n", TWO),
        ("Kind,Symbol,Qty,Px\nData,Oil,-3,1.5\nData,Gas,4,2.5\nTotal,,1,\n", ONE),
        ("Ticker,Name,Quantity\nOil,Crude oil,-3\nGas,Natural gas,4\n", ONE),
        ("Ticker,Name,Sector,Shares,Price\nOil,Crude oil,Energy,-3,70\nGas,Natural gas,Energy,4,3\n", ONE),
    ],
)
def test_the_first_advice_reads_an_ambiguous_table(text, expected):
    assert follow_first_advice(text) == expected


def test_the_advice_joins_the_parts_of_an_instruments_name():
    text = "Member,Strike,Product,Type,Quantity\nA,,Oil,,5\nA,90,Oil,P,2\nB,100,Oil,C,-3\n"
    assert follow_first_advice(text, names=["Oil/P/90", "Oil/C/100", "Oil", "Gas"]) == {
        "A": {"Oil": 5, "Oil/P/90": 2, "Oil/C/100": 0},
        "B": {"Oil": 0, "Oil/P/90": 0, "Oil/C/100": -3},
    }


def test_names_that_differ_in_case_are_matched_only_if_that_is_unambiguous():
    assert list(read("Member,OIL,oil\nA,1,2\n", names=["Oil", "oil"])[0]["A"]) == ["OIL", "oil"]
    result = exact(moves(), positions=BOOK.rename(columns=str.upper))
    assert_same(result, exact(moves() @ BOOK.T))
    assert any("'OIL' to 'Oil'" in note for note in result.notes)


@pytest.mark.parametrize(
    "text",
    [
        "Member,Account,Instrument,Quantity\nA,House,Oil,100\nA,Client,Oil,-99\nB,,Oil,5\n",
        "Member,Account,Oil\nA,House,100\nA,Client,-99\nB,,5\n",
    ],
)
def test_netted_accounts_are_named_and_can_be_kept_apart(text):
    netted, warnings = read(text)
    assert netted == {"A": {"Oil": 1}, "B": {"Oil": 5}}
    assert "differ in 'Account' were netted, starting at row 3" in warnings
    apart = read(text, "--scenarios.positions.member_column=[Member, Account]")
    assert apart == ({"A/House": {"Oil": 100}, "A/Client": {"Oil": -99}, "B": {"Oil": 5}}, "")


def test_only_a_column_that_tells_rows_apart_is_said_to_be_netted():
    text = "Member,Product,Quantity,Strike,Region,Side\nA,Oil,3,90,EU,Buy\nA,Oil,3,100,EU,Sell\nB,Oil,1,,US,Buy\n"
    assert "differ in 'Strike' were netted" in read(text)[1]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["member_column=Membre"], "member_column: .*book.csv has no column 'Membre'. Did you mean 'Member'"),
        (["member_column=Member", "instrument_column=Member"], "named twice"),
        (["transposed=true", "quantity_column=Quantity"], "only instrument_column"),
    ],
)
def test_a_wrong_setting_is_refused(flags, words):
    with pytest.raises(srm.InputError, match=words):
        read("Member,Instrument,Quantity\nA,Oil,1\n", *(f"--scenarios.positions.{flag}" for flag in flags))


def test_money_is_offered_before_share_counts():
    text = "Member,Ticker,Quantity,Price,Market Value\nA,Oil,6,2,12\nB,Oil,-1.5,2,-3\nB,Gas,1,4,4\n"
    assert follow_first_advice(text, values="returns") == TWO
    assert read(text)[0]["A"]["Oil"] == 6


@pytest.mark.parametrize(
    ("text", "values", "words"),
    [
        ("Member,Ticker,Shares\nA,Oil,6.5\n", "returns", "amounts of money"),
        ("Member,Ticker,Menge\nA,Oil,6\n", "prices", "amounts of money"),
        ("Member,Oil,Gas\nA,6,100\n", "prices", "amounts of money"),
        ("Member,Ticker,Amount,Ccy\nA,Oil,6,USD\nA,Gas,6,JPY\n", "returns", "mixes the currencies 'JPY', 'USD'"),
        ("Member,Ticker,Shares\nA,Oil,6\n", "pnl", None),
        ("Member,Ticker,Market value\nA,Oil,6\n", "returns", None),
        ("Member,Oil,Gas\nA,6000,100\n", "returns", None),
    ],
)
def test_a_doubtful_unit_gets_a_warning(text, values, words):
    warnings = read(text, values=values)[1]
    assert words in warnings if words else not warnings


def test_values_without_the_signs_of_their_share_counts_get_a_warning():
    text = "Member,Ticker,Shares,Value\nA,Oil,-6,12\n"
    assert "every position was read as long" in read(text, "--scenarios.positions.quantity_column=Value")[1]


@pytest.mark.parametrize("values", ["pnl", "losses"])
@pytest.mark.parametrize("stream", [False, True])
def test_a_column_that_may_hold_weights_is_named(values, stream):
    weights = np.random.default_rng(0).exponential(size=150)
    moves().reset_index(drop=True).assign(Tin=moves(seed=1)["Oil"].to_numpy(), ratio=weights).to_parquet("m.parquet")
    settings = {"positions": BOOK, "values": values, "stream": stream}
    (warning,) = exact("m.parquet", **settings).warnings
    assert "No member holds 'ratio'," in warning
    assert "weight_column" in warning
    for answer in ({"weight_column": "ratio"}, {"exclude": "ratio"}):
        assert not any("No member" in warning for warning in exact("m.parquet", **settings, **answer).warnings)


def test_polars_works_as_pandas_does():
    members = MARGINS.rename("margin").reset_index()
    trades = pd.DataFrame({"Member": ["Alder"], "Instrument": ["Gas"], "Quantity": [2.0]})

    def run(convert):
        settings = FUND | {"buffers": "margin", "institution_table": convert(members)}
        before = exact(convert(moves()), positions=convert(long_form(BOOK)), **settings)
        return before.what_if(trades=convert(trades), institution_table=convert(members), buffers="margin")

    assert_same(run(pl.from_pandas), run(lambda frame: frame))


def test_trades_take_the_same_settings(command):
    exact(moves(), positions=BOOK, **FUND).save("run")
    Path("trades.csv").write_text("Who,What,Px,Size\nAlder,Gas,3.5,2\nBirch,Gas,3.5,-2\n")
    code, _, errors = command("what-if", "run", "--trades=trades.csv")
    advice = shlex.split(errors.split("Try: ")[1].splitlines()[0])
    assert (code, advice) == (2, ["--trades.member_column", "Who", "--trades.quantity_column", "Size"])
    assert command("what-if", "run", "--trades=trades.csv", "--output_dir=after", *advice)[0] == 0
    assert_same(srm.load("after"), exact(moves(), positions=BOOK.assign(Gas=BOOK["Gas"] + [2, -2, 0, 0]), **FUND))
    with pytest.raises(srm.InputError, match="which member trades"):
        srm.load("run").what_if(trades=pd.DataFrame({"Instrument": ["Gas"], "Quantity": [2.0]}))


@pytest.mark.parametrize("headings", ["Market Value,Notional Exposure", "Value (local),Value (base)"])
def test_the_money_at_risk_is_offered_first(headings):
    text = f"Member,Ticker,Contracts,{headings}\nA,Oil,6,-2,12\nB,Oil,-1,2,-3\nB,Gas,1,5,4\n"
    assert follow_first_advice(text, values="returns") == TWO


@pytest.mark.parametrize("arrange", [pd.DataFrame.reset_index, long_form])
def test_cash_can_be_excluded(arrange):
    arrange(BOOK.assign(Uninvested=5.0)).to_csv("book.csv", index=False)
    with pytest.raises(srm.InputError, match="position in 'Uninvested'") as question:
        exact(moves(), positions="book.csv")
    assert question.value.choices == ({"exclude": ["Uninvested"]},)
    assert_same(exact(moves(), positions={"path": "book.csv", "exclude": "Uninvested"}), exact(moves() @ BOOK.T))
    with pytest.raises(srm.InputError, match=r"exclude: .* has no column 'Quince'"):
        exact(moves(), positions={"path": "book.csv", "exclude": "Quince"})


def test_totals_that_could_pass_for_holdings_are_named():
    text = "Ticker,A,B,Group\nOil,12,-3,9\nGas,0,4,4\n"
    assert "'Group' is the sum of the other members" in read(text, "--scenarios.positions.transposed=true")[1]
    Path("book.csv").write_text("Row Labels,Sum of Lots\nAlder,3\nOil,1\nGas,2\nBirch,9\nOil,4\nBond,5\n")
    with pytest.raises(srm.InputError, match="members' subtotals") as refusal:
        exact(moves(), positions="book.csv")
    assert not refusal.value.advice
