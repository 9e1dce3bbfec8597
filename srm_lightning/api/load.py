"""Opening a saved run, and computing the results that a run of an earlier release lacks."""

from dataclasses import replace
from os import PathLike

import numpy as np

from srm_lightning.api.backends import ReferenceBackend
from srm_lightning.api.pipeline import run_pipeline
from srm_lightning.api.result import Result
from srm_lightning.api.run_inputs import build_config, recover_settings
from srm_lightning.api.spec import SAME_ALPHA, ProblemSpec
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.output.folder import to_local_path
from srm_lightning.output.store import read_result
from srm_lightning.problem.devices import default_to_cpu
from srm_lightning.problem.exponential import BaseExponential
from srm_lightning.problem.problem import Problem
from srm_lightning.ranks import Ranks
from srm_lightning.results.record import RunRecord

_OLD_RUN = "This run is from before format version 3"


@default_to_cpu()
def load(folder: str | PathLike[str], *, trust_code: bool = False) -> Result:
    """Open a saved run. No object is unpickled.

    Args:
        folder: A run's folder, from the command line or from `Result.save`.
        trust_code: Whether to import the network or utility of your own that the policy needs. That runs its module,
            which may lie in the run's folder. Without this, nothing that the run names is imported.

    Returns:
        The result, as the run gave it.

    Raises:
        InputError: If the folder holds no finished run, a damaged one, or one from a later release.

    Example:
        >>> import tempfile
        >>> import srm_lightning as srm
        >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], method="reference")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     srm.load(result.save(folder)).rho == result.rho
        True
    """
    record = read_result(to_local_path(folder), trust_code)
    if record._sensitivities is None and not record.sensitivity_notes:
        record = _add_sensitivities(record)
    return Result.from_record(record)


def _add_sensitivities(run: RunRecord) -> RunRecord:
    """Compute the sensitivities of a run that was saved without any, by solving its stored rows again.

    The run's own answer stays as it is. If the sensitivities can't be computed, a note says why.
    """
    if run.lower is None:
        return _with_note(run, f"{_OLD_RUN}. There are no sensitivities, since it has no proven bracket.")
    if run.config["utility"]["kind"] == "custom":
        reason = "they would need its utility. Run its config again"
        return _with_note(run, f"{_OLD_RUN}. There are no sensitivities, since {reason}.")
    try:
        spec = ProblemSpec.from_table(build_config(recover_settings(run), list(run.allocations.index)), run._scenarios)
        solved = run_pipeline(spec, ReferenceBackend(None if run._policy is None else run._policy.totals), Ranks())
    except (InputError, NumericalError) as error:
        return _with_note(run, f"{_OLD_RUN}, and its sensitivities can't be worked out. {error}")

    table = solved._sensitivities
    notes = solved.sensitivity_notes
    if table is not None and _could_alpha_follow_std(spec.problem):
        table["size"] = np.nan
        notes.append(
            f"{_OLD_RUN}, and didn't record whether alpha follows the standard deviations. So there is no "
            "sensitivity to size. Run it again with its original settings."
        )
    return replace(run, kappa=solved.kappa, _sensitivities=table, sensitivity_notes=notes)


def _with_note(run: RunRecord, note: str) -> RunRecord:
    return replace(run, sensitivity_notes=[note])


def _could_alpha_follow_std(problem: Problem) -> bool:
    """Return whether alpha times the standard deviation is the same for every institution."""
    if not isinstance(problem.utility, BaseExponential):
        return False
    per_std = (problem.utility.alpha * problem.measured_std).numpy()
    return bool(np.ptp(per_std) <= SAME_ALPHA * per_std.max())
