"""`srm-lightning apply`."""

from pathlib import Path
from typing import Any

from srm_lightning.config import yaml_files
from srm_lightning.config.overrides import apply_overrides
from srm_lightning.config.settings import TableSettings
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, printable
from srm_lightning.results.files import write_csv
from srm_lightning.results.parquet import unused_name, write_columns
from srm_lightning.results.policy import NO_POLICY
from srm_lightning.results.store import RUN_FILES, read_policy, read_summary
from srm_lightning.scenarios.reading.scenarios import read_scenarios


def apply(folder: Path, file: Path, output: Path, overrides: dict[str, Any], trust_code: bool) -> int:
    if other := [key for key in overrides if not key.startswith("scenarios.")]:
        raise InputError(f"apply takes --output and --scenarios.* settings, not --{other[0]}.")
    if output.suffix not in (".csv", ".parquet"):
        raise InputError(f"--output must end in .csv or .parquet; got {output}.")
    # What the run's numbers meant holds for the new file too. How its file was laid out may not.
    inherited = read_summary(folder).get("read_as", {})
    if (policy := read_policy(folder, trust_code)) is None:
        raise InputError(NO_POLICY)
    policy.require_network()
    saved = yaml_files.read(folder / "config.yaml")
    tables = (saved.get("scenarios"), saved.get("institution_table"))
    sources = (table.get("path") if isinstance(table, dict) else table for table in tables)
    inputs = [file, *(Path(path) for path in sources if path), *(folder / name for name in RUN_FILES)]
    if output.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"--output {output} would overwrite the scenarios or a part of the run.")
    if overrides.get("scenarios.values") in ("pnl", "losses"):
        inherited.pop("exposures", None)
    settings = validate(apply_overrides({"scenarios": inherited | {"path": file}}, overrides)).scenarios
    if not isinstance(settings, TableSettings):
        raise InputError("apply reads a file, so scenarios.kind can't name a law.")
    if settings.volatility_decay is not None or settings.holdout:
        raise InputError("apply gives the cash for every row as it is, so it takes no volatility_decay or holdout.")
    scenarios = read_scenarios(settings, wanted=policy.names)
    far, labels = policy.far(scenarios.pnl), scenarios.labels
    columns: dict[str, Any] = dict(zip(policy.names, policy.cash(scenarios.pnl).T, strict=True))
    columns[flag := unused_name("outside_training_range", columns)] = far
    if output.suffix == ".parquet":
        write_columns(output, columns, labels)
    else:
        columns = columns if labels is None else {unused_name("scenario", columns): labels} | columns
        write_csv(output, list(columns), zip(*(values.tolist() for values in columns.values()), strict=True))
    lines = [
        *scenarios.notes,
        f"Wrote {output}. The cash in each row sums to {float(policy.totals.sum()):.8g}.",
    ]
    lines += [f"Warning: {warning}" for warning in scenarios.warnings]
    if far.any():
        lines.append(f"Warning: {far.sum():,} rows are far outside the training range; see the column {flag}.")
    print("\n".join(map(printable, lines)))
    return 0
