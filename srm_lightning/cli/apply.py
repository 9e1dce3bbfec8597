"""The command `srm-lightning apply`, which computes the cash for new scenarios from a saved run's policy."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from srm_lightning.config import yaml_files
from srm_lightning.config.overrides import apply_overrides
from srm_lightning.config.table_settings import TableSettings
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, escape_controls
from srm_lightning.output.digests import find_edited_files
from srm_lightning.output.files import make_unique_name, write_columns, write_csv
from srm_lightning.output.store import RUN_FILES, describe_edits, read_policy, read_result_json, read_run_positions
from srm_lightning.output.terminal import format_table
from srm_lightning.results.policy import NO_POLICY
from srm_lightning.results.text import format_money
from srm_lightning.scenarios.positions import (
    compute_member_pnl,
    held_instruments,
    make_unit_pnl_settings,
    reword_notes_for_instruments,
)
from srm_lightning.scenarios.reading.scenarios import read_scenarios
from srm_lightning.scenarios.table import Array, ScenarioTable


def apply(
    folder: Path, file: Path, output: Path, draws_output: Path | None, overrides: dict[str, Any], trust_code: bool
) -> int:
    """Write the cash that a saved run's policy gives each institution in new scenarios, and print a summary.

    Args:
        folder: The folder of the run.
        file: The file of new scenarios.
        output: The CSV or Parquet file for the cash.
        draws_output: The CSV or Parquet file for the amounts that are drawn, uncovered and unused, or None.
        overrides: The values of the `--scenarios.*` flags, by dotted key.
        trust_code: Whether the policy may import the user's code that the run names.

    Returns:
        The exit code, which is 0.

    Raises:
        InputError: If the run, the scenarios, a flag or an output path cannot be used.
    """
    for key in overrides:
        if not key.startswith("scenarios."):
            raise InputError(f"apply takes --output, --draws and --scenarios.* settings, not --{key}.")
    stored = read_result_json(folder)
    edited_files = find_edited_files(folder, stored)
    # The new file inherits the settings that say what the numbers mean. Its layout may differ, and is detected anew.
    inherited_settings = stored.get("read_as", {})
    outputs = {"--output": output}
    if draws_output is not None:
        outputs["--draws"] = draws_output
    _check_outputs(outputs, folder, file)
    policy = read_policy(folder, trust_code)
    if policy is None:
        raise InputError(NO_POLICY)
    policy.require_code()
    settings = _build_settings(inherited_settings | {"path": file}, overrides)
    scenarios = _read_new_scenarios(settings, folder, policy.names)

    is_outside_range = policy.is_far(scenarios.pnl)
    cash = policy.cash(scenarios.pnl)
    columns: dict[str, Any] = dict(zip(policy.names, cash.T, strict=True))
    flag_column = make_unique_name("outside_training_range", columns)
    columns[flag_column] = is_outside_range
    _write_table(output, columns, scenarios.labels)
    total = float(policy.totals.sum())
    lines = [*scenarios.notes, f"Wrote {output}. The cash in each row sums to {total:.8g}."]

    is_fund = policy.std is not None
    if draws_output is not None or is_fund:
        draws = policy.draws(scenarios.pnl, cash)
        if draws_output is None:
            lines.append("That includes cash that no one needs. --draws FILE writes what each institution draws.")
        else:
            _write_table(draws_output, draws, scenarios.labels)
            lines.append(f"Wrote {draws_output}.")
        lines += ["", *_format_draws(draws, scenarios.probabilities, total).splitlines()]

    lines += [f"Warning: {warning}" for warning in scenarios.warnings]
    if edited_files:
        lines.append(f"Warning: {describe_edits(edited_files)}")
    if is_outside_range.any():
        count = is_outside_range.sum()
        lines.append(f"Warning: {count:,} rows are far outside the training range; see the column {flag_column}.")
    print("\n".join(map(escape_controls, lines)))
    return 0


def _check_outputs(outputs: dict[str, Path], folder: Path, file: Path) -> None:
    """Check that the outputs can be written, and that they overwrite neither an input nor each other.

    All the outputs are checked before any is written, so that an error leaves every file as it was.

    Args:
        outputs: The output files, by the flag that names them.
        folder: The folder of the run.
        file: The file of new scenarios.
    """
    inputs = [file, *_list_run_inputs(folder), *(folder / name for name in RUN_FILES)]
    for flag, output in outputs.items():
        if output.suffix not in (".csv", ".parquet"):
            raise InputError(f"{flag} must end in .csv or .parquet; got {output}.")
        if output.resolve() in [path.resolve() for path in inputs]:
            raise InputError(f"{flag} {output} would overwrite the scenarios or a part of the run.")
        if not output.parent.is_dir():
            raise InputError(f"Can't write {output}: there is no folder {output.parent}.")
    if len({output.resolve() for output in outputs.values()}) < len(outputs):
        raise InputError(f"--draws and --output both name {outputs['--draws']}. Give each a file of its own.")


def _list_run_inputs(folder: Path) -> list[Path]:
    """Return the paths of the scenarios, the institution table and the positions that a run's saved config names."""
    config = yaml_files.read(folder / "config.yaml")
    paths = []
    for table in (config.get("scenarios"), config.get("institution_table"), config["scenarios"].get("positions")):
        path = table.get("path") if isinstance(table, dict) else table
        if path:
            paths.append(Path(path))
    return paths


