"""What each member is told about its bill: its own figures, and nothing about any other member."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from srm_lightning.results.bill import BillRecord, compute_needs, get_account_buffers, is_shared_by_stress
from srm_lightning.results.tables import compute_position_contributions, select_largest

# A statement lists this many of a member's positions, and adds up the others.
MAX_POSITIONS = 10


class Drivers(NamedTuple):
    """The parts of a member's share, or of its largest stress need if that takes the share's place.

    Attributes:
        positions: The account, the instrument, the quantity and the effect of each position that matters most.
        other_positions: The effect of all its other positions, or of its whole book if the run has no positions.
        buffers: The effect of its buffers, which is not positive.
    """

    positions: list[tuple[str, str, float, float]]
    other_positions: float
    buffers: float

    @property
    def total(self) -> float:
        """The sum of the parts."""
        return sum(effect for *_, effect in self.positions) + self.other_positions + self.buffers


class Statement(NamedTuple):
    """The figures of one member.

    Attributes:
        member: Its name.
        row: Its row of the bill's table, without its group of affiliates, which may bear another member's name.
        accounts: The `buffer`, `share` and `stderr` of each of its accounts. There are none if it has left.
        drivers: The parts of its share, or None if it has no share or they are unknown.
    """

    member: str
    row: dict[str, Any]
    accounts: pd.DataFrame
    drivers: Drivers | None


def build_statements(bill: BillRecord) -> Iterator[Statement]:
    """Yield the statement of each member, in the order of the bill's table."""
    run = bill._run
    buffers = get_account_buffers(run)
    all_accounts = pd.DataFrame({"buffer": buffers, "share": bill._shares, "stderr": run.allocation_stderr})
    if is_shared_by_stress(bill):
        account_effects, position_effects = _compute_stress_effects(bill)
    else:
        account_effects, position_effects = _compute_share_effects(bill)

    for member, row in bill.table.drop(columns="affiliates").to_dict("index").items():
        accounts = all_accounts[bill._rulebook.owners == member]
        effects = account_effects.loc[accounts.index]
        basis = row["stress_need" if is_shared_by_stress(bill) else "share"]
        drivers = None
        if basis > 0 and effects.notna().all(axis=None):
            positions = _list_main_positions(bill, position_effects, accounts.index)
            other_positions = effects["size"].sum() - sum(effect for *_, effect in positions)
            drivers = Drivers(positions, other_positions, effects["buffer"].sum())
        yield Statement(str(member), {str(key): value for key, value in row.items()}, accounts, drivers)


def _compute_share_effects(bill: BillRecord) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Compute what each book, buffer and position adds to rho, as its size times the run's sensitivity to it.

    Returns:
        The columns `size` and `buffer` by account, which are NaN if the run has no sensitivities. Also the effects by
        account and instrument, or None if the run has no positions.
    """
    run = bill._run
    sensitivities = pd.DataFrame() if run._sensitivities is None else run._sensitivities
    effects = sensitivities.reindex(index=run.allocations.index, columns=["size", "buffer"])
    effects["buffer"] *= get_account_buffers(run)
    return effects, compute_position_contributions(run)


def _compute_stress_effects(bill: BillRecord) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Split each account's need in its owner's worst stress scenario, in the form of `_compute_share_effects`."""
    run = bill._run
    stress = bill._stress
    assert stress is not None
    owners = bill._rulebook.owners
    needs = compute_needs(run, stress).reset_index(drop=True)
    worst_rows = bill._rulebook.add_up(needs.T).idxmax(axis=1)[owners].to_numpy()
    account_needs = pd.Series(needs.to_numpy()[worst_rows, range(len(owners))], owners.index)
    has_need = account_needs > 0
    used_buffers = get_account_buffers(run) * has_need
    effects = pd.DataFrame({"size": account_needs + used_buffers, "buffer": -used_buffers})
    if run._positions is None:
        return effects, None
    unit_losses = pd.DataFrame(-stress.pnl[worst_rows], owners.index, list(stress.names))
    return effects, (unit_losses * run._positions[list(stress.names)]).mul(has_need, axis=0)


def _list_main_positions(
    bill: BillRecord, effects: pd.DataFrame | None, accounts: "pd.Index[Any]"
) -> list[tuple[str, str, float, float]]:
    """Return the positions of these accounts that have the largest effects, in the form of `Drivers.positions`."""
    quantities = bill._run._positions
    if effects is None or quantities is None:
        return []
    own_effects = effects.loc[accounts]
    positions = []
    for cell, effect in select_largest(pd.Series(own_effects.to_numpy().ravel()), MAX_POSITIONS).items():
        row, column = divmod(int(str(cell)), own_effects.shape[1])
        account = accounts[row]
        instrument = own_effects.columns[column]
        positions.append((account, instrument, float(quantities[instrument][account]), effect))
    return positions
