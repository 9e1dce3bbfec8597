"""Short pieces of work, timed within one process. Each figure is a median."""

import importlib.util
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

import srm_lightning as srm
from benchmarks import clearing
from benchmarks.tabulation import table
from srm_lightning.config import yaml_files

COUPLED = yaml_files.read(Path(__file__).absolute().parents[1] / "configs/coupled.yaml")
ALPHA, BETA, P = (np.array(COUPLED["utility"][key]) for key in ("alpha", "beta", "p"))


def seconds(work: Callable[[], object], rounds: int = 7) -> float:
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def _table(times: dict[str, float], unit: float) -> str:
    return table(
        ["Work", "Seconds", "Ratio"], ([name, f"{each:.4f}", f"{each / unit:.2f}"] for name, each in times.items())
    )


def _beta(rows: float) -> Any:
    return srm.ScenarioDataModule(kind="beta", n_train=1, n_test=round(rows)).evaluation.pnl


def positions(size: float, scratch: Path) -> str:
    """The clearing house's fund on 100,000 rows."""
    drawn = srm.ScenarioDataModule(clearing.LAW, n_train=1, n_test=round(100_000 * size)).evaluation
    moves, settings = pd.DataFrame(drawn.pnl, columns=drawn.names), clearing.fund() | {"positions": clearing.book()}
    result, trade = srm.solve(moves, **settings), pd.DataFrame({"I1": [0.5]}, ["M74"])

    def without_them() -> None:
        with mock.patch("srm_lightning.solvers.statistics.iterate_gradient_blocks", return_value=()):
            srm.solve(moves, **settings)

    work: dict[str, Callable[[], object]] = {
        "`solve`": lambda: srm.solve(moves, **settings),
        "`solve`, with the sensitivities left out": without_them,
        "A what-if of one trade": lambda: result.what_if(trades=trade),
    }
    rounds = [{name: seconds(each, 1) for name, each in work.items()} for _ in range(15)]  # they take turns
    times = {name: statistics.median(each[name] for each in rounds) for name in work}
    return _table(times, times["`solve`"])


def measure(size: float, scratch: Path) -> str:
    """The coupled utility on 2,000 x 10, beside cvxpylayers if that is installed, and else CVXPY's solve alone."""
    import cvxpy as cp

    pnl = torch.tensor(_beta(2000 * size), requires_grad=True)
    rows, count = pnl.shape
    ours = seconds(lambda: srm.SystemicRisk(COUPLED["utility"], threshold=COUPLED["threshold"])(pnl).backward())
    sums, place, total = cp.Parameter(rows), cp.Variable((rows, count)), cp.Variable()
    deficit = cp.sum(cp.exp(-place @ np.column_stack([np.diag(ALPHA), P * BETA])))
    rules = [cp.sum(place, axis=1) == sums + total, deficit <= rows * (count + 1 - COUPLED["threshold"])]
    problem, sums.value = cp.Problem(cp.Minimize(rows * total), rules), pnl.detach().sum(1).numpy()
    if importlib.util.find_spec("cvxpylayers") is None:
        peer = {"CVXPY with Clarabel, forward alone": seconds(lambda: problem.solve(solver=cp.CLARABEL), 3)}
    else:
        layer = importlib.import_module("cvxpylayers.torch").CvxpyLayer(problem, [sums], [total])
        peer = {"cvxpylayers, forward and backward": seconds(lambda: layer(pnl.sum(1))[0].backward(), 1)}
    return _table({"`SystemicRisk`, forward and backward, from no earlier answer": ours} | peer, ours)


def passes(size: float, scratch: Path) -> str:
    """The coupled utility on 50,000 x 10 on one thread, counted in NumPy's evaluations of U and its gradient."""
    pnl, threads = _beta(50_000 * size), torch.get_num_threads()

    def plain() -> tuple[Any, Any]:
        own, common = np.exp(-ALPHA * pnl), np.exp(-P * (pnl @ BETA))
        return (len(ALPHA) + 1 - own.sum(1) - common).mean(), ALPHA * own + P * np.outer(common, BETA)

    def solved(method: str) -> float:
        settings = {"threshold": COUPLED["threshold"], "benchmark": False, "trainer": {"accelerator": "cpu"}}
        runs = [srm.solve(pnl, COUPLED["utility"], method=method, **settings) for _ in range(5)]
        return statistics.median(run.seconds["solve"] or 0.0 for run in runs)

    torch.set_num_threads(1)
    with threadpool_limits(1):
        times = {
            "One plain pass": seconds(plain, 31),
            **{f"`{name}`": solved(name) for name in ("reference", "certified")},
        }
    torch.set_num_threads(threads)
    return _table(times, times["One plain pass"])
