"""`bill`, which turns a finished run into each member's contribution and call."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from srm_lightning.api.load import load
from srm_lightning.api.previous_bill import read_previous
from srm_lightning.api.result import Bill
from srm_lightning.api.rulebook import normalise_mapping, read_rulebook
from srm_lightning.api.stress import read_stress
from srm_lightning.config.bill_settings import BillSettings
from srm_lightning.config.validation import validate_section
from srm_lightning.errors import InputError
from srm_lightning.output.digests import digest_file, digest_result, digest_values
from srm_lightning.output.store import build_result_json, describe_edits
from srm_lightning.results.bill import build_bill, check_billable
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.reading.files.frames import is_data_frame, to_dataframe
from srm_lightning.scenarios.reading.plan import ReadingLog


def bill(
    result: RunRecord | str | PathLike[str],
    stress: Any = None,
    *,
    affiliates: Any = None,
    owners: Any = None,
    own_resources: float = 0,
    minimum: Any = 0,
    round_to: float | None = None,
    previous: Any = None,
    members: Any = None,
    report: Mapping[str, Any] | None = None,
) -> Bill:
    """Turn a fund's shares into what each member pays, without solving again. No file is written.

    The required fund is the greater of rho and of Cover 2 less the clearing house's own resources. Each member pays the
    greater of its minimum and one multiple of its share, such that the contributions add up to that fund.

    Args:
        result: A `Result`, or the folder of a run. It must have converged, with one pool and no negative share.
        stress: The stress scenarios for Cover 2, as a table or a path, in the same form as the run's scenarios. To read
            them in another way, give the reader's settings too: `{"path": "stress.csv", "values": "returns"}`, or
            `{"data": frame, "values": "returns"}`.
        affiliates: The group of each member that has affiliates, by name. A group defaults together.
        owners: The member that owns each of the run's institutions, by name. The others are members themselves.
        own_resources: The clearing house's own resources, which are taken off Cover 2.
        minimum: The least contribution, as one number or by name.
        round_to: The step to which the contributions are rounded up.
        previous: The previous `Bill`, its folder, a Series of contributions, or a file with a column `contribution`.
        members: A DataFrame or a file, whose columns `minimum`, `owners` and `affiliates` may name.
        report: The pages' `title`, `currency` and `as_of`. Those that are not given are the run's.

    Returns:
        The bill, with `table`, `total`, `cover_two`, `summary()`, `figures()` and `save(folder)`.

    Raises:
        InputError: If the run can't be billed, an input can't be read, or a name is no member's.

    Example:
        >>> import srm_lightning as srm
        >>> fund = srm.solve({"A": [-9.0, 0], "B": [-1.0, 0]}, srm.PiecewiseLinear(0), floor=0, method="reference")
        >>> srm.bill(fund, {"A": [-15.0], "B": [-5.0]}, minimum=3, round_to=1).table["contribution"].to_dict()
        {'A': 17.0, 'B': 3.0}
    """
    frame = to_dataframe(members, "members") if is_data_frame(members) else None
    arguments = {
        "members": members if frame is None else None,
        "owners": normalise_mapping(owners, "owners"),
        "affiliates": normalise_mapping(affiliates, "affiliates"),
        "minimum": normalise_mapping(minimum, "minimum"),
        "own_resources": own_resources,
        "round_to": round_to,
        "report": report,
    }
    settings = validate_section(arguments, BillSettings)
    for key in ("own_resources", "affiliates"):
        if stress is None and getattr(settings, key):
            raise InputError(
                f"{key} counts only in Cover 2, which needs stress scenarios. Give stress, or leave it out."
            )
    run = _open_run(result)
    labels = settings.report.fill_from(run.config)
    run_digest = digest_result(build_result_json(run))
    inputs: dict[str, dict[str, Any]] = {"run": {"path": _get_path(result), "digest": run_digest}}

    log = ReadingLog()
    scenarios = None
    if stress is not None:
        scenarios, reading = read_stress(stress, run)
        log.notes += scenarios.notes
        log.warnings += scenarios.warnings
        assert scenarios.labels is not None
        inputs["stress"] = _describe_input(reading.path, [scenarios.fingerprint(), *scenarios.labels])
        inputs["stress"]["read_as"] = reading.model_dump(exclude={"kind", "path"}, exclude_unset=True)

    rulebook = read_rulebook(settings, frame, list(run.allocations.index), log)
    if settings.members is not None:
        inputs["members"] = _describe_input(getattr(settings.members, "path", settings.members), rulebook.describe())
    inputs["rules"] = _describe_input(None, rulebook.describe())

    contributions = pd.Series(dtype=float)
    if previous is not None:
        contributions = read_previous(previous, list(rulebook.minimums.index), labels, log)
        inputs["previous"] = _describe_input(previous, contributions.to_dict())

    record = build_bill(run, rulebook, scenarios, contributions, labels)
    warnings = [*log.warnings, *record.warnings, *(f"From the run: {warning}" for warning in run.warnings)]
    return Bill(**vars(replace(record, inputs=inputs, notes=log.notes, warnings=warnings)))


def _open_run(result: Any) -> RunRecord:
    """Load the run if it is a folder, and check that it can be billed."""
    run = load(result) if isinstance(result, str | PathLike) else result
    if not isinstance(run, RunRecord):
        raise InputError(f"A bill is made from a Result or a run's folder; got {type(result).__name__}.")
    if run._edited_files:
        raise InputError(
            f"{describe_edits(run._edited_files)} It can't be billed. Restore its files, or make a new run."
        )
    check_billable(run)
    return run


def _get_path(source: Any) -> str | None:
    """Return the absolute path of an input, or None if it is in memory."""
    return str(Path(source).expanduser().absolute()) if isinstance(source, str | PathLike) else None


def _describe_input(source: Any, values: Any) -> dict[str, Any]:
    """Return an input's `path` and `digest`. The digest is of the file if it is one, and otherwise of the values."""
    path = _get_path(source)
    if path is not None and Path(path).is_file():
        return {"path": path, "digest": digest_file(Path(path))}
    return {"path": path, "digest": digest_values(values)}
