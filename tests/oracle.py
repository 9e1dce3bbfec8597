"""The sample problem in CVXPY, and random small instances of it. Nothing here uses the package's mathematics."""

import cvxpy as cp
import numpy as np
import pandas as pd

KINDS = ["exponential", "paired_exponential", "coupled_exponential", "quadratic", "piecewise_linear"]


def utilities(spec, z):
    """Each row's U, of a CVXPY expression or of numbers."""
    kind, count = spec["kind"], z.shape[1]
    if kind == "piecewise_linear":
        return cp.sum(cp.minimum(z, spec["gain_weight"] * z), axis=1)
    if kind == "worst_and_all":  # a user's own, with kinks
        return cp.min(z, axis=1) - cp.neg(cp.sum(z, axis=1))
    if kind == "quadratic":
        k, short = spec["interaction"], cp.neg(z)
        squares = (1 - k) * cp.sum(cp.square(short), axis=1) + k * cp.square(cp.sum(short, axis=1))
        return cp.sum(z, axis=1) - squares / 2
    alpha = np.asarray(spec["alpha"])
    decay = cp.exp(-z @ np.diag(alpha))
    if kind == "exponential":
        return (1 - decay) @ (1 / alpha)
    if kind == "paired_exponential":
        return count**2 / 2 - cp.square(cp.sum(decay, axis=1)) / 2
    return count + 1 - cp.sum(decay, axis=1) - cp.exp(-spec["p"] * z @ np.asarray(spec["beta"]))


def expected_utility(spec, z, p):
    return p @ utilities(spec, z)


def tail_mean(values, p, level):
    """Of numbers: the mean of their lowest 1 - level."""
    order = np.argsort(values)
    return np.diff(np.minimum(np.cumsum(p[order]), 1 - level), prepend=0) @ values[order] / (1 - level)


def optimum(pnl, utility, threshold=0.0, groups="all", floor=None, weights=None, level=0.0, buffers=0.0):
    """rho and the fair allocations, which come from the multipliers of the group totals."""
    names, p = list(pnl), np.ones(len(pnl)) if weights is None else np.asarray(weights)
    members = [names] if groups == "all" else [[n] for n in names] if groups == "none" else list(groups.values())
    membership = np.array([[name in group for group in members] for name in names], dtype=float)
    cash, totals, edge = cp.Variable(pnl.shape), cp.Variable((1, len(members))), cp.Variable()
    fixed = cash @ membership == np.ones((len(pnl), 1)) @ totals
    u, p = utilities(utility, pnl.to_numpy() + np.asarray(buffers) + cash), p / p.sum()
    rules = [fixed, (edge - p @ cp.pos(edge - u) / (1 - level) if level else p @ u) >= threshold]
    problem = cp.Problem(cp.Minimize(cp.sum(totals)), rules + ([] if floor is None else [cash >= floor]))
    problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, max_step_fraction=0.8)
    assert problem.status == cp.OPTIMAL
    stress = fixed.dual_value / fixed.dual_value.sum(0)
    return problem.value, ((stress @ membership.T) * cash.value).sum(0)


def random_problem(seed):
    """A table, and the other arguments of both `optimum` and `solve`."""
    rng = np.random.default_rng(seed)
    assert np.gcd(len(KINDS), 12) == 1  # or a utility would meet only some of the rules and the floors
    rows, count, kind = rng.integers(8, 40), rng.integers(2, 6), KINDS[seed % len(KINDS)]
    shocks = rng.standard_t(5, (rows, count)) + rng.uniform(0, 1) * rng.normal(size=(rows, 1))
    pnl = pd.DataFrame(shocks * rng.uniform(0.3, 2, count), columns=list("ABCDE"[:count]))
    alpha = (rng.uniform(0.2, 0.9, count) / pnl.std()).tolist()
    utility = {
        "coupled_exponential": {"alpha": alpha, "beta": rng.uniform(0, 0.3, count).tolist(), "p": 2.0},
        "quadratic": {"interaction": float(rng.choice([0, 0.4, 1]))},
        "piecewise_linear": {"gain_weight": rng.uniform(0.1, 0.8)},
    }.get(kind, {"alpha": alpha})
    order, cut = rng.permutation(list(pnl)).tolist(), rng.integers(1, count)
    return pnl, {
        "utility": {"kind": kind, **utility},
        "threshold": float(rng.choice([0, -0.5, 0.3])),
        "groups": ["all", "none", {"one": order[:cut], "two": order[cut:]}][seed % 3],
        "floor": [None, 0.0, None, -0.3][seed % 4],
        "weights": rng.uniform(0.2, 2, rows) if rng.random() < 0.5 else None,
    }


def random_tail_problem(seed):
    """A `random_problem` with a level, and perhaps buffers, ties, no weight on gains, or a user's kinked utility."""
    pnl, settings = random_problem(seed)
    rng = np.random.default_rng([seed, 1])
    settings["level"] = float(rng.choice([0, 0.5, 0.75, 0.9, 0.99], p=[0.1, 0.25, 0.25, 0.3, 0.1]))
    settings["buffers"] = (rng.uniform(0, 1, pnl.shape[1]) * rng.integers(2)).tolist()
    if rng.random() < 0.3:
        pnl = pnl.round()
        pnl.iloc[0] = -2.0  # so that no column is constant
    variant = rng.integers(7)
    if variant < 2:
        threshold = float(rng.choice([0, -0.01, -0.3, -1]))
        settings |= {"utility": {"kind": "piecewise_linear", "gain_weight": 0}, "threshold": threshold}
    elif variant == 2:
        settings |= {"utility": {"kind": "worst_and_all"}, "groups": "none"}
    return pnl, settings


def in_units(pnl, settings, unit):
    """The same problem with money counted in other units; None if its utility fixes the unit."""
    utility, floor = dict(settings["utility"]), settings["floor"]
    if utility["kind"] == "quadratic":
        return None
    utility |= {key: [each / unit for each in utility[key]] for key in ("alpha", "beta") if key in utility}
    in_money = utility["kind"] in ("exponential", "piecewise_linear", "worst_and_all")
    threshold = settings["threshold"] * (unit if in_money else 1)
    settings = settings | ({"buffers": [each * unit for each in settings["buffers"]]} if "buffers" in settings else {})
    return pnl * unit, settings | {"utility": utility, "threshold": threshold, "floor": floor and floor * unit}
