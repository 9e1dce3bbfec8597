"""Size a default fund by importance sampling, under a law of your own with a copula and an option."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special, stats

import srm_lightning as srm

Array = NDArray[np.float64]


def price_put(spot: Array | float, strike: float = 0.9, total_volatility: float = 0.1) -> Array:
    """Return the Black-Scholes price of a put, with no interest."""
    d1 = np.log(spot / strike) / total_volatility + total_volatility / 2
    price: Array = strike * special.ndtr(total_volatility - d1) - spot * special.ndtr(-d1)
    return price


class Market(srm.Law):
    """Lognormal prices of an index and of oil, joined by a Student-t copula, and a put on the index."""

    names = ("Index", "Oil", "Index put")
    normals = 3  # There is one for each price, and one for the copula's chi-square variable.

    def from_normals(self, z: Array) -> Array:
        """Convert standard normals of shape (rows, 3) to the P&L of one unit of each instrument."""
        df = 4
        correlated = z[:, :2] @ np.linalg.cholesky([[1, 0.5], [0.5, 1]]).T
        t = correlated / np.sqrt(stats.chi2.ppf(special.ndtr(z[:, 2:]), df) / df)
        # A probability near 1 would round to 1 and give an infinite price, so both tails are computed as lower tails.
        shocks = -np.sign(t) * special.ndtri(stats.t.cdf(-np.abs(t), df))
        index, oil = np.exp(shocks * [0.05, 0.08]).T
        return np.column_stack([index - 1, oil - 1, price_put(index) - price_put(1.0)])


if __name__ == "__main__":
    books = {"Alder": [500, 0, -2000], "Birch": [-800, 300, 0], "Cedar": [300, -300, 2000]}
    positions = pd.DataFrame.from_dict(books, orient="index", columns=list(Market.names))
    fund = {"buffers": {"Alder": 150, "Birch": 90, "Cedar": 30}, "level": 0.99, "threshold": -2, "floor": 0}
    draws = {"sampling": "importance", "n_train": 1000, "n_test": 10_000}
    result = srm.solve(Market(), srm.PiecewiseLinear(0), positions=positions, method="reference", **fund, **draws)
    print(result.summary())
