"""The record of why the capital and its shares changed from one run to another."""

from dataclasses import dataclass

import pandas as pd

from srm_lightning.results.columns import Z_95
from srm_lightning.results.record import RunRecord
from srm_lightning.results.text import NEGLIGIBLE_AMOUNT

# The steps from the first run to the second, in the order in which they are taken.
STEPS = ("scenarios", "positions", "buffers", "settings")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExplanationRecord:
    """The data of an `Explanation`. That class documents the fields."""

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
        """Whether sampling alone could explain the step `scenarios`, at 95% confidence, or None if that is unknown."""
        if self.sampling_error is None:
            return None
        margin = max(Z_95 * self.sampling_error, NEGLIGIBLE_AMOUNT * self.before.scale)
        return bool(abs(self.totals["scenarios"]) <= margin)
