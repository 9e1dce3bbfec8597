"""What the comparisons time. Each contender runs in a process of its own, and imports only what it needs."""

import json
import sys
import time
from functools import lru_cache
from typing import Any

import numpy as np

Report = dict[str, Any]

# On a large table, a tail's kinks keep SLSQP from a tighter tolerance, even in a thousand iterations.
TAIL_TOLERANCE = 1e-6


def ours(scenarios: Any, **settings: Any) -> Report:
    """`scenarios` is a law, or the path of an npy file."""
    import srm_lightning as srm

    result = srm.solve(scenarios, trainer={"accelerator": "cpu"}, **settings)
    gap = None if result.lower is None or result.upper is None else (result.upper - result.lower) / result.scale
    return {
        "seconds": result.seconds["solve"],
        "rho": result.rho,
        "allocations": result.allocations.tolist(),
        "gap": gap,
        "benchmark": result.benchmark,
        "history": result.history,
        "stages": result.seconds,
        "failure": "not converged" if result.converged is False else None,
    }


def windows(scenarios: str, loop_every: int = 0, **settings: Any) -> Report:
    """All windows of a Parquet history by `rolling`; or by a loop over `solve`, whose time is taken from a sample."""
    import pandas as pd

    import srm_lightning as srm

    pnl, window = pd.read_parquet(scenarios), settings.pop("window")
    solve, started = srm.solve, time.perf_counter()  # the first use imports torch
    if loop_every:
        ends = range(len(pnl), window - 1, -loop_every)
        rhos = [solve(pnl.iloc[end - window : end], method="reference", **settings).rho for end in ends]
        return {"seconds": (time.perf_counter() - started) * (len(pnl) - window + 1) / len(ends), "rho": rhos[0]}
    series = srm.rolling(pnl, window=window, **settings)
    failure = None if series.converged else "not converged"
    return {"seconds": time.perf_counter() - started, "rho": series.table["rho"].iloc[-1], "failure": failure}


def clarabel(scenarios: str, utility: dict[str, Any], threshold: float) -> Report:
    """The coupled problem as one conic programme in the positions. The density is the multiplier of their sum."""
    import cvxpy as cp

    pnl, started = np.load(scenarios), time.perf_counter()
    rows, count = pnl.shape
    positions, total = cp.Variable((rows, count)), cp.Variable()
    exponents = positions @ np.column_stack([np.diag(utility["alpha"]), utility["p"] * np.array(utility["beta"])])
    shared = cp.sum(positions, axis=1) == pnl.sum(1) + total
    acceptable = cp.sum(cp.exp(-exponents)) <= rows * (count + 1 - threshold)
    problem = cp.Problem(cp.Minimize(rows * total), [shared, acceptable])  # sums, so that each row's terms are near 1
    try:
        problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    except cp.SolverError:
        return {"seconds": time.perf_counter() - started, "failure": "solver error"}
    allocations = shared.dual_value / shared.dual_value.sum() @ (positions.value - pnl)
    return {
        "seconds": time.perf_counter() - started,
        "rho": float(total.value),
        "allocations": allocations.tolist(),
        "failure": None if problem.status == cp.OPTIMAL else problem.status,
    }


def highs(scenarios: str, buffers: list[float], groups: list[int], level: float, threshold: float) -> Report:
    """A fund by groups as one linear programme, in the form of Rockafellar and Uryasev.

    With a floor of zero only each group's loss beyond its buffers matters, and only in the rows where there is one.
    """
    import cvxpy as cp
    from scipy import sparse

    pnl, started = np.load(scenarios), time.perf_counter()
    needs = np.maximum(-pnl - buffers, 0) @ np.eye(max(groups) + 1)[groups]
    row, group = needs.nonzero()
    rows, row = np.unique(row, return_inverse=True)
    by_row = sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
    totals, uncovered = cp.Variable(needs.shape[1], nonneg=True), cp.Variable(len(row), nonneg=True)
    edge, excess = cp.Variable(nonneg=True), cp.Variable(len(rows), nonneg=True)
    rules = [
        uncovered >= needs[rows[row], group] - totals[group],
        excess >= by_row @ uncovered - edge,
        edge + cp.sum(excess) / (len(pnl) * (1 - level)) <= -threshold,
    ]
    problem = cp.Problem(cp.Minimize(cp.sum(totals)), rules)
    problem.solve(solver=cp.HIGHS)
    failure = None if problem.status == cp.OPTIMAL else problem.status
    return {"seconds": time.perf_counter() - started, "rho": float(problem.value), "failure": failure}


def pairwise_utility(z: Any) -> Any:
    """The pairwise loss of Armenti, Crepey, Drapeau and Papapantoleon (2018): gains count half, alone and in pairs."""
    import torch

    one, other = torch.triu_indices(z.shape[1], z.shape[1], 1)
    return sum(each.sum(1) - each.relu().sum(1) / 2 for each in (z, z[:, one] + z[:, other]))


def slsqp(scenarios: str, utility: dict[str, Any], level: float = 0.0) -> Report:
    """Deterministic cash under the piecewise linear utility, counted in each column's standard deviations."""
    from scipy.optimize import minimize

    pnl, started = np.load(scenarios), time.perf_counter()
    std, gain = pnl.std(0), utility["gain_weight"]
    standard, sizes = pnl / std, std / std.sum()
    mean = standard.mean(0)

    def expected_utility(cash: Any) -> Any:
        return sizes @ (gain * (mean + cash) + (1 - gain) * (np.minimum(standard, -cash).mean(0) + cash))

    def gradient(cash: Any) -> Any:
        return sizes * (gain + (1 - gain) * (standard < -cash).mean(0))

    @lru_cache(maxsize=1)  # SLSQP asks for the value and the gradient at the same point
    def tail(cash: tuple[float, ...]) -> tuple[Any, Any]:
        positions = standard + cash
        utilities = np.minimum(positions, 0) @ sizes * (1 - gain) + positions @ sizes * gain
        worst = np.argpartition(utilities, count := max(round(len(pnl) * (1 - level)), 1))[:count]
        return utilities[worst].mean(), sizes * (gain + (1 - gain) * (positions[worst] < 0).mean(0))

    on_the_tail = {"fun": lambda cash: tail(tuple(cash))[0], "jac": lambda cash: tail(tuple(cash))[1]}
    found = minimize(
        lambda cash: sizes @ cash,
        np.ones_like(std),
        jac=lambda _: sizes,
        method="SLSQP",
        constraints={"type": "ineq"} | (on_the_tail if level else {"fun": expected_utility, "jac": gradient}),
        options={"ftol": TAIL_TOLERANCE if level else 1e-10, "maxiter": 1000},
    )
    return {
        "seconds": time.perf_counter() - started,
        "rho": float(std @ found.x),
        "allocations": (std * found.x).tolist(),
        "failure": None if found.success else found.message,
    }


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
