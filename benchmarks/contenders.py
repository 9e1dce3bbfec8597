"""The solvers that the benchmarks compare, called contenders.

Each contender runs in its own process, as `python contenders.py FUNCTION JSON_ARGUMENTS`, and prints its report as
JSON. It imports only what it needs, so that its time and memory include no other solver's libraries.

A report is a dictionary. It has the `seconds` of numerical work and, where the contender provides them, `rho`, the
`allocations` and the reason for a `failure`.
"""

import json
import sys
import time
from functools import lru_cache
from typing import Any

import numpy as np

Report = dict[str, Any]

SLSQP_TOLERANCE = 1e-10
# On a large table, the kinks of a tail mean keep SLSQP from reaching a tighter tolerance, even in 1,000 iterations.
TAIL_TOLERANCE = 1e-6


def solve_with_srm(scenarios: Any, **settings: Any) -> Report:
    """Solve a problem with srm-lightning on the CPU.

    Args:
        scenarios: The settings of a law, or the path of an npy file.
        **settings: Further arguments of `srm_lightning.solve`.

    Returns:
        A report that also has the `gap` as a fraction of the scale, the errors against the `benchmark`, the training
        `history` and the `stage_seconds`.
    """
    import srm_lightning as srm

    result = srm.solve(scenarios, trainer={"accelerator": "cpu"}, **settings)
    gap = None
    if result.lower is not None and result.upper is not None:
        gap = (result.upper - result.lower) / result.scale
    return {
        "seconds": result.seconds["solve"],
        "rho": result.rho,
        "allocations": result.allocations.tolist(),
        "gap": gap,
        "benchmark": result.benchmark,
        "history": result.history,
        "stage_seconds": result.seconds,
        "failure": "not converged" if result.converged is False else None,
    }


def solve_windows(scenarios: str, window: int, loop_every: int = 0, **settings: Any) -> Report:
    """Solve the rolling windows of a history, with `rolling` or with a loop over `solve`.

    Args:
        scenarios: The path of a Parquet file with one row per date.
        window: The number of rows in a window.
        loop_every: Zero to use `rolling`. Otherwise `solve` is called on one window in this many, and its time is
            scaled up to all the windows.
        **settings: The settings of the problem.

    Returns:
        A report whose `rho` is that of the last window.
    """
    import pandas as pd

    import srm_lightning as srm

    pnl = pd.read_parquet(scenarios)
    solve = srm.solve  # The first use imports torch, which must not be timed.
    started = time.perf_counter()
    if loop_every:
        window_ends = range(len(pnl), window - 1, -loop_every)
        rhos = [solve(pnl.iloc[end - window : end], method="reference", **settings).rho for end in window_ends]
        window_count = len(pnl) - window + 1
        return {"seconds": (time.perf_counter() - started) * window_count / len(window_ends), "rho": rhos[0]}
    series = srm.rolling(pnl, window=window, **settings)
    failure = None if series.converged else "not converged"
    return {"seconds": time.perf_counter() - started, "rho": series.table["rho"].iloc[-1], "failure": failure}


def solve_with_clarabel(scenarios: str, utility: dict[str, Any], threshold: float) -> Report:
    """Solve the coupled exponential problem as one conic programme, with CVXPY and Clarabel.

    The variables are the positions X + Y. The density is the multiplier of the constraint on their sum.

    Args:
        scenarios: The path of an npy file with the P&L, with one row per scenario.
        utility: The utility's `alpha`, `beta` and `p`.
        threshold: The lowest acceptable expected utility.
    """
    import cvxpy as cp

    pnl = np.load(scenarios)
    started = time.perf_counter()
    row_count, institution_count = pnl.shape
    positions = cp.Variable((row_count, institution_count))
    total = cp.Variable()
    exponents = positions @ np.column_stack([np.diag(utility["alpha"]), utility["p"] * np.array(utility["beta"])])
    sharing_constraint = cp.sum(positions, axis=1) == pnl.sum(1) + total
    # The utility and the objective are sums over the rows rather than means, so that each row's terms are near 1.
    utility_constraint = cp.sum(cp.exp(-exponents)) <= row_count * (institution_count + 1 - threshold)
    problem = cp.Problem(cp.Minimize(row_count * total), [sharing_constraint, utility_constraint])
    try:
        problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    except cp.SolverError:
        return {"seconds": time.perf_counter() - started, "failure": "solver error"}
    stress_weights = sharing_constraint.dual_value / sharing_constraint.dual_value.sum()
    allocations = stress_weights @ (positions.value - pnl)
    return {
        "seconds": time.perf_counter() - started,
        "rho": float(total.value),
        "allocations": allocations.tolist(),
        "failure": None if problem.status == cp.OPTIMAL else problem.status,
    }


