"""A what-if and an explanation in words, for the terminal and for the page."""

import math

import pandas as pd

from srm_lightning.output.terminal import aligned, shortened, wrapped
from srm_lightning.results.amounts import money
from srm_lightning.results.explanation import STEPS, USUAL_ERRORS, ExplanationRecord
from srm_lightning.results.result import RunRecord
from srm_lightning.results.words import is_fund, question

# An amount under this share of the scale doesn't show in the figures.
UNSEEN = 5e-7


def signed(value: float, scale: float) -> str:
    """
    >>> signed(1.5, 100), signed(-1e-9, 100)
    ('+1.500', '0.000')
    """
    text = money(value, scale)
    return f"+{text}" if value > 0 and text.strip("0.") else text


def total_name(result: RunRecord) -> str:
    return "fund" if is_fund(result) else "capital"


def by_change(table: pd.DataFrame, scale: float) -> tuple[pd.DataFrame, int]:
    """The members' rows, with the largest change first; and how many more are left out, as they never pay."""
    shown = table[table.abs().max(axis=1) > UNSEEN * scale]
    change = (shown["after"].fillna(0) - shown["before"].fillna(0)).abs()
    return shown.loc[change.sort_values(ascending=False, kind="stable").index], len(table) - len(shown)


def what_if_summary(before: RunRecord, after: RunRecord, notes: list[str]) -> str:
    scale = before.scale
    shares, unlisted = by_change(pd.DataFrame({"before": before.allocations, "after": after.allocations}), scale)

    def row(label: str, old: float, new: float) -> list[str]:
        cells = ("no member" if math.isnan(value) else money(value, scale) for value in (old, new))
        return [label, *cells, signed((0 if math.isnan(new) else new) - (0 if math.isnan(old) else old), scale)]

    rows = [["", "Before", "After", "Change"], row(f"{total_name(before).title()} (rho)", before.rho, after.rho)]
    rows += [["Standard error", money(before.rho_stderr, scale), money(after.rho_stderr, scale), ""], [""] * 4]
    rows += [["Share of", "Before", "After", "Change"]]
    rows += [row(name, *pair) for name, pair in zip(shortened(list(shares.index)), shares.to_numpy(), strict=True)]
    verdict = (
        "Both are solved on the same scenarios."
        if before.converged and after.converged
        else "NOT CONVERGED, before or after, so the change is rough."
    )
    blocks = [wrapped(" ".join([*notes, verdict])), wrapped(question(after)), aligned(rows), _unlisted(unlisted)]
    return _joined(blocks, after.warnings)


def sampling_verdict(explanation: ExplanationRecord) -> str:
    scale, what = explanation.before.scale, total_name(explanation.before)
    if not explanation.table["scenarios"].any():
        return "The scenarios are the same, so none of the change is sampling error."
    change = signed(explanation.totals["scenarios"], scale)
    if explanation.sampling_error is None:
        return (
            f"The first step moves the {what} by {change}. How much of that is sampling error is unknown: the samples "
            "give no standard error, or the step holds another change too."
        )
    step = f"The new scenarios move the {what} by {change}"
    reach = money(USUAL_ERRORS * explanation.sampling_error, scale)
    verdict = "within sampling error" if explanation.within_sampling_error else "more than sampling error"
    return (
        f"{step}, which is {verdict}: two independent samples of the same market differ by less than {reach} in 19 "
        "cases of 20. Samples that share rows differ by less."
    )


def is_noise(explanation: ExplanationRecord) -> "pd.Series[str]":
    """For each member, whether its step `scenarios` is within sampling error."""
    step, reach = explanation.table["scenarios"].abs(), USUAL_ERRORS * explanation.sampling_errors
    verdicts = pd.Series("unknown", step.index).mask(step <= reach, "yes").mask(step > reach, "no")
    return verdicts.mask(step <= UNSEEN * explanation.before.scale, "")


def explanation_rows(explanation: ExplanationRecord) -> tuple[list[list[str]], int]:
    """A header, the total and the members, as text; and how many members are left out."""
    scale, noise = explanation.before.scale, is_noise(explanation)
    members, unlisted = by_change(explanation.table, scale)

    def row(label: str, values: "pd.Series[float]", verdict: str) -> list[str]:
        steps = (signed(values[step], scale) for step in STEPS)
        return [label, money(values["before"], scale), *steps, money(values["after"], scale), verdict]

    of_total = {True: "yes", False: "no", None: "unknown"}[explanation.within_sampling_error]
    has_step = bool(explanation.table["scenarios"].any())
    rows = [["", "Before", *map(str.title, STEPS), "After", "Scenarios' step within sampling error"]]
    rows.append(row(f"The {total_name(explanation.before)}", explanation.totals, of_total))
    rows += [row(name, members.loc[name], noise[name]) for name in members.index]
    return [each if has_step else each[:-1] for each in rows], unlisted


def explanation_summary(explanation: ExplanationRecord) -> str:
    rows, unlisted = explanation_rows(explanation)
    labels = shortened([row[0] for row in rows], 30)
    table = aligned([[label, *row[1:7]] for label, row in zip(labels, rows, strict=True)])
    blocks = [table, _unlisted(unlisted), wrapped(sampling_verdict(explanation)), wrapped(" ".join(explanation.notes))]
    return _joined(blocks, explanation.warnings)


def _unlisted(count: int) -> str:
    return f"{count:,} more pay{'s' * (count == 1)} nothing, before or after." if count else ""


def _joined(blocks: list[str], warnings: list[str]) -> str:
    blocks = [*blocks, "\n".join(wrapped(f"Warning: {warning}") for warning in warnings)]
    return "\n\n".join(block for block in blocks if block)
