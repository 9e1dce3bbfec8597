"""Rolling windows: each equals a run on its rows, and none sees what came later."""

import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import wandb
from helpers import GROUPS, exact, history, wandb_records

import srm_lightning as srm
from srm_lightning.output.terminal import ProgressBar
from srm_lightning.results.rolling import Window, compute_backtest

ROLLING = ["rolling", "--scenarios.path", "pnl.csv", "--wandb.mode", "disabled", "--window", 40]


def comings_and_goings():
    """B lists late, and from then on D stops trading."""
    pnl = history(100)
    pnl.iloc[:25, 1], pnl.iloc[50:, 3] = np.nan, 0
    return pnl


def by_name(*values):
    return dict(zip("ABCD", values, strict=True))


def of_members(value, names):
    if value is GROUPS:
        kept = {group: [name for name in own if name in names] for group, own in value.items()}
        return {group: own for group, own in kept.items() if own}
    if isinstance(value, dict):
        return {key: of_members(item, names) for key, item in value.items() if key not in set("ABCD") - set(names)}
    return value


def entropic(z):
    return (1 - torch.exp(-z / 4)).sum(1)


@pytest.mark.parametrize(
    ("utility", "settings"),
    [
        (None, {}),
        (None, {"level": 0.9, "volatility_decay": 0.9}),
        (None, {"level": 0.8, "groups": GROUPS, "floor": by_name(0, 0.5, 0, 1), "buffers": by_name(1, 0, 2, 1)}),
        ({"kind": "paired_exponential", "alpha": by_name(0.2, 0.3, 0.1, 0.2)}, {"groups": "none", "threshold": -1}),
        ({"kind": "coupled_exponential", "beta": by_name(0.1, 0.3, 0.05, 0.2)}, {"floor": 0, "level": 0.5}),
        (srm.PiecewiseLinear(0), {"level": 0.8, "threshold": -0.5, "floor": 0, "groups": GROUPS}),
        (srm.Quadratic(0.5), {"error_lag": 3}),
        (entropic, {"level": 0.7}),
    ],
)
@pytest.mark.slow
def test_a_window_equals_solve_on_its_rows(utility, settings):
    pnl = comings_and_goings()
    series = srm.rolling(pnl, utility, window=40, step=7, **settings)
    assert series.converged and list(series.table.index) == list(pnl.index[43::7])
    for date, row in series.table.iterrows():
        rows = pnl[:date].tail(40).dropna(axis=1).loc[:, lambda rows: rows.std() > 0]
        own = {key: of_members(value, list(rows)) for key, value in settings.items()}
        result = exact(rows, of_members(utility, list(rows)), **own)
        assert row["rho"] == pytest.approx(result.rho, abs=1e-6) and row["lower"] <= result.upper + 1e-12
        assert row["rho_stderr"] == pytest.approx(result.rho_stderr, rel=1e-3)
        assert series.allocations.loc[date].dropna().to_dict() == pytest.approx(result.allocations.to_dict(), abs=1e-4)
    assert series.allocations.notna().sum().to_dict() == by_name(9, 6, 9, 7)


def test_a_later_row_changes_no_earlier_window():
    pnl, settings = comings_and_goings(), {"window": 40, "level": 0.9, "volatility_decay": 0.94}
    changed = pnl.copy()
    changed.iloc[70] = [-500, np.nan, 3, 8]
    before, after = (srm.rolling(each, **settings).table for each in (pnl, changed.iloc[::-1]))
    pd.testing.assert_frame_equal(before.iloc[:30], after.iloc[:30], check_exact=True)
    assert before["rho"].iloc[30] == after["rho"].iloc[30] and after["next_loss"].iloc[30] == 489
    assert after["rho"].iloc[31] > 100 and np.isnan(after["allocation/B"].iloc[31])


def test_the_backtest_counts_losses_beyond_buffers_under_the_rows_weights():
    pnl, weights = history(80), np.linspace(0.5, 1.5, 80)
    series = srm.rolling(pnl, window=30, buffers=1, floor=0, level=0.6, weights=weights)
    losses, rho = (-pnl - 1).clip(lower=0).sum(axis=1).to_numpy(), series.table["rho"].to_numpy()
    assert series.table["next_loss"].tolist() == pytest.approx([*losses[30:], np.nan], nan_ok=True)
    predicted = sum(np.average(losses[t : t + 30] > rho[t], weights=weights[t : t + 30]) for t in range(50))
    assert series.backtest["exceedances"] == (losses[30:] > rho[:-1]).sum() > 0
    assert series.backtest["predicted_exceedances"] == pytest.approx(predicted)
    assert rho[-1] == pytest.approx(exact(pnl[50:], buffers=1, floor=0, level=0.6, weights=weights[50:]).rho)


