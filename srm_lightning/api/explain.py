"""Explaining the change from one run to another, by solving again after each kind of change."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.api.context import run_context
from srm_lightning.api.draft import SpecDraft
from srm_lightning.api.importance import POOR_COVERAGE
from srm_lightning.api.load import load
from srm_lightning.api.result import Explanation
from srm_lightning.api.run_inputs import MEMBER_KEYS, expand_to_members, get_setting
from srm_lightning.api.sampling_error import estimate_difference_errors
from srm_lightning.api.what_if import find_changed_files
from srm_lightning.config.overrides import apply_overrides
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, NumericalError, format_names
from srm_lightning.ranks import Ranks
from srm_lightning.results.explanation import STEPS
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.positions import apply_trades
from srm_lightning.scenarios.table import ScenarioTable

# A note says so if a run's own shares differ from the reference method's by more than this fraction of the scale.
NOTICEABLE_DIFFERENCE = 1e-3


def explain(
    before: RunRecord | str | PathLike[str],
    after: RunRecord | str | PathLike[str],
    *,
    report: Mapping[str, Any] | None = None,
) -> Explanation:
    """Explain why the capital and each share changed between two runs, in four steps that add up exactly.

    The first run takes on the second run's scenarios, then its positions and members, then its buffers, and then its
    other settings. It is solved by the reference method after each step.

    Args:
        before: A `Result`, or the folder of a run.
        after: Another result or folder, which has some member in common with the first.
        report: The page's `title`, `currency` and `as_of`. Those that are not given are the second run's.

    Returns:
        The change in rho and in each member's share at each step.

    Example:
        >>> import srm_lightning as srm
        >>> monday = srm.solve([[-4.0, 0.0], [0.0, -2.0]], srm.PiecewiseLinear(0), floor=0, method="reference")
        >>> srm.explain(monday, monday.what_if(buffers={"X1": 1})).totals.round(6).to_dict()
        {'before': 4.0, 'scenarios': 0.0, 'positions': 0.0, 'buffers': -1.0, 'settings': 0.0, 'after': 3.0}
    """
    first = before if isinstance(before, RunRecord) else load(before)
    last = after if isinstance(after, RunRecord) else load(after)
    with run_context() as context:
        return explain_runs(first, last, context.single_rank(), report)


def explain_runs(first: RunRecord, last: RunRecord, ranks: Ranks, report: Mapping[str, Any] | None) -> Explanation:
    """Do the work of `explain` for two runs that are loaded. `ranks` makes the passes over any stream."""
    if not set(first.allocations.index) & set(last.allocations.index):
        names = " and ".join(format_names(run.allocations.index, 3) for run in (first, last))
        raise InputError(f"These runs can't be compared, since they have no member in common: they have {names}.")
    labels = validate({"report": report}).report.fill_from(last.config)
    notes = list(dict.fromkeys(find_changed_files(first) + find_changed_files(last)))
    if first._positions is not None and last._positions is not None:
        has_traded = apply_trades(last._positions, -first._positions).any(axis=1)
        if has_traded.any():
            notes.append(f"The positions of {format_names(has_traded.index[has_traded], 100)} changed.")

    old = SpecDraft.from_run(first)
    path, is_first_step_mixed = _solve_steps(old, SpecDraft.from_run(last), notes, ranks)
    runs = [first, *path, last]
    members = first.allocations.index.union(last.allocations.index, sort=False).rename("institution")
    shares = np.array([run.allocations.reindex(members, fill_value=0.0) for run in runs])
    if np.abs(shares[[0, -1]] - shares[[1, -2]]).max() > NOTICEABLE_DIFFERENCE * first.scale:
        notes.append(
            "A run's own shares differ from those of the current reference method. That counts under settings."
        )
    columns = ["before", *STEPS, "after"]
    if path[1] is path[0]:  # The scenarios didn't change.
        rho_error: float | None = 0.0
        share_errors = path[0].allocation_stderr * (np.nan if is_first_step_mixed else 0.0)
    elif is_first_step_mixed:
        rho_error = None
        share_errors = pd.Series(np.nan, members)
    else:
        rho_error, share_errors = estimate_difference_errors(path[0], path[1], old.utility, notes)

    unconverged = [step for step, run in zip(("before", *STEPS), path, strict=True) if not run.converged]
    warnings = []
    if unconverged:
        warnings.append(f"The solves at {format_names(unconverged)} didn't converge, so the steps are rough.")
    uncovered = [
        step
        for step, run in zip(("before", *STEPS), path, strict=True)
        if any(warning.startswith(POOR_COVERAGE) for warning in run.warnings)
    ]
    if uncovered:
        warnings.append(
            f"At {format_names(uncovered)}, the importance sample was aimed at another problem and may miss the "
            "stress, so the steps are rough. Plain samples with one seed serve every step equally well."
        )
    return Explanation(
        before=first,
        after=last,
        table=pd.DataFrame(_as_steps(shares).T, members, columns),
        totals=pd.Series(_as_steps(np.array([run.rho for run in runs])), columns),
        sampling_error=rho_error,
        sampling_errors=share_errors.reindex(members),
        converged=not unconverged,
        notes=notes,
        warnings=warnings,
        _labels=labels,
    )


def _as_steps(values: Any) -> Any:
    """Convert the values of the first run, the five solves and the last run to `before`, four steps and `after`.

    Any difference between a run's own method and the reference method counts in the last step.
    """
    from_first_method, scenarios, positions, buffers, settings, to_last_method = np.diff(values, axis=0)
    return np.array(
        [values[0], scenarios, positions, buffers, from_first_method + settings + to_last_method, values[-1]]
    )


def _solve_steps(old: SpecDraft, new: SpecDraft, notes: list[str], ranks: Ranks) -> tuple[list[RunRecord], bool]:
    """Change the old problem into the new one step by step, and solve it after each step.

    A step that can't be solved by itself includes the next change too, and a note says so.

    Returns:
        The five answers, from before the first step to after the last; and whether the step `scenarios` is known to
        include other changes.
    """
    path = [old.solve_unchanged(ranks)]
    is_first_step_mixed = False
    if (old.positions is None or new.positions is None) and not _has_same_scenarios(old, new):
        notes.append("Without positions, a change in a member's book shows only in its P&L. It counts under scenarios.")
        is_first_step_mixed = new.has_other_exposures(old)

    changes: dict[str, Callable[[SpecDraft, SpecDraft], SpecDraft]] = {
        "scenarios": _change_scenarios,
        "positions": _change_positions,
        "buffers": _change_buffers,
    }
    draft = old
    unsolved_steps = 0
    for step, change in changes.items():
        changed = change(draft, new)
        unsolved_steps += 1
        if changed is draft and unsolved_steps > 1:
            continue  # Nothing has changed since the attempt that failed.
        try:
            answer = path[-1] if changed is draft else _solve_draft(changed, ranks)
        except (InputError, NumericalError) as error:
            cause = str(error).splitlines()[0]
            notes.append(f"The step {step} can't be solved alone, so the next change counts in it too. {cause}")
            is_first_step_mixed = is_first_step_mixed or len(path) == 1
        else:
            path += [answer] * unsolved_steps
            unsolved_steps = 0
        draft = changed
    path += [new.solve_unchanged(ranks)] * (unsolved_steps + 1)
    return path, is_first_step_mixed


def _solve_draft(draft: SpecDraft, ranks: Ranks) -> RunRecord:
    """Solve a problem between the two runs, whose scenarios may lack a column that its members need."""
    if isinstance(draft.scenarios, ScenarioTable):
        missing = [name for name in draft.needed_columns if name not in draft.scenarios.names]
        if missing:
            raise InputError(f"The new scenarios have no {format_names(missing)}.")
    return draft.solve(ranks)


def _has_same_scenarios(old: SpecDraft, new: SpecDraft) -> bool:
    """Return whether the drafts agree on the columns that the old needs and the new has, and hold out the same rows."""
    if isinstance(old.scenarios, RunRecord) or isinstance(new.scenarios, RunRecord):
        old_checksums = _get_checksums(old)
        new_checksums = _get_checksums(new)
        shared = old_checksums.keys() & new_checksums.keys()  # The weights' checksum is always among these.
        return len(shared) > 1 and all(old_checksums[name] == new_checksums[name] for name in shared)

    common = [name for name in old.needed_columns if name in new.scenarios.names]
    keys = ["scenarios.holdout"]
    if get_setting(old.settings, "scenarios.holdout"):
        keys += ["scenarios.seed", "seed"]
    return (
        bool(common)
        and all((get_setting(old.settings, key) or 0) == (get_setting(new.settings, key) or 0) for key in keys)
        and np.array_equal(old.scenarios.select_columns(common).pnl, new.scenarios.select_columns(common).pnl)
        and np.array_equal(old.scenarios.probabilities, new.scenarios.probabilities)
    )


def _get_checksums(draft: SpecDraft) -> dict[str, str]:
    """Return the checksums of a stream's columns. A table in memory has none."""
    streamed = draft.scenarios.streamed if isinstance(draft.scenarios, RunRecord) else None
    return {} if streamed is None else dict(streamed["checksums"])


