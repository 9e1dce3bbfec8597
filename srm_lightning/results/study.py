"""The record of a study: the metrics of each run, and their means and standard deviations over the seeds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from srm_lightning.config.settings import ReportSettings
from srm_lightning.results.text import UNTESTED_NETWORK

# The metrics of a run, each with its heading in a printed table.
METRIC_LABELS = {
    "rho": "rho",
    "rho_error": "Error in rho",
    "gap": "Gap",
    "cash_ord": "Cash ORD",
    "density_ord": "Density ORD",
    "allocation_ord": "Allocation ORD",
    "seconds": "Time (s)",
}
# The CSV files also have the paper's penalty alpha_B, and its error.
METRICS = (*METRIC_LABELS, "penalty", "penalty_error")
# A number outside this range is printed with a power of ten.
_PLAIN_RANGE = (1e-3, 1e6)
_MAX_DIGITS = 6


class StudyRun(NamedTuple):
    """One run of a study.

    Attributes:
        combination: The index of its combination of settings.
        seed: Its seed.
        folder: The name of its folder within the study's, or None if nothing is written.
        result: The content of its `result.json`, or None if it failed.
        history: The metrics of each evaluation during its training.
        failure: The reason that it failed, or None.
    """

    combination: int
    seed: int
    folder: str | None
    result: Mapping[str, Any] | None = None
    history: Sequence[Mapping[str, Any]] = ()
    failure: str | None = None


class Estimate(NamedTuple):
    """A mean and a standard deviation as text, which are both to be multiplied by ten to the power `exponent`."""

    mean: str
    std: str | None
    exponent: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StudyRecord:
    """The runs of a study. Each of the `combinations` maps the varied keys to values that a table can show."""

    combinations: Sequence[Mapping[str, Any]]
    seeds: Sequence[int]
    _runs: Sequence[StudyRun]
    _labels: ReportSettings

    def __repr__(self) -> str:
        return f"{type(self).__name__}(combinations={len(self.combinations)}, seeds={len(self.seeds)})"

    @property
    def runs(self) -> pd.DataFrame:
        """One row per run: the varied keys, `seed`, the metrics, `converged`, `warnings`, `failure` and `folder`."""
        rows = []
        for run in self._runs:
            result = run.result or {}
            outcome = {
                "converged": result.get("converged"),
                "warnings": _join_warnings(result) or None,
                "failure": run.failure,
                "folder": run.folder,
            }
            rows.append({**self.combinations[run.combination], "seed": run.seed, **_extract_metrics(result), **outcome})
        return pd.DataFrame(rows).astype(dict.fromkeys(METRICS, float))

    @property
    def table(self) -> pd.DataFrame:
        """One row per combination: the varied keys, the number of finished `runs`, `rho_mean`, `rho_std` and so on.

        A metric that some of those runs lack has no mean, so that a mean never rests on a selection of the runs.
        """
        runs = self.runs
        rows = []
        for index, combination in enumerate(self.combinations):
            finished = runs[[run.combination == index and run.failure is None for run in self._runs]]
            row = {**combination, "runs": len(finished)}
            for metric in METRICS:
                row[f"{metric}_mean"] = finished[metric].mean(skipna=False)
                row[f"{metric}_std"] = finished[metric].std(ddof=1, skipna=False)
            rows.append(row)
        return pd.DataFrame(rows)

    @property
    def converged(self) -> bool:
        """Whether every run finished, and converged if its method can check that."""
        return all(run.result is not None and run.result["converged"] is not False for run in self._runs)

    @property
    def warnings(self) -> list[str]:
        """Sentences about each combination whose runs failed or gave warnings."""
        return [warning for index in range(len(self.combinations)) for warning in self.list_warnings(index)]

    def list_warnings(self, index: int) -> list[str]:
        """Count a combination's runs that failed and those that gave warnings, and quote the first of each."""
        runs = [run for run in self._runs if run.combination == index]
        failures = [run.failure for run in runs if run.failure is not None]
        warnings = list(filter(None, (_join_warnings(run.result or {}) for run in runs)))
        subject = f"With {self.describe_combination(index)}"
        return [
            f"{subject}, {len(texts)} of {len(runs)} runs {event}. The first says: {texts[0]}"
            for texts, event in ((failures, "failed, which the means leave out"), (warnings, "gave warnings"))
            if texts
        ]

    def describe_combination(self, index: int) -> str:
        """Return a phrase such as "method=paper, primal.lr=0.01"."""
        pairs = [f"{key}={value}" for key, value in self.combinations[index].items()]
        return ", ".join(pairs) or "the given settings"


def round_estimates(study: StudyRecord) -> dict[str, list[Estimate | None]]:
    """Return the rounded estimate for each combination, or None, under each printed metric that any of them has."""
    table = study.table
    columns = {}
    for metric in METRIC_LABELS:
        means = table[f"{metric}_mean"]
        if means.notna().any():
            pairs = zip(means, table[f"{metric}_std"], strict=True)
            columns[metric] = [None if math.isnan(mean) else round_estimate(mean, std) for mean, std in pairs]
    return columns


def round_estimate(mean: float, std: float) -> Estimate:
    """Round a standard deviation to two significant digits, and the mean to the same place. `std` may be NaN.

    >>> round_estimate(-5.61953, 0.00504), round_estimate(2.34e-5, 4.1e-6)
    (Estimate(mean='-5.6195', std='0.0050', exponent=0), Estimate(mean='2.34', std='0.41', exponent=-5))
    """
    magnitude = math.floor(math.log10(abs(mean))) if mean else 0
    exponent = 0 if _PLAIN_RANGE[0] <= abs(mean) < _PLAIN_RANGE[1] else magnitude
    last_place = math.floor(math.log10(std)) - 1 if std > 0 else magnitude - 4
    decimals = max(exponent - max(last_place, magnitude + 1 - _MAX_DIGITS), 0)
    unit = 10.0**exponent
    return Estimate(f"{mean / unit:.{decimals}f}", None if math.isnan(std) else f"{std / unit:.{decimals}f}", exponent)


def _join_warnings(result: Mapping[str, Any]) -> str:
    """Join a run's warnings. In a study, a network that was never put to the test counts as one too."""
    notes = [note for note in result.get("notes", ()) if note == UNTESTED_NETWORK]
    return " ".join([*result.get("warnings", ()), *notes])


def _extract_metrics(result: Mapping[str, Any]) -> dict[str, float | None]:
    """Return the metrics in the content of a `result.json`, with None for each that it lacks."""
    metrics = {name: (result.get("benchmark") or {}).get(name) for name in METRICS}

    def subtract(first: float | None, second: float | None) -> float | None:
        return None if first is None or second is None else abs(first - second)

    return metrics | {
        "rho": result.get("rho"),
        "gap": subtract(result.get("upper"), result.get("lower")),
        "seconds": result.get("seconds", {}).get("solve"),
        "penalty": result.get("penalty"),
        "penalty_error": subtract(result.get("penalty"), metrics["penalty"]),
    }
