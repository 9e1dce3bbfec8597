"""What scripts/benchmark.py times. Each contender runs in a process of its own, and imports only what it needs."""

import json
import resource
import statistics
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


def steps(scenarios: Any, utility: dict[str, Any], threshold: float, method: str, rounds: int) -> Report:
    """Seconds a step in each module, and in a bare loop over the same batches, loss and optimisers.

    The two take turns an epoch at a time, so that a busy machine slows both alike.
    """
    import pytorch_lightning as pl

    import srm_lightning as srm
    from srm_lightning.problem.catalogue import build_utility
    from srm_lightning.training.methods import METHODS
    from srm_lightning.training.trainer import quiet

    class Race(pl.Callback):
        def __init__(self, twin: Any) -> None:
            self.twin, self.ours, self.bare = twin, list[float](), list[float]()
            optimizers = twin.configure_optimizers()
            self.optimizers = optimizers if isinstance(optimizers, list) else [optimizers]
            for optimizer in self.optimizers:
                optimizer.param_groups[0]["lr"] = 1e-5

        def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
            self.started = time.perf_counter()

        def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
            twin, middle = self.twin, time.perf_counter()
            for batch in data.batches(twin.batching, trainer.current_epoch):
                for optimizer in self.optimizers:
                    optimizer.zero_grad()
                twin.formulation.loss(twin.problem, batch).backward()
                for optimizer in self.optimizers:
                    optimizer.step()
            self.ours.append((middle - self.started) / twin.batching.steps)
            self.bare.append((time.perf_counter() - middle) / twin.batching.steps)

    data = srm.ScenarioDataModule(scenarios)
    problem = srm.Problem(data.evaluation, build_utility(**utility), threshold=threshold)
    stage = {"batches_per_epoch": 50, "evaluate_every": rounds}
    chosen, report = METHODS[method](primal=stage, dual=stage), {}
    for kind in (srm.PrimalModule, srm.DualModule):
        race = Race(kind(problem, chosen))
        with quiet():
            trainer = pl.Trainer(accelerator="cpu", max_epochs=rounds, callbacks=[race], **_SILENT)
            trainer.fit(kind(problem, chosen), data)
        report[kind.stage] = [statistics.median(race.ours), statistics.median(race.bare)]
    return report


_SILENT: dict[str, Any] = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)

if __name__ == "__main__":
    outcome = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps(outcome | {"bytes": peak}))
