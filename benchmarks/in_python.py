"""The parts of the benchmark that time short pieces of work within one process, and report median times.

The module `comparisons` describes the arguments and the return value of a part.
"""

import importlib.util
import itertools
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

import srm_lightning as srm
from benchmarks import clearing
from benchmarks.tabulation import format_table
from srm_lightning.config import yaml_files

COUPLED_CONFIG = yaml_files.read(Path(__file__).absolute().parents[1] / "configs/coupled.yaml")
UTILITY = COUPLED_CONFIG["utility"]
THRESHOLD = COUPLED_CONFIG["threshold"]
ALPHA = np.array(UTILITY["alpha"])
BETA = np.array(UTILITY["beta"])
P = UTILITY["p"]
# For N institutions, the coupled utility is U(x) = N + 1 - sum(exp(-x @ EXPONENT_MATRIX)). The shape is (N, N + 1).
EXPONENT_MATRIX = np.column_stack([np.diag(ALPHA), P * BETA])


def passes(size: float, scratch: Path) -> str:
    """Time the coupled problem on 50,000 x 10 scenarios on one thread, as a multiple of one plain pass."""
    pnl = _draw_beta_pnl(round(50_000 * size))
    plain_pass = make_plain_pass(pnl)
    check_plain_pass(plain_pass, pnl)

    def time_method(method: str) -> float:
        settings = {"threshold": THRESHOLD, "benchmark": False, "trainer": {"accelerator": "cpu"}}
        results = [srm.solve(pnl, UTILITY, method=method, **settings) for _ in range(5)]
        return statistics.median(result.seconds["solve"] or 0.0 for result in results)

    thread_count = torch.get_num_threads()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        times = {
            "One plain pass": _time_call(plain_pass, rounds=31),
            "`reference`": time_method("reference"),
            "`certified`": time_method("certified"),
        }
    torch.set_num_threads(thread_count)
    return _format_times(times)


def groups(size: float, scratch: Path) -> str:
    """Time the piecewise linear utility on 2,000 rows with more and more institutions, each in a group of its own."""
    rng = np.random.default_rng(0)
    row_count = round(2000 * size)
    counts = (125, 250, 500, 1000)
    sizes = np.exp(rng.normal(0, 0.5, max(counts)))
    own_shocks = rng.standard_normal((row_count, max(counts)))
    common_shock = rng.standard_normal((row_count, 1))
    tables = {"Correlated": sizes * (own_shocks + common_shock), "Independent": sizes * own_shocks}
    settings = {"groups": "none", "floor": 0, "method": "reference", "benchmark": False}

    rows = []
    for (label, pnl), level in itertools.product(tables.items(), (0.9, 0.99)):
        solves = [partial(srm.solve, pnl[:, :n], srm.PiecewiseLinear(0.5), level=level, **settings) for n in counts]
        rows.append([f"{label}, level {level}", *(f"{_time_call(solve, rounds=3):.2f}" for solve in solves)])
    return format_table(["Seconds", *(f"{count:,} groups" for count in counts)], rows)


def positions(size: float, scratch: Path) -> str:
    """Time the clearing house's fund on 100,000 rows, with and without sensitivities, and a what-if of one trade."""
    scenarios = srm.ScenarioDataModule(clearing.LAW, n_train=1, n_test=round(100_000 * size)).evaluation
    price_moves = pd.DataFrame(scenarios.pnl, columns=scenarios.names)
    settings = clearing.make_fund_config() | {"positions": clearing.make_positions()}
    result = srm.solve(price_moves, **settings)
    trade = pd.DataFrame({"I1": [0.5]}, index=["M74"])

    def solve_without_sensitivities() -> None:
        with mock.patch("srm_lightning.solvers.statistics.iterate_gradient_blocks", return_value=()):
            srm.solve(price_moves, **settings)

    tasks: dict[str, Callable[[], object]] = {
        "`solve`": lambda: srm.solve(price_moves, **settings),
        "`solve`, with the sensitivities left out": solve_without_sensitivities,
        "A what-if of one trade": lambda: result.what_if(trades=trade),
    }
    # The tasks take turns, so that a change in the machine's load affects them all alike.
    times: dict[str, list[float]] = {label: [] for label in tasks}
    for _ in range(15):
        for label, task in tasks.items():
            times[label].append(_time_call(task, rounds=1))
    return _format_times({label: statistics.median(seconds) for label, seconds in times.items()})


def bill(size: float, scratch: Path) -> str:
    """Time a bill for 500 members with positions in 90 instruments, from a saved run, in processor time."""
    rng = np.random.default_rng(0)
    members = [f"M{number + 1}" for number in range(500)]
    instruments = clearing.INSTRUMENTS
    quantities = rng.normal(size=(len(members), len(instruments))) * np.geomspace(0.1, 1, len(members))[:, None]
    book = pd.DataFrame(quantities, members, instruments)
    price_moves = pd.DataFrame(rng.standard_t(6, (round(20_000 * size), len(instruments))), columns=instruments)
    margins = clearing.MARGIN_IN_STDS * (price_moves @ book.T).std()
    settings = clearing.make_fund_config() | {"buffers": margins, "threshold": -margins.sum() / 500}
    run = srm.solve(price_moves, positions=book, **settings).save(scratch / "billed_run")
    stress = pd.DataFrame(5 * rng.normal(size=(200, len(instruments))), columns=instruments)
    rules: dict[str, Any] = {"minimum": 0.1, "round_to": 0.01, "previous": srm.bill(run)}

    rounds = []
    for number in range(3):
        started = time.process_time()
        result = srm.load(run)
        loaded = time.process_time()
        next_bill = srm.bill(result, stress, **rules)
        computed = time.process_time()
        next_bill.save(scratch / f"bill_{number}")
        saved = time.process_time()
        rounds.append([loaded - started, computed - loaded, saved - computed, saved - started])
    labels = ["Loading the run", "Computing the bill", "Writing the report and 500 statements", "All three"]
    rows = [[label, f"{seconds:.2f}"] for label, seconds in zip(labels, np.median(rounds, axis=0), strict=True)]
    return format_table(["Work", "Processor seconds"], rows)


