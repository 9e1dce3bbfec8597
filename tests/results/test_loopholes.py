"""A run warns when its settings make rho lower than a user expects, and only then."""

import numpy as np
import pandas as pd
import pytest
from books import BOOK, FUND, moves
from helpers import exact, history, table

import srm_lightning as srm

ONE_LOSER = pd.DataFrame({"A": [-100.0, 0] * 50, "B": 0.0})
TAIL = {"floor": 0, "level": 0.5, "threshold": -1}


def find(result, words):
    return next((warning for warning in result.warnings if words in warning), None)


def test_unused_buffers_that_offset_losses_are_named():
    """A needs 90. B's buffer earns 100 at the default weight, which pays for all of that."""
    default, fund = (exact(ONE_LOSER, srm.PiecewiseLinear(w), buffers=[10, 200], **TAIL) for w in (0.5, 0))
    assert (default.rho, fund.rho) == pytest.approx((0, 89))
    assert "average 90.0" in find(default, "gain_weight") and not find(fund, "gain_weight")


@pytest.mark.parametrize("buffers", [0, [10, 0], [100, 200], [10, 0.01]])
def test_buffers_that_offset_nothing_are_not_named(buffers):
    assert not find(exact(ONE_LOSER, srm.PiecewiseLinear(), buffers=buffers, **TAIL), "gain_weight")


def mirrored(pnl, count=1, size=30):
    noise = np.random.default_rng(5).normal(size=(len(pnl), count)) * size
    return pnl.assign(D=pnl.D + noise.sum(1), **{f"Mirror{index}": -noise[:, index] for index in range(count)})


@pytest.mark.parametrize("count", [1, 3])
def test_offsetting_books_are_named(count):
    pnl = table(2000)
    pnl -= pnl.mean()
    netted, split = exact(pnl), exact(mirrored(pnl, count))
    warning = find(split, "offset each other")
    assert split.rho < netted.rho / 5 and not netted.warnings
    assert {name for name in split.allocations.index if repr(name) in warning} == set(split.allocations.index[3:])


def test_a_pair_is_found_in_a_system_that_is_riskier_than_it():
    pnl = table(2000, 8)
    pnl = pnl.add(5 * np.random.default_rng(1).normal(size=2000), axis=0)
    assert find(exact(mirrored(pnl, size=20)), "Mirror0")


@pytest.mark.parametrize(
    "settings",
    [
        {"floor": 0},
        {"groups": "none"},
        {"groups": {"one": list("ABCD"), "other": ["Mirror0"]}},
        {"utility": srm.Exponential(alpha=0.05)},
    ],
)
def test_offsetting_books_that_buy_nothing_are_not_named(settings):
    assert not find(exact(mirrored(table(2000)), **settings), "offset each other")


def test_ordinary_hedges_are_not_named():
    pnl = table(2000)
    rng = np.random.default_rng(0)
    assert not exact(pnl.assign(Hedge=-0.5 * pnl.D + 0.3 * rng.normal(size=2000))).warnings
    assert not exact(moves(2000), positions=BOOK).warnings
    assert not exact(rng.normal(size=(2000, 10)) @ rng.normal(size=(10, 74))).warnings


def test_streams_and_rolling_windows_warn_too():
    mirrored(table(30_000)).to_parquet("pnl.parquet")
    assert find(exact("pnl.parquet", stream=True), "Mirror0")
    assert find(exact("pnl.parquet", srm.PiecewiseLinear(), stream=True, buffers=20, **TAIL), "gain_weight")
    assert find(srm.rolling(mirrored(history(103)), window=100), "Mirror0")


@pytest.mark.parametrize("floor", [0, None, -1])
def test_splitting_is_said_to_change_nothing_only_with_a_floor_of_zero(floor):
    pnl = table(300)
    settings = FUND | {"buffers": 0, "floor": floor}
    whole = exact(pnl, **settings)
    split = exact(mirrored(pnl, size=3) if floor is None else pnl.assign(D=pnl.D / 2, E=pnl.D / 2), **settings)
    is_same = split.allocations.iloc[3:].sum() == pytest.approx(whole.allocations["D"])
    page = (whole.save("run") / "report.html").read_text()
    assert is_same == (floor == 0) == ("pays the same in total" in page) == (not find(whole, "splitting its book"))
