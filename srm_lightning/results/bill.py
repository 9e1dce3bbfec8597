"""The record of a bill, and how it is built from a run, a rulebook and stress scenarios.

An *account* is an institution of the run. A *member* owns one or more accounts, and gets the bill. A member's *basis*
is the amount in proportion to which it pays: its share or, if rho is zero, its largest need in a stress scenario.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srm_lightning.config.settings import ReportSettings
from srm_lightning.errors import InputError, format_names
from srm_lightning.results.bill_rule import FLOATING_POINT_ERROR, compute_contributions, find_defaulters, to_decimal
from srm_lightning.results.columns import compute_interval, has_zero_share
from srm_lightning.results.record import RunRecord
from srm_lightning.results.text import is_fund
from srm_lightning.scenarios.positions import compute_member_pnl
from srm_lightning.scenarios.table import ScenarioTable

# The stress scenarios may have the wrong units if Cover 2 is above this multiple of the worst in the run's own sample.
MAX_RATIO_TO_SAMPLE = 20
# Importance sampling draws far worse scenarios than any plausible stress, so Cover 2 is compared with the scale too.
MAX_RATIO_TO_SCALE = 50


class CoverTwo(NamedTuple):
    """The greatest loss beyond buffers that the default of two groups of affiliates causes in any stress scenario.

    Attributes:
        amount: That loss, before the clearing house's own resources.
        scenario: The name of the scenario.
        defaulters: The two groups, with the larger loss first. A member without affiliates is a group of its own.
    """

    amount: float
    scenario: str
    defaulters: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Rulebook:
    """The settings of a bill, with a value for every account or member.

    Attributes:
        owners: The member that owns each account, in the order of the run.
        affiliates: The group of each member. A member without affiliates has a group with its own name.
        minimums: The least contribution of each member.
        own_resources: The clearing house's own resources.
        round_to: The step to which contributions are rounded up, or None.
    """

    owners: "pd.Series[str]"
    affiliates: "pd.Series[str]"
    minimums: "pd.Series[float]"
    own_resources: float
    round_to: float | None

    def add_up(self, by_account: Any) -> Any:
        """Add up the rows of a Series or a DataFrame over each member's accounts."""
        return by_account.groupby(self.owners, sort=False).sum().rename_axis("member")

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain values, under the names of the arguments of `bill`."""
        return {
            "owners": self.owners.to_dict(),
            "affiliates": self.affiliates.to_dict(),
            "minimum": self.minimums.to_dict(),
            "own_resources": self.own_resources,
            "round_to": self.round_to,
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BillRecord:
    """The data of a `Bill`. That class documents the fields with no underscore."""

    table: pd.DataFrame
    rho: float
    required: float
    multiple: float
    cover_two: CoverTwo | None
    inputs: dict[str, dict[str, Any]]
    notes: list[str]
    warnings: list[str]
    _run: RunRecord
    _rulebook: Rulebook
    _shares: "pd.Series[float]"  # These are by account.
    _stress: ScenarioTable | None  # Its columns are instruments if the run has positions, and otherwise accounts.
    _defaulters: pd.DataFrame | None  # This is the table that `find_defaulters` returns.
    _labels: ReportSettings

    def __repr__(self) -> str:
        return f"{type(self).__name__}(members={len(self._rulebook.minimums)}, total={self.total!r})"

    @property
    def total(self) -> float:
        """The sum of the contributions."""
        return float(sum(map(to_decimal, self.table["contribution"])))


def is_shared_by_stress(bill: BillRecord) -> bool:
    """Return whether the members' stress needs take the place of their shares, which are all zero."""
    return not bill.rho and bill.required > 0