def solve_with_highs(scenarios: str, buffers: list[float], groups: list[int], level: float, threshold: float) -> Report:
    """Solve a default fund with groups as one linear programme, with CVXPY and HiGHS.

    The programme has the form of Rockafellar and Uryasev. With a floor of zero, only each group's loss beyond its
    buffers (its need) matters. There is therefore a variable only for each row and group with a positive need.

    Args:
        scenarios: The path of an npy file with the P&L, with one row per scenario.
        buffers: The buffer of each institution.
        groups: The index of each institution's group.
        level: The tail level.
        threshold: The lowest acceptable mean utility in the tail.
    """
    import cvxpy as cp
    from scipy import sparse

    pnl = np.load(scenarios)
    started = time.perf_counter()
    needs = np.maximum(-pnl - buffers, 0) @ np.eye(max(groups) + 1)[groups]
    # From here on, `row_of_need` indexes `rows_with_need` rather than the whole table.
    row_of_need, group_of_need = needs.nonzero()
    rows_with_need, row_of_need = np.unique(row_of_need, return_inverse=True)
    need_count = len(row_of_need)
    sum_by_row = sparse.csr_array((np.ones(need_count), (row_of_need, np.arange(need_count))))

    totals = cp.Variable(needs.shape[1], nonneg=True)
    uncovered = cp.Variable(need_count, nonneg=True)
    value_at_risk = cp.Variable(nonneg=True)
    excess = cp.Variable(len(rows_with_need), nonneg=True)
    constraints = [
        uncovered >= needs[rows_with_need[row_of_need], group_of_need] - totals[group_of_need],
        excess >= sum_by_row @ uncovered - value_at_risk,
        value_at_risk + cp.sum(excess) / (len(pnl) * (1 - level)) <= -threshold,
    ]
    problem = cp.Problem(cp.Minimize(cp.sum(totals)), constraints)
    problem.solve(solver=cp.HIGHS)
    failure = None if problem.status == cp.OPTIMAL else problem.status
    return {"seconds": time.perf_counter() - started, "rho": float(problem.value), "failure": failure}


def solve_with_slsqp(scenarios: str, utility: dict[str, Any], level: float = 0.0) -> Report:
    """Find deterministic cash under the piecewise linear utility, with SciPy's SLSQP.

    Each institution's cash is measured in its own standard deviations, so that the variables are well scaled.

    Args:
        scenarios: The path of an npy file with the P&L, with one row per scenario.
        utility: The utility's `gain_weight`.
        level: The tail level, or zero to constrain the mean utility over all scenarios.
    """
    from scipy.optimize import minimize

    pnl = np.load(scenarios)
    started = time.perf_counter()
    gain_weight = utility["gain_weight"]
    std = pnl.std(0)
    scaled_pnl = pnl / std
    scaled_mean = scaled_pnl.mean(0)
    sizes = std / std.sum()

    def compute_mean_utility(cash: Any) -> Any:
        mean_negative_part = np.minimum(scaled_pnl, -cash).mean(0) + cash
        return sizes @ (gain_weight * (scaled_mean + cash) + (1 - gain_weight) * mean_negative_part)

    def compute_gradient(cash: Any) -> Any:
        return sizes * (gain_weight + (1 - gain_weight) * (scaled_pnl < -cash).mean(0))

    @lru_cache(maxsize=1)  # SLSQP asks for the value and the gradient at the same point.
    def evaluate_tail(cash: tuple[float, ...]) -> tuple[Any, Any]:
        """Return the mean utility in the tail, and a supergradient of it."""
        positions = scaled_pnl + cash
        utilities = np.minimum(positions, 0) @ sizes * (1 - gain_weight) + positions @ sizes * gain_weight
        tail_count = max(round(len(pnl) * (1 - level)), 1)
        tail_rows = np.argpartition(utilities, tail_count)[:tail_count]
        loss_frequency = (positions[tail_rows] < 0).mean(0)
        return utilities[tail_rows].mean(), sizes * (gain_weight + (1 - gain_weight) * loss_frequency)

    if level:
        tolerance = TAIL_TOLERANCE
        constraint = {
            "type": "ineq",
            "fun": lambda cash: evaluate_tail(tuple(cash))[0],
            "jac": lambda cash: evaluate_tail(tuple(cash))[1],
        }
    else:
        tolerance = SLSQP_TOLERANCE
        constraint = {"type": "ineq", "fun": compute_mean_utility, "jac": compute_gradient}
    solution = minimize(
        lambda cash: sizes @ cash,
        np.ones_like(std),
        jac=lambda _: sizes,
        method="SLSQP",
        constraints=constraint,
        options={"ftol": tolerance, "maxiter": 1000},
    )
    return {
        "seconds": time.perf_counter() - started,
        "rho": float(std @ solution.x),
        "allocations": (std * solution.x).tolist(),
        "failure": None if solution.success else solution.message,
    }


def pairwise_utility(positions: Any) -> Any:
    """Return the utility of the pairwise loss of Armenti, Crepey, Drapeau and Papapantoleon (2018).

    Losses count in full and gains count half, both for each institution and for the sum of each pair.

    Args:
        positions: A tensor with shape (scenarios, institutions).

    Returns:
        A tensor with shape (scenarios,).
    """
    import torch

    first, second = torch.triu_indices(positions.shape[1], positions.shape[1], 1)
    pair_sums = positions[:, first] + positions[:, second]
    return sum(terms.sum(1) - terms.relu().sum(1) / 2 for terms in (positions, pair_sums))


if __name__ == "__main__":
    contender = globals()[sys.argv[1]]
    arguments = json.loads(sys.argv[2])
    print(json.dumps(contender(**arguments)))
