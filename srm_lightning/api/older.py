"""The sensitivities of a run that was stored without any."""

from dataclasses import replace

import numpy as np
import torch

from srm_lightning.api.posed import config_for, settings_of
from srm_lightning.api.resolve import SAME_ALPHA, build_problem
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.problem.exponential import RiskAverse
from srm_lightning.problem.sample import Sample
from srm_lightning.results.build import measured
from srm_lightning.results.record import RunRecord
from srm_lightning.results.sensitivities import sensitivities
from srm_lightning.scenarios.sources import ScenarioSource
from srm_lightning.solvers.choice import solve_with_warm_start
from srm_lightning.solvers.sensitivity import kappa_of

_OLDER = "This run is from before format version 3"


@torch.no_grad()
def with_sensitivities(run: RunRecord) -> RunRecord:
    """Those that its stored rows give, by a solve from its totals. Its own answer stays as it is."""
    if run.lower is None or run.config["utility"]["kind"] == "custom":
        reason = (
            "it has no proven bracket" if run.lower is None else "they would need its utility. Run its config again"
        )
        return replace(run, sensitivity_notes=[f"{_OLDER}. There are no sensitivities, since {reason}."])
    try:
        config = config_for(settings_of(run), list(run.allocations.index))
        split = ScenarioSource(config.scenarios, run._scenarios, run._scenarios)
        problem = build_problem(config, split)
        sample = problem.with_buffers(Sample.from_table(run._scenarios))
        solution = solve_with_warm_start(
            problem, sample, config.tolerance, None if run._policy is None else run._policy.totals
        )
    except (InputError, NumericalError) as error:
        return replace(run, sensitivity_notes=[f"{_OLDER}, and its sensitivities can't be worked out. {error}"])
    table, notes = sensitivities(problem, split, sample, solution, measured(problem, split, sample, solution))
    if table is not None and isinstance(problem.utility, RiskAverse):
        per_std = (problem.utility.alpha * problem.measured_std).numpy()
        if np.ptp(per_std) <= SAME_ALPHA * per_std.max():
            table["size"] = np.nan
            notes.append(
                f"{_OLDER}, and didn't record whether alpha follows the standard deviations. So there is no "
                "sensitivity to size. Run it again as it was first asked for."
            )
    return replace(run, kappa=kappa_of(problem, solution), _sensitivities=table, sensitivity_notes=notes)