def check_billable(run: RunRecord) -> None:
    """Refuse a run unless it has converged, has one pool, and has no negative share."""
    if len(run.groups) > 1:
        raise InputError(
            f"A bill is for one pool, but this run has {len(run.groups):,}: {format_names(run.groups, most=4)}. "
            "Solve it with sharing.groups set to all, or make a run and a bill for each pool."
        )
    if run.converged is None:
        raise InputError(
            f"The method {run.method} proves no bounds, so this run is not known to have converged and can't be "
            "billed. Solve it with the method reference or certified."
        )
    if not run.converged:
        raise InputError(
            "This run didn't converge, so its shares can't be billed. Solve it with the method reference, or train it "
            "for longer."
        )
    is_negative = (run.allocations < 0) & ~has_zero_share(run)
    if is_negative.any():
        raise InputError(
            f"The run gives {format_names(run.allocations.index[is_negative], most=4)} a negative share, which can't "
            "be billed. Solve it with sharing.floor set to 0."
        )


def compute_needs(run: RunRecord, stress: ScenarioTable) -> pd.DataFrame:
    """Return each account's loss beyond its buffer, with one row per stress scenario and one column per account."""
    accounts = stress if run._positions is None else compute_member_pnl(stress, run._positions)
    losses = pd.DataFrame(-accounts.pnl, accounts.labels, list(accounts.names))[run.allocations.index]
    return (losses - get_account_buffers(run)).clip(lower=0) + 0.0  # Adding zero removes the sign of a negative zero.


def get_account_buffers(run: RunRecord) -> "pd.Series[float]":
    """Return the buffer of each account, which is zero if the run has none."""
    return pd.Series(run.buffers or 0.0, run.allocations.index, dtype=float)


def build_bill(
    run: RunRecord,
    rulebook: Rulebook,
    stress: ScenarioTable | None,
    previous: "pd.Series[float]",
    labels: ReportSettings,
) -> BillRecord:
    """Apply the rule to a run that `check_billable` accepts. The record's `inputs` are left for the caller to fill in.

    Args:
        run: The run.
        rulebook: The owners, the affiliates and the other settings.
        stress: The stress scenarios, with a name for each row, or None.
        previous: The previous contributions by member. It is empty for a first bill.
        labels: The labels for the pages.
    """
    # A share that is only a rounding error must not be rounded up to a whole step.
    shares = run.allocations.where(run.allocations > FLOATING_POINT_ERROR * run.scale, 0.0)
    rho = run.rho if shares.any() else 0.0
    table = pd.DataFrame({"affiliates": rulebook.affiliates, "share": rulebook.add_up(shares)})
    table["stderr"] = _add_up_errors(run, shares, rulebook)
    table["stress_need"] = np.nan

    required = rho
    defaulters = None
    cover_two = None
    if stress is not None:
        needs = rulebook.add_up(compute_needs(run, stress).T).T
        table["stress_need"] = needs.max()
        defaulters = find_defaulters(needs, rulebook.affiliates)
        worst = defaulters.iloc[defaulters["amount"].argmax()]
        names = tuple(name for name in (worst["first"], worst["second"]) if name)
        cover_two = CoverTwo(float(worst["amount"]), str(worst.name), names)
        required = max(rho, cover_two.amount - rulebook.own_resources)

    basis = table["share"] if rho or not required else table["stress_need"]
    minimums = np.asarray(rulebook.minimums, dtype=np.float64)
    contributions = compute_contributions(basis.to_numpy(), required, minimums, rulebook.round_to, run.scale)
    table["scaled"] = contributions.multiple * basis
    table["minimum"] = minimums
    table["unrounded"] = contributions.unrounded
    low, high = compute_interval(table["share"], table["stderr"], 0.0)
    table["low"] = np.maximum(contributions.multiple * low, minimums)
    table["high"] = np.maximum(contributions.multiple * high, minimums)
    table["contribution"] = contributions.rounded
    table = _add_calls(table, previous)

    return BillRecord(
        table=table,
        rho=rho,
        required=required,
        multiple=contributions.multiple,
        cover_two=cover_two,
        inputs={},
        notes=[],
        warnings=[*_warn_about_old_rule(run), *_warn_about_stress(run, cover_two), *_warn_about_calls(table, rulebook)],
        _run=run,
        _rulebook=rulebook,
        _shares=shares,
        _stress=stress,
        _defaulters=defaulters,
        _labels=labels,
    )


