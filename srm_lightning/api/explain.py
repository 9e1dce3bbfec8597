"""From one run to another, a step at a time."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.api.answers import Explanation
from srm_lightning.api.life import living
from srm_lightning.api.load import load
from srm_lightning.api.posed import BY_MEMBER, Posed, for_each, setting
from srm_lightning.api.what_if import changed_files
from srm_lightning.config.overrides import apply_overrides
from srm_lightning.errors import InputError, NumericalError, format_names
from srm_lightning.results.explanation import STEPS
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.positions import with_trades
from srm_lightning.scenarios.table import ScenarioTable

# A run's own shares are remarked on if they are further than this share of the scale from method reference's.
NOTICEABLE = 1e-3


def explain(before: RunRecord | str | PathLike[str], after: RunRecord | str | PathLike[str]) -> Explanation:
    """Why the capital and each share changed, in four steps that add up exactly.

    The first run takes on the second's scenarios, then its positions and members, its buffers, and its other settings.
    It is solved by method reference after each step.

    Args:
        before: A `Result`, or the folder of a run.
        after: Another, which has some member in common with it.

    >>> import srm_lightning as srm
    >>> monday = srm.solve([[-4.0, 0.0], [0.0, -2.0]], srm.PiecewiseLinear(0), floor=0, method="reference")
    >>> srm.explain(monday, monday.what_if(buffers={"X1": 1})).totals.round(6).to_dict()
    {'before': 4.0, 'scenarios': 0.0, 'positions': 0.0, 'buffers': -1.0, 'settings': 0.0, 'after': 3.0}
    """
    first, last = (run if isinstance(run, RunRecord) else load(run) for run in (before, after))
    if not set(first.allocations.index) & set(last.allocations.index):
        names = " and ".join(format_names(run.allocations.index, most=3) for run in (first, last))
        raise InputError(f"These runs can't be compared, since they have no member in common: they have {names}.")
    notes = list(dict.fromkeys(changed_files(first) + changed_files(last)))
    if first._positions is not None and last._positions is not None:
        traded = with_trades(last._positions, -first._positions).any(axis=1)
        notes += [f"The positions of {format_names(traded.index[traded], most=100)} changed."] if traded.any() else []
    with living():
        path, is_mixed = _path(Posed.of(first), Posed.of(last), notes)
    members = first.allocations.index.union(last.allocations.index, sort=False).rename("institution")
    shares = np.array([run.allocations.reindex(members, fill_value=0.0) for run in (first, *path, last)])
    table = pd.DataFrame(_steps(shares).T, members, ["before", *STEPS, "after"])
    if np.abs(shares[[0, -1]] - shares[[1, -2]]).max() > NOTICEABLE * first.scale:
        notes.append("A run's own shares differ from those of method reference today. That counts under settings.")
    is_resampled = path[1] is not path[0]
    errors = [run.rho_stderr for run in path[:2] if run.rho_stderr is not None and not is_mixed]
    of_members = (path[0].allocation_stderr ** 2 + path[1].allocation_stderr ** 2).reindex(members) ** 0.5
    unsolved = [step for step, run in zip(("before", *STEPS), path, strict=True) if not run.converged]
    return Explanation(
        before=first,
        after=last,
        table=table,
        totals=pd.Series(_steps(np.array([run.rho for run in (first, *path, last)])), table.columns),
        sampling_error=(math.hypot(*errors) if len(errors) == 2 else None) if is_resampled else 0.0,
        sampling_errors=of_members * (math.nan if is_mixed else is_resampled),
        converged=not unsolved,
        notes=notes,
        warnings=[f"The solves at {format_names(unsolved)} didn't converge, so the steps are rough."]
        if unsolved
        else [],
    )


def _steps(values: Any) -> Any:
    """From the first run's values, the five solves' and the last run's: before, the four steps, and after.

    Whatever the runs' own methods add goes into the last step.
    """
    steps = np.diff(values, axis=0)
    return np.array([values[0], *steps[1:4], steps[0] + steps[4] + steps[5], values[-1]])


def _path(old: Posed, new: Posed, notes: list[str]) -> tuple[list[RunRecord], bool]:
    """The answers before any step and after each, and whether the step `scenarios` is known to hold other changes.

    A step that can't be solved alone takes the next one in.
    """
    path, posed, pending, is_mixed = [old.answer()], old, 0, False
    if (old.positions is None or new.positions is None) and not _same_scenarios(old, new):
        notes.append("Without positions, a change in a member's book shows only in its P&L. It counts under scenarios.")
        is_mixed = new.has_other_exposures(old)
    changes: Sequence[Callable[[Posed, Posed], Posed]] = (_with_scenarios, _with_positions, _with_buffers)
    for step, change in zip(STEPS, changes, strict=False):
        changed, pending = change(posed, new), pending + 1
        try:
            if changed is posed and pending > 1:
                continue
            answer = path[-1] if changed is posed else _solved(changed)
        except (InputError, NumericalError) as error:
            cause, is_mixed = str(error).splitlines()[0], is_mixed or len(path) == 1
            notes.append(f"The step {step} can't be solved alone, so the next change counts in it too. {cause}")
        else:
            path += [answer] * pending
            pending = 0
        posed = changed
    return path + [new.answer()] * (pending + 1), is_mixed


def _solved(posed: Posed) -> RunRecord:
    source = posed.source
    if isinstance(source, ScenarioTable) and (missing := [name for name in posed.columns if name not in source.names]):
        raise InputError(f"The new scenarios have no {format_names(missing)}.")
    return posed.solve()


def _same_scenarios(old: Posed, new: Posed) -> bool:
    """Whether they agree on the columns that the first needs and the second has, and treat the rows alike."""
    one, other = old.source, new.source
    if isinstance(one, RunRecord) or isinstance(other, RunRecord):
        before, after = (getattr(each, "streamed", {}).get("checksums", {}) for each in (one, other))
        shared = before.keys() & after.keys()
        return len(shared) > 1 and all(before[name] == after[name] for name in shared)
    common = [name for name in old.columns if name in other.names]
    keys = ["scenarios.holdout"]
    keys += ["scenarios.seed", "seed"] if setting(old.settings, "scenarios.holdout") else []
    return (
        bool(common)
        and all((setting(old.settings, key) or 0) == (setting(new.settings, key) or 0) for key in keys)
        and np.array_equal(one.only(common).pnl, other.only(common).pnl)
        and np.array_equal(one.probabilities, other.probabilities)
    )


def _taking_scenarios(old: Posed, new: Posed) -> Posed:
    """The rescaling of their rows is one of the settings, and waits for that step."""
    taken = {key: new.settings[key] for key in ("scenarios", "seed")}
    if taken["scenarios"]["kind"] == "file":
        decay = setting(old.settings, "scenarios.volatility_decay")
        taken["scenarios"] = taken["scenarios"] | {"volatility_decay": decay}
    taken["error_lag"] = new.settings.get("error_lag", "auto")
    return replace(old, source=new.source, settings=old.settings | taken)


def _with_scenarios(old: Posed, new: Posed) -> Posed:
    return old if _same_scenarios(old, new) else _taking_scenarios(old, new)


def _with_positions(old: Posed, new: Posed) -> Posed:
    """A member who joins brings its own buffer, group and other values."""
    if old.positions is None or new.positions is None:
        are_same = old.positions is new.positions
    else:
        are_same = not with_trades(old.positions, -new.positions).any(axis=None)
    if are_same and set(old.members) == set(new.members):
        return old
    settings = copy.deepcopy(_taking_scenarios(old, new).settings)
    for key in BY_MEMBER:
        if isinstance(own := setting(settings, key), dict):
            apply_overrides(settings, {key: for_each(key, setting(new.settings, key), new.members) | own})
    # A utility of the user's own may have a parameter for each column, so the members keep their order.
    members = sorted(new.members, key=lambda name: old.members.index(name) if name in old.members else len(old.members))
    return replace(old, settings=settings, source=new.source, positions=new.positions, members=tuple(members))


def _with_buffers(old: Posed, new: Posed) -> Posed:
    own, others = (for_each("buffers", each.settings.get("buffers", 0), new.members) for each in (old, new))
    if all(own.get(name) == others[name] for name in new.members):
        return old
    return replace(old, settings=old.settings | {"buffers": others})