def measure(size: float, scratch: Path) -> str:
    """Compare `SystemicRisk` with cvxpylayers, forward and backward, on the coupled utility and 2,000 x 10 scenarios.

    If cvxpylayers is not installed, CVXPY's forward solve is timed instead.
    """
    import cvxpy as cp

    pnl = torch.tensor(_draw_beta_pnl(round(2000 * size)), requires_grad=True)
    our_seconds = _time_call(lambda: srm.SystemicRisk(UTILITY, threshold=THRESHOLD)(pnl).backward(), rounds=7)
    times = {"`SystemicRisk`, forward and backward, from no earlier answer": our_seconds}

    row_count, institution_count = pnl.shape
    system_pnl = cp.Parameter(row_count)
    final_positions = cp.Variable((row_count, institution_count))
    total = cp.Variable()
    deficit = cp.sum(cp.exp(-final_positions @ EXPONENT_MATRIX))
    constraints = [
        cp.sum(final_positions, axis=1) == system_pnl + total,
        deficit <= row_count * (institution_count + 1 - THRESHOLD),
    ]
    problem = cp.Problem(cp.Minimize(row_count * total), constraints)
    system_pnl.value = pnl.detach().sum(1).numpy()
    if importlib.util.find_spec("cvxpylayers") is None:
        times["CVXPY with Clarabel, forward alone"] = _time_call(lambda: problem.solve(solver=cp.CLARABEL), rounds=3)
    else:
        layer = importlib.import_module("cvxpylayers.torch").CvxpyLayer(problem, [system_pnl], [total])
        times["cvxpylayers, forward and backward"] = _time_call(lambda: layer(pnl.sum(1))[0].backward(), rounds=1)
    return _format_times(times)


def make_plain_pass(pnl: Any) -> Callable[[], tuple[float, Any]]:
    """Build the plain pass, which evaluates the coupled utility and its gradient once in NumPy.

    The pass is the unit in which the solvers' times are counted, so it must be fast. Its arrays are allocated here,
    once. It uses matrix products throughout, because NumPy broadcasts and sums slowly along rows as short as these.

    Args:
        pnl: The P&L, with shape (scenarios, institutions).

    Returns:
        A function that returns the mean utility and each scenario's gradient, which has the shape of `pnl`. Every call
        overwrites the same gradient array.
    """
    row_count, institution_count = pnl.shape
    term_count = institution_count + 1
    negated_matrix = -EXPONENT_MATRIX
    transposed_matrix = np.ascontiguousarray(EXPONENT_MATRIX.T)
    ones = np.ones(term_count)
    terms = np.empty((row_count, term_count))
    row_sums = np.empty(row_count)
    gradient = np.empty((row_count, institution_count))

    def plain_pass() -> tuple[float, Any]:
        np.matmul(pnl, negated_matrix, out=terms)
        np.exp(terms, out=terms)
        np.matmul(terms, ones, out=row_sums)
        np.matmul(terms, transposed_matrix, out=gradient)
        return term_count - row_sums.mean(), gradient

    return plain_pass


def check_plain_pass(plain_pass: Callable[[], tuple[float, Any]], pnl: Any) -> None:
    """Check that the plain pass agrees with the straightforward formula, and raise AssertionError if it does not."""
    individual_terms = np.exp(-ALPHA * pnl)
    common_term = np.exp(-P * (pnl @ BETA))
    utilities = len(ALPHA) + 1 - individual_terms.sum(1) - common_term
    expected_gradient = ALPHA * individual_terms + P * np.outer(common_term, BETA)

    mean_utility, gradient = plain_pass()
    np.testing.assert_allclose(mean_utility, utilities.mean(), rtol=1e-10)
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-10)


def _time_call(function: Callable[[], object], rounds: int) -> float:
    """Call a function `rounds` times, and return the median time in seconds."""
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def _format_times(times: dict[str, float]) -> str:
    """Return a Markdown table of labelled times, each also shown as a multiple of the first."""
    baseline_seconds = next(iter(times.values()))
    rows = [[label, f"{seconds:.4f}", f"{seconds / baseline_seconds:.2f}"] for label, seconds in times.items()]
    return format_table(["Work", "Seconds", "Ratio"], rows)


def _draw_beta_pnl(row_count: int) -> Any:
    """Draw a P&L with shape (row_count, 10) from the Beta law."""
    return srm.ScenarioDataModule(kind="beta", n_train=1, n_test=row_count).evaluation.pnl
