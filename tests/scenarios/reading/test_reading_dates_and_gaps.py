"""The dates of the rows that are read, and gaps that are kept for the caller."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.scenarios import read_scenarios

DAYS = pd.bdate_range("2024-01-10", periods=6, name="Date")
PRICES = pd.DataFrame({"A": [8.5, 9, 10, 8, 9, 12], "B": [4.5, 5, np.nan, 4, 5, 4], "C": 2.5}, DAYS)
FULL = PRICES.fillna(3)


def read(source, keep_gaps=False, **options):
    if isinstance(source, str):
        Path("t.csv").write_text(source)
        source, options = None, options | {"path": "t.csv"}
    return read_scenarios(TableSettings(**options), source, keep_gaps=keep_gaps)


def long(frame):
    return frame.stack().dropna().rename("Value").rename_axis(["Date", "Ticker"]).to_csv()


def side_by_side(frame):
    return pd.concat([frame[name].dropna().reset_index() for name in frame], axis=1).to_csv(index=False)


LAYOUTS = [lambda frame: frame, pd.DataFrame.to_csv, long, side_by_side, lambda frame: frame.T.to_csv()]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dates_follow_the_rows(layout):
    assert np.array_equal(read(layout(FULL)).dates, DAYS)
    assert np.array_equal(read(layout(FULL[::-1]), values="prices").dates, DAYS[1:])
    dropped = read(layout(PRICES), values="prices", missing="drop")
    assert np.array_equal(dropped.dates, DAYS[[1, 4, 5]])
    assert np.array_equal(dropped.take(np.array([2, 0])).dates, DAYS[[5, 1]])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_gaps_can_be_kept(layout):
    assert np.array_equal(read(layout(PRICES), keep_gaps=True).pnl, PRICES, equal_nan=True)
    found = read(layout(PRICES), keep_gaps=True, values="prices")
    assert np.array_equal(found.pnl, (PRICES / PRICES.shift() - 1)[1:], equal_nan=True)
    assert len(read(layout(PRICES), keep_gaps=True, missing="drop")) == 5
    with pytest.raises(InputError, match="missing"):
        read(layout(PRICES))


@pytest.mark.parametrize(
    ("index", "second"),
    [
        (DAYS.strftime("%Y-%m-%d"), "2024-01-11"),
        (DAYS.tz_localize("Asia/Tokyo"), "2024-01-11"),
        (pd.period_range("2020-01", periods=6, freq="M"), "2020-02-01"),
        (pd.period_range("2020-01", periods=6, freq="Q"), "2020-04-01"),
        (pd.period_range("2020", periods=6, freq="Y"), "2021-01-01"),
        (pd.period_range("2024-01-01", periods=6, freq="W"), "2024-01-14"),
        (pd.RangeIndex(2001, 2007, name="Year"), "2002-01-01"),
        (pd.Index([2001, 2002, 2003, 2004, 2005, 2006]), "2002-01-01"),
        (pd.Index(range(202001, 202007), name="Month"), "2020-02-01"),
    ],
)
def test_an_index_dates_the_rows(index, second):
    for source in (FULL.set_axis(index), FULL.set_axis(index).to_csv()):
        assert read(source).dates[1] == np.datetime64(second)


def test_rows_without_certain_dates():
    assert read(FULL.to_numpy()).dates is None and read(FULL.set_axis(list("uvwxyz"))).dates is None
    doubtful = "Date,A\n01/02/2024,1.5\n01/03/2024,2.5\n"
    assert read(doubtful).dates is None
    assert read(doubtful, day_first=True).dates[1] == np.datetime64("2024-03-01")
