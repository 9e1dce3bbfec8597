"""Why the capital and its shares changed from one run to another, frozen."""

from dataclasses import dataclass

import pandas as pd

from srm_lightning.results.record import RunRecord

STEPS = ("scenarios", "positions", "buffers", "settings")
# Sampling alone makes a larger change than this many of its standard errors in one case of twenty.
USUAL_ERRORS = 1.96


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExplanationRecord:
    """The fields of an `Explanation`, which documents them."""

    before: RunRecord
    after: RunRecord
    table: pd.DataFrame
    totals: "pd.Series[float]"
    sampling_error: float | None
    sampling_errors: "pd.Series[float]"
    converged: bool
    notes: list[str]
    warnings: list[str]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(before={self.before.rho!r}, after={self.after.rho!r})"

    @property
    def within_sampling_error(self) -> bool | None:
        """Whether another sample alone could well have made the step `scenarios`; None if that is unknown."""
        if self.sampling_error is None:
            return None
        return bool(abs(self.totals["scenarios"]) <= USUAL_ERRORS * self.sampling_error)
