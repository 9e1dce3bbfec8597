"""Write the synthetic example tables in configs/. None of the firms in them exists."""

from pathlib import Path

import numpy as np
import pandas as pd

DAYS = 500
SIZES = {"Bank A": 40, "Bank B": 25, "Bank C": 10, "Insurer A": 18, "Insurer B": 8, "Fund A": 12}
MARKET_LOADINGS = [0.8, 0.75, 0.6, 0.5, 0.4, -0.2]

STRESS_SCENARIOS = 1000
# The region, the margin and the typical loss in default of each member of a clearing house.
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


def main() -> None:
    """Write all the example tables."""
    write_daily_pnl()
    write_default_fund()


def write_daily_pnl() -> None:
    """Write two years of daily P&L for six firms, which share one market factor."""
    rng = np.random.default_rng(7)
    loadings = np.array(MARKET_LOADINGS)
    market_shocks = rng.standard_t(5, (DAYS, 1))
    firm_shocks = rng.standard_t(5, (DAYS, len(SIZES)))
    pnl = (loadings * market_shocks + np.sqrt(1 - loadings**2) * firm_shocks) * list(SIZES.values())
    dates = pd.bdate_range("2024-01-01", periods=DAYS, name="Date")
    table = pd.DataFrame(pnl, index=dates, columns=list(SIZES))
    write_csv("synthetic_pnl.csv", "Synthetic daily P&L in millions", table, decimals=2)


def write_default_fund() -> None:
    """Write a table of members, and their lognormal losses, which have a global factor and one factor per region."""
    names = pd.Index(MEMBERS, name="member")
    members = pd.DataFrame(list(MEMBERS.values()), index=names, columns=["region", "margin", "typical"])
    region_indices, regions = pd.factorize(members["region"])
    rng = np.random.default_rng(11)
    global_shocks = rng.normal(size=(STRESS_SCENARIOS, 1))
    regional_shocks = rng.normal(size=(STRESS_SCENARIOS, len(regions)))
    member_shocks = rng.normal(size=(STRESS_SCENARIOS, len(members)))
    shocks = 0.5 * global_shocks + 0.5 * regional_shocks[:, region_indices] + 0.5**0.5 * member_shocks
    multipliers = np.exp(0.6 * shocks - 0.18)  # Subtracting 0.6**2 / 2 gives them a mean of 1.
    scenarios = pd.RangeIndex(1, STRESS_SCENARIOS + 1, name="Scenario")
    losses = pd.DataFrame(members["typical"].to_numpy() * multipliers, index=scenarios, columns=list(MEMBERS))
    member_table = members[["region", "margin"]]
    write_csv("fund_members.csv", "Synthetic members with their margins in millions", member_table, decimals=0)
    write_csv("fund_losses.csv", "Synthetic stress losses in millions", losses, decimals=1)


def write_csv(file_name: str, title: str, table: pd.DataFrame, decimals: int) -> None:
    """Write a table to configs/, below a title line that says where it came from."""
    text = table.to_csv(float_format=f"%.{decimals}f", lineterminator="\n")
    path = Path(__file__).parents[1] / "configs" / file_name
    path.write_text(f"{title}; made by scripts/make_example.py\n{text}", encoding="utf-8")


if __name__ == "__main__":
    main()
