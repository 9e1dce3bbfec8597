"""Write the made-up tables under configs/. None of their firms exists."""

from pathlib import Path

import numpy as np
import pandas as pd

DAYS = 500
SIZES = {"Bank A": 40, "Bank B": 25, "Bank C": 10, "Insurer A": 18, "Insurer B": 8, "Fund A": 12}
MARKET_LOADINGS = [0.8, 0.75, 0.6, 0.5, 0.4, -0.2]

STRESS_SCENARIOS = 1000
# Each member of a clearing house: its region, its margin, and its typical loss if it defaults.
MEMBERS = {
    "Alder Bank": ("Europe", 120, 70),
    "Birch Securities": ("Europe", 60, 40),
    "Cedar Clearing": ("Europe", 30, 25),
    "Dogwood Capital": ("America", 150, 80),
    "Elm Futures": ("America", 45, 35),
    "Fir Markets": ("America", 25, 15),
    "Ginkgo Trust": ("Asia", 80, 50),
    "Hazel Brokers": ("Asia", 20, 20),
}


def write(name: str, title: str, table: pd.DataFrame, decimals: int) -> None:
    text = table.to_csv(float_format=f"%.{decimals}f", lineterminator="\n")
    path = Path(__file__).parents[1] / "configs" / name
    path.write_text(f"{title}; made by scripts/make_example.py\n{text}", encoding="utf-8")


def daily_pnl() -> None:
    """Two years of daily P&L for six firms."""
    rng, loadings = np.random.default_rng(7), np.array(MARKET_LOADINGS)
    market, own = rng.standard_t(5, (DAYS, 1)), rng.standard_t(5, (DAYS, len(SIZES)))
    pnl = (loadings * market + np.sqrt(1 - loadings**2) * own) * list(SIZES.values())
    table = pd.DataFrame(pnl, pd.bdate_range("2024-01-01", periods=DAYS, name="Date"), list(SIZES))
    write("synthetic_pnl.csv", "Synthetic daily P&L in millions", table, 2)


def default_fund() -> None:
    """A members' sheet, and lognormal losses with a factor for the world and one for each region."""
    members = pd.DataFrame(list(MEMBERS.values()), pd.Index(MEMBERS, name="member"), ["region", "margin", "typical"])
    rng, (region, regions) = np.random.default_rng(11), pd.factorize(members["region"])
    world, local, own = (rng.normal(size=(STRESS_SCENARIOS, size)) for size in (1, len(regions), len(members)))
    shocks = 0.5 * world + 0.5 * local[:, region] + 0.5**0.5 * own
    scenarios = pd.RangeIndex(1, STRESS_SCENARIOS + 1, name="Scenario")
    losses = pd.DataFrame(members["typical"].to_numpy() * np.exp(0.6 * shocks - 0.18), scenarios, list(MEMBERS))
    write("fund_members.csv", "Synthetic members with their margins in millions", members[["region", "margin"]], 0)
    write("fund_losses.csv", "Synthetic stress losses in millions", losses, 1)


def main() -> None:
    daily_pnl()
    default_fund()


if __name__ == "__main__":
    main()