def test_the_size_and_the_clustering_of_exceedances():
    losses = dict.fromkeys(range(50), 0) | {3: 2, 30: 3, 31: 6, 45: 5}
    dates = pd.date_range("2020-12-20", periods=51).astype(str)
    windows = [Window(dates[t], 1, next_loss=loss, exceeded=loss > 1, predicted=0.1) for t, loss in losses.items()]
    found = compute_backtest([*windows, Window(dates[50], 1)])
    assert {year: row["exceedances"] for year, row in found.pop("years").items()} == {"2020": 1, "2021": 3}
    assert found == pytest.approx(
        {"tested": 50, "exceedances": 4, "predicted_exceedances": 5, "mean_excess": 3, "worst_excess": 5}
        | {"worst_excess_date": dates[31], "back_to_back": 1, "back_to_back_if_independent": 0.24}
        | {"largest_cluster": 3, "largest_cluster_date": dates[45]}
    )


def test_the_command_writes_a_folder_that_repeats_and_is_never_overwritten(command):
    names = {"A": "=1+1", "B": "<script>$x$", "C": "_C"}
    comings_and_goings().rename(columns=names).to_csv("pnl.csv")
    code, output, _ = command(*ROLLING, "--output_dir", "run", "--primal.epochs", 3)
    output = " ".join(output.split())
    assert code == 0 and "61 windows of 40 rows" in output and "does not depend on primal.epochs" in output
    table, content = pd.read_csv("run/rolling.csv"), json.loads(Path("run/rolling.json").read_text())
    assert list(table)[:8] == [
        "date",
        "rho",
        "lower",
        "upper",
        "rho_stderr",
        "converged",
        "next_loss",
        "allocation/=1+1",
    ]
    assert (content["windows"], content["exceedances"]) == (61, (table["next_loss"] > table["rho"]).sum())
    page = Path("run/report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;$x$ joins" in page and "2021-03-12: D stops trading" in page
    assert command("rolling", "--config", "run/config.yaml", "--output_dir", "again")[0] == 0
    assert Path("again/rolling.csv").read_text() == Path("run/rolling.csv").read_text()
    assert "never overwritten" in command(*ROLLING, "--output_dir", "run")[2]
    assert "belongs to the command rolling" in command("train", "--config", "run/config.yaml")[2]


def test_a_series_from_memory_repeats_from_its_folder(command):
    utility, members = srm.Exponential([0.1, 0.2, 0.3, 0.4]), pd.DataFrame({"equity": by_name(1, 2, 0, 1)})
    settings = {"window": 40, "step": 9, "volatility_decay": 0.9, "institution_table": members, "buffers": "equity"}
    srm.rolling(comings_and_goings(), utility, output_dir="run", **settings)
    assert command("rolling", "--config", "run/config.yaml", "--output_dir", "again")[0] == 0
    assert Path("again/rolling.csv").read_text() == Path("run/rolling.csv").read_text()


def test_prices_in_long_form_give_the_same_series():
    returns = comings_and_goings() / 100
    prices = (1 + returns).cumprod()
    prices.stack().dropna().rename_axis(["Date", "Ticker"]).rename("Close").to_csv("prices.csv")
    read = srm.rolling("prices.csv", window=40, values="prices", exposures=100).table
    expected = srm.rolling(100 * prices.pct_change(fill_method=None).iloc[1:], window=40).table
    pd.testing.assert_frame_equal(read, expected, check_like=True)


@pytest.mark.parametrize(("missing", "windows"), [("drop", 36), ("zero", 61)])
def test_gaps_decide_no_membership_once_they_are_dropped_or_filled(missing, windows):
    series = srm.rolling(comings_and_goings(), window=40, missing=missing)
    assert series.allocations["B"].count() == len(series.table) == windows


def test_a_window_that_fails_is_marked_and_costs_no_other(command):
    pnl = history(100)
    for column in range(4):
        pnl.iloc[20 + column, column] = np.nan
    pnl.to_csv("pnl.csv")
    code, output, _ = command(*ROLLING, "--output_dir", "run")
    table, content = pd.read_csv("run/rolling.csv"), json.loads(Path("run/rolling.json").read_text())
    assert code == 3 and "no answer for 21 windows" in output and len(content["failures"]) == 21
    assert table["converged"].tolist() == table["rho"].notna().tolist() == [False] * 21 + [True] * 40


def test_a_window_that_does_not_converge_is_marked():
    series = srm.rolling(history(42), window=40, tolerance=1e-30)
    assert not series.table["converged"].any() and series.table["rho"].notna().all()
    assert not series.converged and "Not converged in 3 windows" in series.summary()


def test_an_interruption_keeps_the_finished_windows(command, monkeypatch):
    monkeypatch.setattr(
        ProgressBar, "advance", lambda _, __, done, ___: done == 5 and signal.raise_signal(signal.SIGINT)
    )
    history().to_csv("pnl.csv")
    code, _, errors = command(*ROLLING, "--output_dir", "run")
    assert code == 130 and "first 5 windows" in errors and len(pd.read_csv("run/rolling.csv")) == 5
    assert json.loads(Path("run/rolling.json").read_text())["interrupted"]
    with pytest.raises(KeyboardInterrupt) as stopped:
        srm.rolling(history(), window=40)
    assert "only the first 5 of 21 windows" in stopped.value.finished.warnings[0]


@pytest.mark.parametrize(
    ("pnl", "flags", "cause"),
    [
        (history(39), [], "window is 40 rows, but the table has only 39"),
        (history().iloc[[*range(60), 7]], [], "2021-01-13 is repeated"),
        (history().set_axis([f"path {n}" for n in range(60)]), [], "needs a date for every row"),
        (history(), ["--window", "null"], "window is required"),
        (history(), ["--step", 0], "step should be greater than 0"),
        (history(), ["--scenarios.holdout", 0.2], "takes no scenarios.holdout"),
        (history(), ["--buffers", "{A: 1, E: 2}"], "'E' is not an institution"),
        (history(), ["--threshold", 1e6], "supremum"),
        (history(), ["--error_lag", 21], "at most half"),
    ],
)
def test_bad_input_is_refused_with_its_cause(command, pnl, flags, cause):
    pnl.to_csv("pnl.csv")
    code, _, errors = command(*ROLLING, *flags)
    assert code == 2 and cause in errors and not list(Path().glob("runs/*/*"))


def test_a_single_window_has_a_page_and_leaves_the_threads_as_they_were():
    torch.set_num_threads(2)
    series, threads = srm.rolling(history(), window=60), torch.get_num_threads()
    torch.set_num_threads(1)
    assert threads == 2 and "1 window of 60 rows" in (series.save("run") / "report.html").read_text()


@pytest.mark.process
def test_the_series_is_one_wandb_run():
    series = srm.rolling(comings_and_goings(), window=90, output_dir="run", wandb={"mode": "offline"})
    wandb.teardown()
    (log,) = Path("run").glob("wandb/offline-run-*/*.wandb")
    items = [item for record in wandb_records(log) for item in record.history.item]
    logged = [json.loads(item.value_json) for item in items if "rolling/rho" in (item.key, *item.nested_key)]
    assert logged == series.table["rho"].tolist() and len(list(log.parent.glob("files/media/images/figures/*"))) == 4


def test_doubts_about_membership_are_warned_of():
    pnl = history()
    pnl.iloc[45, 0] = np.nan
    gap, columns = srm.rolling(pnl, entropic, window=40, step=10).warnings
    assert "gaps among the values of 'A'" in gap and "your utility saw only" in columns
    assert not srm.rolling(comings_and_goings(), window=40, step=30).warnings


def test_quiet_years_that_cannot_be_placed_get_no_dates():
    events = history().set_axis(pd.Index(np.arange(60) // 2 + 1990, name="Year")).abs().reset_index()
    settings = {"values": "losses", "period_column": "Year", "window": 20}
    assert srm.rolling(events, periods=30, **settings).table.index[-1].year == 2019
    with pytest.raises(srm.InputError, match="a row for its first period and for its last"):
        srm.rolling(events, periods=35, **settings)


def test_hours_go_on_when_the_clocks_go_back():
    hours = pd.date_range("2020-10-23", periods=60, freq="h", tz="Europe/London")
    series = srm.rolling(history().set_axis(hours), window=40)
    assert series.table["rho"].tolist() == srm.rolling(history(), window=40).table["rho"].tolist()
    assert "in UTC" in " ".join(series.notes)


def test_doubtful_days_and_months_get_advice_that_works(command):
    history().set_axis(pd.date_range("2000", periods=60, freq="MS").strftime("%d/%m/%Y")).to_csv("pnl.csv")
    code, _, errors = command(*ROLLING)
    assert code == 2 and "Try: --scenarios.day_first true" in errors
    assert "to 2004-12-01" in " ".join(command(*ROLLING, "--scenarios.day_first", "true")[1].split())