def _build_settings(inherited_settings: dict[str, Any], overrides: dict[str, Any]) -> TableSettings:
    """Combine the run's settings for reading with the flags, and refuse any setting that `apply` cannot use."""
    if overrides.get("scenarios.values") in ("pnl", "losses"):
        inherited_settings.pop("exposures", None)  # The new values are already money.
    settings = validate(apply_overrides({"scenarios": inherited_settings}, overrides)).scenarios
    if not isinstance(settings, TableSettings):
        raise InputError("apply reads a file, so scenarios.kind can't name a law.")
    if settings.columns is not None or settings.positions is not None:
        raise InputError("apply takes the institutions from the run, so it takes no scenarios.columns or positions.")
    if settings.stream is True:
        raise InputError("apply holds the new scenarios in memory, so it takes no scenarios.stream.")
    if settings.volatility_decay is not None or settings.holdout or settings.seed is not None:
        raise InputError(
            "apply gives the cash for every row as it is, so it takes no volatility_decay, holdout or seed."
        )
    return settings


def _read_new_scenarios(settings: TableSettings, folder: Path, names: Sequence[str]) -> ScenarioTable:
    """Read the P&L of the named institutions, or compute it from instruments if the run in `folder` has positions."""
    positions = read_run_positions(folder)
    if positions is None:
        return read_scenarios(settings, wanted=names)
    if settings.exposures is not None:
        raise InputError("This run's positions say how much money is held, so apply takes no scenarios.exposures.")
    instruments = read_scenarios(make_unit_pnl_settings(settings), wanted=held_instruments(positions))
    return replace(compute_member_pnl(instruments, positions), notes=reword_notes_for_instruments(instruments.notes))


def _write_table(path: Path, columns: dict[str, Any], labels: Any) -> None:
    """Write columns as Parquet or CSV, according to the path's suffix, with the scenarios' labels if there are any."""
    if path.suffix == ".parquet":
        write_columns(path, columns, labels)
        return
    if labels is not None:
        columns = {make_unique_name("scenario", columns): labels} | columns
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    write_csv(path, list(columns), rows)


def _format_draws(draws: dict[str, Array], probabilities: Array, total: float) -> str:
    """Format a table of the total amounts that are drawn, uncovered and unused.

    Args:
        draws: Columns with shape (M,), whose names start with "drawn/", "uncovered/" or "unused/".
        probabilities: The probabilities of the scenarios, with shape (M,).
        total: The total cash, which decides how many digits are shown.

    Returns:
        The three amounts if there is one scenario, and otherwise their statistics over the scenarios.
    """
    sums = {}
    for category in ("drawn", "uncovered", "unused"):
        sums[category] = np.sum([column for name, column in draws.items() if name.startswith(f"{category}/")], axis=0)
    scale = abs(total) or float(sums["uncovered"].max()) or 1.0
    if len(probabilities) == 1:
        return format_table(
            [[category.title(), format_money(float(values[0]), scale)] for category, values in sums.items()]
        )
    rows = [["In a scenario", "Mean", "Least", "Most", "Scenarios with any"]]
    for category, values in sums.items():
        statistics = (probabilities @ values, values.min(), values.max())
        amounts = [format_money(float(statistic), scale) for statistic in statistics]
        rows.append([category.title(), *amounts, f"{(values > 0).sum():,} of {len(values):,}"])
    return format_table(rows)
