"""What the comparisons time. Each contender runs in a process of its own, and imports only what it needs."""

import json
import resource
import sys
import time
from typing import Any

import numpy as np

Report = dict[str, Any]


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
        "failure": "not converged" if result.converged is False else None,
    }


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


def slsqp(scenarios: str, utility: dict[str, Any]) -> Report:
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

    found = minimize(
        lambda cash: sizes @ cash,
        np.ones_like(std),
        jac=lambda _: sizes,
        method="SLSQP",
        constraints={"type": "ineq", "fun": expected_utility, "jac": gradient},
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    return {
        "seconds": time.perf_counter() - started,
        "rho": float(std @ found.x),
        "allocations": (std * found.x).tolist(),
        "failure": None if found.success else found.message,
    }


if __name__ == "__main__":
    outcome = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps(outcome | {"bytes": peak}))