def _take_scenarios(old: SpecDraft, new: SpecDraft) -> SpecDraft:
    """Give the old draft the new one's scenarios. `volatility_decay` stays, since it belongs to the step `settings`."""
    section = new.settings["scenarios"]
    if section["kind"] == "file":
        section = section | {"volatility_decay": get_setting(old.settings, "scenarios.volatility_decay")}
    changes = {"scenarios": section, "seed": new.settings["seed"], "error_lag": new.settings.get("error_lag", "auto")}
    return replace(old, scenarios=new.scenarios, law=new.law, settings=old.settings | changes)


# Each of the next three functions makes one step, and returns the old draft itself if there is nothing to change.


def _change_scenarios(old: SpecDraft, new: SpecDraft) -> SpecDraft:
    return old if _has_same_scenarios(old, new) else _take_scenarios(old, new)


def _change_positions(old: SpecDraft, new: SpecDraft) -> SpecDraft:
    """Take the new positions and members. A member who joins brings its own buffer, group and other values."""
    if old.positions is None or new.positions is None:
        has_same_positions = old.positions is new.positions
    else:
        has_same_positions = not apply_trades(old.positions, -new.positions).any(axis=None)
    if has_same_positions and set(old.members) == set(new.members):
        return old

    settings = copy.deepcopy(_take_scenarios(old, new).settings)
    for key in MEMBER_KEYS:
        old_values = get_setting(settings, key)
        if isinstance(old_values, dict):
            new_values = expand_to_members(key, get_setting(new.settings, key), new.members)
            apply_overrides(settings, {key: new_values | old_values})
    # A user's utility may have a parameter for each column, so the remaining members keep their order.
    remaining = [name for name in old.members if name in new.members]
    joining = [name for name in new.members if name not in old.members]
    members = (*remaining, *joining)
    return replace(
        old, settings=settings, scenarios=new.scenarios, law=new.law, positions=new.positions, members=members
    )


def _change_buffers(old: SpecDraft, new: SpecDraft) -> SpecDraft:
    old_buffers = expand_to_members("buffers", old.settings.get("buffers", 0), new.members)
    new_buffers = expand_to_members("buffers", new.settings.get("buffers", 0), new.members)
    if all(old_buffers.get(name) == new_buffers[name] for name in new.members):
        return old
    return replace(old, settings=old.settings | {"buffers": new_buffers})
