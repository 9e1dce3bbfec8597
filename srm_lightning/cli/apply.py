"""`srm-lightning apply`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from srm_lightning.config import yaml_files
from srm_lightning.config.overrides import apply_overrides
from srm_lightning.config.table_settings import TableSettings
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, escape_controls
from srm_lightning.output.files import unused_name, write_columns, write_csv
from srm_lightning.output.store import RUN_FILES, read_policy, read_run_positions, read_summary
from srm_lightning.output.terminal import aligned
from srm_lightning.results.policy import NO_POLICY
from srm_lightning.results.text import money
from srm_lightning.scenarios.positions import as_instruments, held_instruments, members_pnl, of_one_unit
from srm_lightning.scenarios.reading.scenarios import read_scenarios
from srm_lightning.scenarios.table import Array


def apply(
    folder: Path, file: Path, output: Path, draws_output: Path | None, overrides: dict[str, Any], trust_code: bool
) -> int:
    if other := [key for key in overrides if not key.startswith("scenarios.")]:
        raise InputError(f"apply takes --output, --draws and --scenarios.* settings, not --{other[0]}.")
    # What the run's numbers meant holds for the new file too. How its file was laid out may not.
    inherited = read_summary(folder).get("read_as", {})
    _check_outputs({"--output": output} | ({} if draws_output is None else {"--draws": draws_output}), folder, file)
    if (policy := read_policy(folder, trust_code)) is None:
        raise InputError(NO_POLICY)
    policy.require_code()
    settings, positions = _settings(inherited | {"path": file}, overrides), read_run_positions(folder)
    if positions is None:
        scenarios = read_scenarios(settings, wanted=policy.names)
    elif settings.exposures is not None:
        raise InputError("This run has positions, which are the money held, so apply takes no scenarios.exposures.")
    else:
        moves = read_scenarios(of_one_unit(settings), wanted=held_instruments(positions))
        scenarios = replace(members_pnl(moves, positions), notes=as_instruments(moves.notes))
    far, cash = policy.far(scenarios.pnl), policy.cash(scenarios.pnl)
    columns: dict[str, Any] = dict(zip(policy.names, cash.T, strict=True))
    columns[flag := unused_name("outside_training_range", columns)] = far
    _write(output, columns, scenarios.labels)
    total = float(policy.totals.sum())
    lines = [*scenarios.notes, f"Wrote {output}. The cash in each row sums to {total:.8g}."]
    if draws_output is not None or policy.std is not None:
        draws = policy.draws(scenarios.pnl, cash)
        if draws_output is None:
            lines.append("That includes what no one needs. --draws FILE writes what each institution draws.")
        else:
            _write(draws_output, draws, scenarios.labels)
            lines.append(f"Wrote {draws_output}.")
        lines += ["", *_amounts(draws, scenarios.probabilities, total).splitlines()]
    lines += [f"Warning: {warning}" for warning in scenarios.warnings]
    if far.any():
        lines.append(f"Warning: {far.sum():,} rows are far outside the training range; see the column {flag}.")
    print("\n".join(map(escape_controls, lines)))
    return 0


def _check_outputs(outputs: dict[str, Path], folder: Path, file: Path) -> None:
    """Before either file is written, so that a refusal changes nothing."""
    saved = yaml_files.read(folder / "config.yaml")
    tables = (saved.get("scenarios"), saved.get("institution_table"), saved["scenarios"].get("positions"))
    sources = (table.get("path") if isinstance(table, dict) else table for table in tables)
    inputs = [file, *(Path(path) for path in sources if path), *(folder / name for name in RUN_FILES)]
    for flag, output in outputs.items():
        if output.suffix not in (".csv", ".parquet"):
            raise InputError(f"{flag} must end in .csv or .parquet; got {output}.")
        if output.resolve() in [path.resolve() for path in inputs]:
            raise InputError(f"{flag} {output} would overwrite the scenarios or a part of the run.")
        if not output.parent.is_dir():
            raise InputError(f"Can't write {output}: there is no folder {output.parent}.")
    if len({output.resolve() for output in outputs.values()}) < len(outputs):
        raise InputError(f"--draws and --output both name {outputs['--draws']}. Give each a file of its own.")


def _settings(inherited: dict[str, Any], overrides: dict[str, Any]) -> TableSettings:
    if overrides.get("scenarios.values") in ("pnl", "losses"):
        inherited.pop("exposures", None)
    settings = validate(apply_overrides({"scenarios": inherited}, overrides)).scenarios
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


def _write(path: Path, columns: dict[str, Any], labels: Any) -> None:
    if path.suffix == ".parquet":
        write_columns(path, columns, labels)
        return
    columns = columns if labels is None else {unused_name("scenario", columns): labels} | columns
    write_csv(path, list(columns), zip(*(values.tolist() for values in columns.values()), strict=True))


def _amounts(draws: dict[str, Array], probabilities: Array, total: float) -> str:
    """What is drawn, uncovered and unused in all: in the one scenario, or over several."""
    sums = {
        part: np.sum([column for name, column in draws.items() if name.startswith(f"{part}/")], axis=0)
        for part in ("drawn", "uncovered", "unused")
    }
    scale = abs(total) or float(sums["uncovered"].max()) or 1.0
    if len(probabilities) == 1:
        return aligned([[part.title(), money(float(values[0]), scale)] for part, values in sums.items()])
    rows = [["In a scenario", "Mean", "Least", "Most", "Scenarios with any"]]
    for part, values in sums.items():
        amounts = (money(float(each), scale) for each in (probabilities @ values, values.min(), values.max()))
        rows.append([part.title(), *amounts, f"{(values > 0).sum():,} of {len(values):,}"])
    return aligned(rows)
