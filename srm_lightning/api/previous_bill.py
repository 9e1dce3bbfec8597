"""Reading the contributions of the previous bill, against which the calls are made."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from os import PathLike
from typing import Any

import pandas as pd

from srm_lightning.api.rulebook import normalise_mapping
from srm_lightning.config.settings import ReportSettings
from srm_lightning.config.table_settings import SideTableSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.output.bill_folder import read_contributions
from srm_lightning.output.files import escape_formula
from srm_lightning.output.folder import to_local_path
from srm_lightning.results.bill import BillRecord
from srm_lightning.scenarios.reading.cells.column import fold_label
from srm_lightning.scenarios.reading.institutions import InstitutionTable
from srm_lightning.scenarios.reading.plan import ReadingLog


def read_previous(previous: Any, members: Sequence[str], labels: ReportSettings, log: ReadingLog) -> "pd.Series[float]":
    """Return the previous contributions by member.

    Args:
        previous: A bill, a bill's folder, a file with a column `contribution`, or a mapping or a Series by name.
        members: The current members.
        labels: The labels of the new bill.
        log: Receives the warnings.

    Raises:
        InputError: If an amount is missing or negative, or the names don't seem to be those of these members.
    """
    currency = None
    if isinstance(previous, BillRecord):
        currency = previous._labels.currency
        previous = previous.table["contribution"]
    elif isinstance(previous, str | PathLike):
        path = to_local_path(previous)
        if not path.exists():
            raise InputError(f"previous: there is no folder or file {path}.")
        if path.is_dir():
            previous, currency = read_contributions(path)
        else:
            previous = _read_file(str(path), log)
    if currency and labels.currency and currency != labels.currency:
        log.warnings.append(
            f"The previous bill was in {currency}, and this one is in {labels.currency}. No amount was converted."
        )

    amounts = normalise_mapping(previous, "previous")
    if not isinstance(amounts, Mapping):
        raise InputError(f"previous should be a bill, its folder, a file or a Series; got {type(previous).__name__}.")
    for name, amount in amounts.items():
        if not (isinstance(amount, Real) and 0 <= float(amount) < math.inf):
            raise InputError(f"previous: the contribution of {name!r} must be a number of at least 0; got {amount!r}.")
    _check_names(list(amounts), members)
    return pd.Series(amounts, dtype=float)


def _read_file(path: str, log: ReadingLog) -> dict[str, float]:
    """Read the column `contribution` of a table, whose names may have been escaped for a spreadsheet."""
    table = InstitutionTable(SideTableSettings.from_setting(path), {"previous": "contribution"}, "previous")
    amounts = table.read_numbers("previous", table.read_names())
    log.warnings += table.warnings
    return {name[1:] if escape_formula(name[1:]) == name else name: amount for name, amount in amounts.items()}


def _check_names(names: Sequence[str], members: Sequence[str]) -> None:
    """Refuse names under which a member that stays would be refunded in full, and then called in full."""
    new_members = {fold_label(member): member for member in members if member not in names}
    for name in names:
        if name not in members and fold_label(name) in new_members:
            raise InputError(
                f"previous: {name!r} is nearly the member {new_members[fold_label(name)]!r}. Give the previous "
                "contributions as a file or a Series in which they are spelt alike."
            )
    if names and not set(names) & set(members):
        raise InputError(
            f"previous has no member in common with this bill: it has {format_names(names, most=3)}, and this bill has "
            f"{format_names(members, most=3)}. Check that both are for the same fund, with the same owners."
        )
