"""Ordinary tables that resemble faulty ones are read, and the first advice for an ambiguous one is the likeliest."""

import shlex

import numpy as np
import pandas as pd
import pytest
from layouts import DAYS, MONTHS, NAMES, PNL, PRICES, RETURNS, assert_reads, moves, read

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.scenarios import read_scenarios

LONG_PRICES = PRICES.rename_axis(columns="ticker").stack().rename("close").reset_index()


@pytest.mark.parametrize("first", [True, False])
def test_a_full_date_outranks_its_own_parts(first):
    table = PRICES.assign(Year=DAYS.year, Month=DAYS.month).reset_index()
    columns = ["Date", "Year", "Month"] if first else ["Year", "Month", "Date"]
    assert_reads(read(table[[*columns, *NAMES]], "--values prices"), moves(PRICES))


def test_a_full_date_outranks_the_names_of_folders():
    PRICES.assign(year=DAYS.year, month=DAYS.month).reset_index().to_parquet("t", partition_cols=["year", "month"])
    assert_reads(read_scenarios(TableSettings(path="t", values="prices")), moves(PRICES))


@pytest.mark.parametrize("hours", [[6, 15, 20], [6, 15, 15]])
def test_long_prices_are_lined_up_by_the_day(hours):
    stamps = LONG_PRICES["Date"] + pd.to_timedelta(hours * len(DAYS), "h")
    table = LONG_PRICES.assign(closed_at=stamps)[["ticker", "closed_at", "Date", "close"]]
    assert_reads(read(table, "--values prices"), moves(PRICES))


@pytest.mark.parametrize(("values", "expected"), [("prices", "spot"), ("returns", "r1d")])
def test_the_first_advice_has_the_declared_kind_of_values(values, expected):
    table = LONG_PRICES.assign(r1d=PRICES.pct_change().fillna(0).stack().to_numpy())
    for columns in (["r1d", "close"], ["close", "r1d"]):
        with pytest.raises(InputError) as question:
            read(table[["Date", "ticker", *columns]].rename(columns={"close": "spot"}), f"--values {values}")
        assert shlex.split(question.value.advice[0])[-1] == expected


@pytest.mark.parametrize("loss", [-55, -66, -77, -88])
def test_a_fixed_loss_on_default_is_read_with_a_warning(loss):
    pnl = (PNL / 10).round(3)
    pnl.iloc[::9, 1] = loss
    found = read(pnl)
    assert_reads(found, pnl)
    assert f"{loss} stands apart" in found.warnings[0]


@pytest.mark.parametrize("limit", [99, 999, 9999])
def test_losses_that_are_stopped_at_a_limit_are_read(limit):
    pnl = pd.DataFrame(np.random.default_rng(0).normal(0, 0.6 * limit, (200, 3)), columns=NAMES).clip(-limit).round()
    assert_reads(read(pnl), pnl)


def test_volatile_returns_are_read_with_a_warning():
    returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.4, RETURNS.shape), MONTHS, NAMES).clip(-0.9).round(4)
    found = read(returns, "--values returns")
    assert_reads(found, returns)
    assert "typically moves by" in found.warnings[0]


@pytest.mark.parametrize("title", ["Scenarios for the 99 per cent VaR", "97.5 percent expected shortfall"])
def test_a_confidence_level_in_the_title_is_no_unit(title):
    assert_reads(read(f"{title}\n{RETURNS.to_csv()}", "--values returns"), RETURNS)


@pytest.mark.parametrize(("heading", "unit"), [("Shift", "bp"), ("dR", " bps"), ("Spot move", "%")])
def test_shocks_up_and_down_are_labels(heading, unit):
    labels = [f"{sign}{size}{unit}" for size in (12.5, 25, 50, 100) for sign in "+-" if unit != "%" or size > 20]
    pnl = PNL[: len(labels)].set_axis(pd.Index(labels, name=heading))
    assert_reads(read(pnl), pnl)


def test_digits_of_another_script_are_not_offered_as_a_gap():
    with pytest.raises(InputError, match=r"row 3, column 'B'.* is not a number") as refusal:
        read("A,B\n1.5,2.5\n2.5,\uff11\uff12\n3.5,4.5\n")
    assert not refusal.value.advice
