"""Write configs/synthetic_pnl.csv: two years of daily P&L for six firms that don't exist."""

from pathlib import Path

import numpy as np
import pandas as pd

DAYS = 500
SIZES = {"Bank A": 40, "Bank B": 25, "Bank C": 10, "Insurer A": 18, "Insurer B": 8, "Fund A": 12}
MARKET_LOADINGS = [0.8, 0.75, 0.6, 0.5, 0.4, -0.2]


def main() -> None:
    rng, loadings = np.random.default_rng(7), np.array(MARKET_LOADINGS)
    market, own = rng.standard_t(5, (DAYS, 1)), rng.standard_t(5, (DAYS, len(SIZES)))
    pnl = (loadings * market + np.sqrt(1 - loadings**2) * own) * list(SIZES.values())
    table = pd.DataFrame(pnl, pd.bdate_range("2024-01-01", periods=DAYS, name="Date"), list(SIZES))
    title = "Synthetic daily P&L in millions; made by scripts/make_example.py\n"
    text = table.to_csv(float_format="%.2f", lineterminator="\n")
    (Path(__file__).parents[1] / "configs/synthetic_pnl.csv").write_text(title + text, encoding="utf-8")


if __name__ == "__main__":
    main()