def _add_up_errors(run: RunRecord, shares: "pd.Series[float]", rulebook: Rulebook) -> "pd.Series[float]":
    """Return the standard error of each member's share, or NaN if it is unknown.

    A run does not keep the correlations of the errors, so those of a member's accounts are added. That is an upper
    bound. An account with no share has no standard error, and is passed over if the member has another with a share.
    """
    is_unknown = run.allocation_stderr.isna()
    has_unknown_part = rulebook.add_up(is_unknown & (shares > 0)) > 0
    has_no_known_part = rulebook.add_up(~is_unknown) == 0
    errors: pd.Series[float] = rulebook.add_up(run.allocation_stderr)
    return errors.mask(has_unknown_part | has_no_known_part)


def _add_calls(table: pd.DataFrame, previous: "pd.Series[float]") -> pd.DataFrame:
    """Add the columns `previous`, `call` and `has_left`, and a row for each member that has left and is owed money."""
    leavers = previous.index[(previous > 0) & ~previous.index.isin(table.index)]
    table = table.reindex(pd.Index([*table.index, *leavers], name="member"))
    table["contribution"] = table["contribution"].fillna(0.0)
    table["previous"] = previous.reindex(table.index, fill_value=0.0)
    amounts = zip(table["contribution"], table["previous"], strict=True)
    table["call"] = [float(to_decimal(new) - to_decimal(old)) for new, old in amounts]
    table["has_left"] = table.index.isin(leavers)
    return table


def is_call_uncertain(table: pd.DataFrame) -> "pd.Series[bool]":
    """Return, for each member, whether something is called or refunded and the 95% interval is wider than that."""
    return (table["call"] != 0) & (table["high"] - table["low"] > table["call"].abs())


def _warn_about_calls(table: pd.DataFrame, rulebook: Rulebook) -> list[str]:
    """Return warnings about calls that sampling error could explain, and about refunds to accounts that remain."""
    warnings = []
    uncertain = table.index[is_call_uncertain(table)]
    if len(uncertain):
        warnings.append(
            f"Sampling error is large beside the call or refund of {format_names(uncertain)}: the 95% interval of the "
            "contribution is wider than that amount. A larger sample would narrow it."
        )
    unknown = table.index[(table["call"] != 0) & (table["share"] > 0) & table["stderr"].isna()]
    if len(unknown):
        warnings.append(
            f"The sampling error in the share of {format_names(unknown)} is unknown, and may be large beside the call "
            "or refund. The run's report says why."
        )
    merged = table.index[table["has_left"] & table.index.isin(rulebook.owners.index)]
    if len(merged):
        warnings.append(
            f"The previous contribution of {format_names(merged)} is refunded, because that name is now an account of "
            "another member. To credit the new owner instead, give previous under the owner's name."
        )
    return warnings


def _warn_about_old_rule(run: RunRecord) -> list[str]:
    """Return a warning if a fund was stored before format version 3, and so was not shared in proportion to need."""
    if not is_fund(run) or (run._policy is not None and run._policy.std is not None):
        return []
    return [
        "This run shares the fund by the rule of an earlier release, under which a member can lower its share by "
        "splitting its book. Run its config again to share the fund in proportion to need."
    ]


def _warn_about_stress(run: RunRecord, cover_two: CoverTwo | None) -> list[str]:
    """Return a warning if the stress scenarios are so mild or so severe that their units may be wrong."""
    if cover_two is None:
        return []
    advice = "Check that the stress scenarios have the same units and signs as the run's scenarios."
    if not cover_two.amount:
        return [f"No loss goes beyond a buffer in any stress scenario, so Cover 2 is zero. {advice}"]
    is_far_beyond_sample = 0 < MAX_RATIO_TO_SAMPLE * run.yardsticks["cover_two"] < cover_two.amount
    if is_far_beyond_sample or cover_two.amount > MAX_RATIO_TO_SCALE * run.scale:
        return [f"Cover 2 is far beyond the losses that the run's own scenarios make likely. {advice}"]
    return []
