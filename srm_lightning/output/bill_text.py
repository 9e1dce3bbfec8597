"""The terminal summary of a bill, and the sentences and the rounding that its pages share with it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from srm_lightning.output.terminal import format_table, format_warnings, join_paragraphs, shorten_names, wrap
from srm_lightning.results.bill import BillRecord, is_shared_by_stress
from srm_lightning.results.bill_rule import to_decimal
from srm_lightning.results.text import format_money

# Amounts are shown to this significant digit of the bill's size.
SIGNIFICANT_DIGITS = 6
# An amount to be paid that is not rounded is shown with at least this many decimal places.
CENT_PLACES = 2


@dataclass(frozen=True)
class BillFormat:
    """The decimal places of a bill's amounts.

    Attributes:
        due_places: The places of a contribution or a call, which show it exactly if the bill is rounded.
        places: The places of any other amount.
    """

    due_places: int
    places: int

    @classmethod
    def from_bill(cls, bill: BillRecord) -> Self:
        """Choose the places from the size of a bill and from its rounding."""
        table = bill.table
        size = max(bill.total, table["previous"].sum()) or bill._run.scale
        places = max(SIGNIFICANT_DIGITS - 1 - to_decimal(size).adjusted(), 0)
        step_places = _count_places([bill._rulebook.round_to or 1])
        exact_places = _count_places([*table["contribution"], *table["previous"]])
        due_places = min(exact_places, max(places, step_places, CENT_PLACES))
        return cls(due_places, max(places, due_places))

    def format_amount(self, amount: float) -> str:
        """Format an amount on the way to a contribution, such as a share."""
        return format_money(amount, 1, self.places + 1)

    def format_due(self, amount: float) -> str:
        """Format a contribution, or a sum or a difference of contributions."""
        return format_money(amount, 1, self.due_places + 1)

    def format_call(self, amount: float) -> str:
        """Format a call with a plus sign, or a refund with a minus sign."""
        text = self.format_due(amount)
        return f"+{text}" if amount > 0 and text.strip("0.") else text


def _count_places(amounts: Iterable[float]) -> int:
    """Return the number of decimal places that show all these amounts exactly."""
    return max(0, *(-int(to_decimal(amount).normalize().as_tuple().exponent) for amount in amounts))


def describe_required_fund(bill: BillRecord, style: BillFormat) -> str:
    """Say which requirement sets the size of the fund, and name the scenario and the defaulters of Cover 2."""
    required = style.format_amount(bill.required)
    cover_two = bill.cover_two
    if cover_two is None:
        return f"The required fund is rho, {required}. No stress scenarios were given, so Cover 2 was not tested."
    if not cover_two.amount:
        return f"The required fund is rho, {required}. Cover 2 is zero."
    own_resources = bill._rulebook.own_resources
    assert bill._defaulters is not None
    worst = bill._defaulters.iloc[bill._defaulters["amount"].argmax()]
    # If only one group has a need, any other would do as the second defaulter, so none is singled out.
    defaulters = " and ".join(cover_two.defaulters) if worst["second_need"] else f"{worst['first']} alone"
    default = (
        f"In the scenario {cover_two.scenario}, the default of {defaulters} leaves "
        f"{style.format_amount(cover_two.amount)} beyond buffers"
    )
    if own_resources:
        met = style.format_amount(min(own_resources, cover_two.amount))
        default += f", of which the clearing house's own resources meet {met}"
    if bill.required > bill.rho:
        rho = style.format_amount(bill.rho)
        return f"Cover 2 sets the required fund at {required}, which is more than rho, {rho}. {default}."
    return f"Rho sets the required fund at {required}, which is enough for Cover 2. {default}."


def describe_rule(bill: BillRecord) -> str:
    """Say how the contributions follow from the shares."""
    rulebook = bill._rulebook
    basis = "its largest stress need, since rho is zero" if is_shared_by_stress(bill) else "its share"
    if not bill.multiple:
        rule = "The minimums alone reach the required fund, so each member pays its minimum."
    elif rulebook.minimums.any():
        rule = f"Each member pays the greater of its minimum and {bill.multiple:.7g} times {basis}."
    else:
        rule = f"Each member pays {bill.multiple:.7g} times {basis}."
    if rulebook.round_to is None:
        return rule
    return f"{rule} That is rounded up to a multiple of {rulebook.round_to:,.15g}."


def format_bill_summary(bill: BillRecord) -> str:
    """Format the summary of a bill."""
    style = BillFormat.from_bill(bill)
    basis, basis_label = ("stress_need", "Stress need") if is_shared_by_stress(bill) else ("share", "Share")
    table = bill.table[[basis, "contribution", "previous", "call"]]
    names = shorten_names(list(table.index.where(~bill.table["has_left"], table.index + " (left)")))
    rows = [["Member", basis_label, "Contribution", "Previous", "Call"]]
    for name, (share, contribution, previous, call) in zip(
        [*names, "Total"], [*table.to_numpy(), table.sum()], strict=True
    ):
        amounts = [style.format_due(contribution), style.format_due(previous), style.format_call(call)]
        rows.append([str(name), style.format_amount(share), *amounts])
    return join_paragraphs(
        wrap(" ".join(bill.notes)),
        wrap(describe_required_fund(bill, style)),
        wrap(describe_rule(bill)),
        format_table(rows),
        format_warnings(bill.warnings),
    )
