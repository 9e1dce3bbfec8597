"""Bills: their numbers by hand, their inputs, what is refused, and their folders."""

import hashlib
import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from books import BOOK, FUND, MARGINS, moves
from helpers import ROOT
from pages import NAMES, Page

import srm_lightning as srm
from srm_lightning.output import bill_folder
from srm_lightning.results.statements import build_statements

pytestmark = pytest.mark.usefixtures("blank_figures")

# The losses beyond a buffer of 10 in the one bad scenario are the shares, and add up to 100.
LOSSES = pd.DataFrame({"Alder": [70.0, 0], "Birch": [40.0, 0], "Cedar": [20.0, 0], "Dogwood": [0.0, 5]})
# The needs are 90, 0, 50, 50 in the crash, and 0, 80, 70, 0 in the rally.
STRESS = pd.DataFrame([[100.0, -50, 60, 60], [-100, 90, 80, 0]], ["Crash", "Rally"], LOSSES.columns)
SHOCKS = pd.DataFrame([[-9.0, 3, 1, 2], [4, -8, -5, 6], [1, 2, -9, 1]], ["Crash", "Squeeze", "Rates"], BOOK.columns)


def solve(losses=LOSSES, **settings):
    given = {"values": "losses", "buffers": 10, "floor": 0, "method": "reference"} | settings
    return srm.solve(losses, srm.PiecewiseLinear(0), **given)


fund = cache(solve)


@cache
def fund_with_positions(**settings):
    return srm.solve(moves(), positions=BOOK, method="reference", **(FUND | settings))


def paid(bill):
    return bill.table["contribution"].tolist()


def read_page(path):
    return " ".join(" ".join(Page(path).texts).split())


def read_statements(folder):
    table = pd.read_csv(folder / "bills.csv", encoding="utf-8-sig", index_col=0)
    return {name.removeprefix("'"): folder / path for name, path in table["statement"].items()}


def test_shares_that_are_multiples_survive_the_solvers_margin():
    assert fund().rho > 100 and paid(srm.bill(fund(), round_to=10)) == [60, 30, 10, 0]


def test_those_at_their_minimum_relieve_the_others():
    bill = srm.bill(fund(), minimum=14)
    assert paid(bill) == pytest.approx([48, 24, 14, 14]) and bill.multiple == pytest.approx(0.8)
    assert paid(srm.bill(fund(), minimum=14, round_to=5)) == [50, 25, 15, 15]
    assert paid(srm.bill(fund(), minimum=30)) == [30] * 4


def test_cover_two_counts_affiliates_together_and_takes_off_own_resources():
    bill = srm.bill(fund(), STRESS, own_resources=30, round_to=1)
    assert bill.cover_two == (150, "Rally", ("Birch", "Cedar")) and paid(bill) == [72, 36, 12, 0]
    assert "Cover 2 sets the required fund at 120" in bill.summary()
    assert srm.bill(fund(), STRESS, affiliates={"Dogwood": "Cedar"}).cover_two == (190, "Crash", ("Cedar", "Alder"))
    assert "Rho sets the required fund at 100" in srm.bill(fund(), STRESS, own_resources=60).summary()
    assert "the default of Alder alone" in " ".join(
        srm.bill(fund(), STRESS.assign(Alder=500) * [1, 0, 0, 0]).summary().split()
    )


def test_an_owner_pays_one_minimum_and_its_accounts_do_not_offset():
    owners = {"Alder": "Big", "Birch": "Big", "Cedar": None}
    members = pd.DataFrame({"owner": ["Big", "Big", None, "n/a"], "least": [20, None, 20, 20]}, LOSSES.columns)
    members.to_csv("members.csv")
    for rules in (
        {"owners": owners, "minimum": 20},
        {"owners": members["owner"][:3], "minimum": members["least"]},
        {"members": members, "owners": "owner", "minimum": "least"},
        {"members": "members.csv", "owners": "owner", "minimum": "least"},
    ):
        bill = srm.bill(fund(), STRESS, round_to=1, **rules)
        assert bill.cover_two == (150, "Rally", ("Big", "Cedar"))
        assert bill.table["contribution"].to_dict() == {"Big": 110, "Cedar": 20, "Dogwood": 20}


def test_a_pro_rata_split_changes_no_bill():
    parts = pd.Series({"House": 0.3, "Clients": 0.7})
    book = pd.concat([pd.DataFrame(np.outer(parts, BOOK.loc["Alder"]), parts.index, BOOK.columns), BOOK[1:]])
    margins = pd.concat([parts * MARGINS["Alder"], MARGINS[1:]])
    split = srm.solve(moves(), positions=book, method="reference", **(FUND | {"buffers": margins}))
    bill = srm.bill(split, SHOCKS, owners=dict.fromkeys(parts.index, "Alder"), minimum=3)
    assert paid(bill) == pytest.approx(paid(srm.bill(fund_with_positions(), SHOCKS, minimum=3)))


def test_an_empty_fund_is_shared_by_the_largest_stress_needs():
    empty = fund(threshold=-1000)
    assert paid(srm.bill(empty, STRESS)) == pytest.approx(np.array([90, 80, 70, 50]) * 150 / 290)
    assert paid(srm.bill(empty, round_to=10)) == [0] * 4


@pytest.mark.parametrize("threshold", [FUND["threshold"], -1000])
def test_the_drivers_on_a_statement_are_the_losses_of_its_positions(threshold):
    run = fund_with_positions(threshold=threshold)
    statement = next(build_statements(srm.bill(run, SHOCKS)))
    if run.rho:
        has_need = run.pnl["Alder"] + MARGINS["Alder"] + run.cash["Alder"] < -1e-9
        weights = (run.density["all"] * run.probabilities * (has_need | (run.cash["Alder"] > 0))).to_numpy()
        mean_moves = weights @ moves()
    else:
        weights = np.ones(1)
        mean_moves = SHOCKS.loc["Crash"]
    effects = {instrument: effect for _, instrument, _, effect in statement.drivers.positions}
    assert effects == pytest.approx(dict(-(BOOK.loc["Alder"] * mean_moves)[:3]))
    assert statement.drivers.buffers == pytest.approx(-MARGINS["Alder"] * weights.sum())


def test_every_form_of_stress_gives_the_same_cover_two():
    SHOCKS.assign(Silver=1).to_csv("wide.csv", index_label="Scenario")
    SHOCKS.T.to_csv("side.csv", index_label="Instrument")
    long = SHOCKS.stack().rename_axis(["Scenario", "Instrument"]).rename("Move").reset_index()
    losses = {"data": -SHOCKS, "values": "losses"}
    for stress in (SHOCKS.iloc[:, ::-1], SHOCKS.iloc[0], "wide.csv", "side.csv", long, losses):
        assert srm.bill(fund_with_positions(), stress).cover_two == (21, "Crash", ("Alder", "Dogwood"))
    assert srm.bill(fund_with_positions(), SHOCKS.to_numpy()).cover_two[:2] == (21, "Scenario 1")
    assert srm.bill(fund_with_positions(), SHOCKS.set_axis([1987, 2008, 2020])).cover_two.scenario == "1987"


def test_stress_for_a_run_of_prices_is_not_chained_by_accident():
    prices = pd.DataFrame({"A": [10, 5, 6.0], "B": [10, 8, 9.0]}, pd.date_range("2024", periods=3))
    run = solve(prices, values="prices", exposures=[100, 200])
    assert srm.bill(run, prices).cover_two[:2] == (pytest.approx(70), "2024-01-02")
    returns = pd.DataFrame({"A": [-0.6], "B": [-0.5]}, ["Crash"])
    assert srm.bill(run, {"data": returns, "values": "returns"}).cover_two.amount == pytest.approx(140)
    with pytest.raises(srm.InputError, match=r"--stress\.values returns"):
        srm.bill(run, {"data": prices.set_axis(["Calm", "Crash", "Rally"]), "order": "oldest_first"})


def test_doubtful_stress_gets_a_warning():
    assert "Cover 2 is zero" in srm.bill(fund(), STRESS / 100).warnings[0]
    assert "far beyond" in srm.bill(fund(), STRESS * 100).warnings[0]
    assert "leaves out 'Max'" in srm.bill(fund(), STRESS.set_axis(["Crash", "Max"]).T).warnings[0]


def test_a_streamed_run_and_an_old_run_are_billed_without_their_scenarios():
    moves().to_parquet("moves.parquet")
    srm.solve("moves.parquet", positions=BOOK, stream=True, method="reference", output_dir="run", **FUND)
    Path("moves.parquet").unlink()
    streamed = srm.bill("run", SHOCKS)
    assert paid(streamed) == pytest.approx(paid(srm.bill(fund_with_positions(), SHOCKS)))
    assert "What drives your share" in read_page(read_statements(streamed.save("bill"))["Dogwood"])
    old = srm.bill(ROOT / "tests/saved_fund_v2")
    assert paid(old) == pytest.approx(srm.load(ROOT / "tests/saved_fund_v2").allocations.tolist(), abs=1e-6)
    assert "rule of an earlier release" in read_page(old.save("old") / "report.html")


def test_an_importance_sampled_run_is_billed_by_its_weighted_shares():
    law = {"kind": "gaussian", "std": dict.fromkeys(BOOK.columns, 1.0), "n_train": 1, "n_test": 2000}
    run = srm.solve(law, positions=BOOK, sampling="importance", method="reference", **(FUND | {"threshold": -0.1}))
    assert run.probabilities.nunique() > 1
    bill = srm.bill(run.save("run"), SHOCKS)
    assert paid(bill) == pytest.approx((run.allocations * 21 / run.rho).tolist())
    assert "far beyond" in srm.bill(run, SHOCKS * 100).warnings[0]


def test_calls_are_exact_and_a_member_that_left_is_refunded_once():
    january = srm.bill(solve(LOSSES.rename(columns={"Cedar": "=Cedar"})), minimum=14.1, round_to=0.1)
    assert paid(january) == [47.9, 24, 14.1, 14.1]
    folder = january.save("january")
    run = solve(LOSSES.drop(columns="Cedar"))
    for previous in (january, folder, folder / "bills.csv", january.table["contribution"]):
        february = srm.bill(run, round_to=0.1, previous=previous)
        assert february.table["call"].to_dict() == {"Alder": 12.1, "Birch": 6, "Dogwood": -14.1, "=Cedar": -14.1}
    assert "You are refunded 14.1" in read_page(read_statements(february.save("february"))["=Cedar"])
    assert srm.bill(run, round_to=0.1, previous="february").table["call"].tolist() == [0, 0, 0]


def test_a_call_within_sampling_error_gets_a_warning():
    run = replace(fund(), allocation_stderr=pd.Series([1.0, 1, np.nan, np.nan], LOSSES.columns), warnings=[])
    bill = srm.bill(run, round_to=1, previous={"Alder": 57, "Birch": 20, "Cedar": 9})
    assert bill.table.loc["Alder", ["low", "high"]].tolist() == pytest.approx([58.04, 61.96])
    large, unknown = bill.warnings
    assert "refund of 'Alder':" in large and "share of 'Cedar' is unknown" in unknown
    assert srm.bill(run, minimum=70).table.loc["Alder", ["low", "high"]].tolist() == [70, 70]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"minimum": {"Aldr": 1}}, "'Aldr' is not a member. Did you mean 'Alder'"),
        ({"minimum": {"Alder": 1}}, "no value for 'Birch', 'Cedar', 'Dogwood'"),
        ({"minimum": pd.Series([1, 2], ["Alder", "Alder"])}, "'Alder' more than once"),
        ({"minimum": {"Alder": 1, "Birch": 2}, "owners": {"Birch": "Alder"}}, "have both 1.0 and 2.0"),
        ({"minimum": -1}, "minimum should be greater"),
        ({"minimum": "500,000"}, "without separators"),
        ({"round_to": 0}, "round_to should be greater"),
        ({"owners": {"Nobody": "Alder"}}, "'Nobody' is not an institution"),
        ({"owners": {"Birch": "alder"}}, "'alder' is nearly 'Alder'"),
        ({"owners": {"Birch": "Alder", "Alder": "Big"}}, "which itself belongs to 'Big'"),
        ({"affiliates": {"Nobody": "Group"}, "stress": STRESS}, "'Nobody' is not a member"),
        ({"affiliates": {"Alder": "Birch"}}, "needs stress scenarios"),
        ({"own_resources": 5}, "needs stress scenarios"),
        ({"members": pd.DataFrame({"least": [1]})}, "no setting uses this table"),
        ({"members": pd.DataFrame({"least": 1}, ["Alder"]), "minimum": "least"}, "members: .* no row for 'Birch'"),
        ({"stress": STRESS.drop(columns="Cedar")}, "stress: .* no column 'Cedar'"),
        ({"stress": STRESS.drop(columns="Cedar").T}, "stress: .* no column 'Cedar'"),
        ({"stress": {"data": STRESS, "weight_column": "Cedar"}}, "no probabilities"),
        ({"previous": {"alder": 1}}, "nearly the member 'Alder'"),
        ({"previous": {"Other": 1}}, "no member in common"),
        ({"previous": {"Alder": np.nan}}, "must be a number"),
        ({"previous": "."}, "no finished bill"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(srm.InputError, match=message):
        srm.bill(fund(), **arguments)


def test_a_gap_in_the_stress_is_refused_whatever_the_run_did_with_gaps():
    with pytest.raises(srm.InputError, match=r"the value is missing.*stress\.missing"):
        srm.bill(fund(missing="zero"), STRESS.mask(STRESS == 90))


def test_a_run_that_cannot_be_billed_is_refused():
    edited = fund().save("edited")
    (edited / "result.json").write_text((edited / "result.json").read_text().replace('"Alder": 60', '"Alder": 50'))
    runs = {
        "one pool": fund(groups="none"),
        "'Dogwood' a negative share": fund(floor=None),
        "didn't converge": replace(fund(), converged=False),
        "proves no bounds": replace(fund(), converged=None),
        "edited or damaged": edited,
    }
    for message, run in runs.items():
        with pytest.raises(srm.InputError, match=message):
            srm.bill(run)


def test_a_statement_has_nothing_about_another_member():
    stress = SHOCKS.rename(index=lambda name: f"Birch's {name}")
    bill = srm.bill(fund_with_positions().save("Birch"), stress, affiliates={"Alder": "Cedar"}, own_resources=1.2345)
    folder = bill.save("bill")
    report = read_page(folder / "report.html")
    assert "scenario Birch's Crash, the default of Cedar and Dogwood" in report
    for member, path in read_statements(folder).items():
        page = path.read_text(encoding="utf-8")
        assert [name for name in BOOK.index if name in page] == [member] and not Page(path).links
        for name, row in bill.table.iterrows():
            for amount in (f"{row['share']:.4f}", f"{row['contribution']:.4f}"):
                assert amount in report and (amount in page) == (name == member)


def test_names_stay_text_and_give_safe_distinct_files():
    names = [*NAMES, "../a", "a/b", "a:b", "A/B", "CON", "...", "é" * 300]
    run = solve(pd.DataFrame([np.arange(len(names)) + 11.0, np.zeros(len(names))], columns=names))
    bill = srm.bill(run, report={"title": "<i>May"})
    statements = read_statements(bill.save("bill"))
    assert list(statements) == names and "\x1b" not in bill.summary()
    assert len({path.name.casefold() for path in Path("bill/statements").iterdir()}) == len(names)
    for name, path in statements.items():
        assert path.stem.replace("-", "").isalnum() and len(path.name.encode()) < 200 and path.stem != "CON"
        assert name in Page(path).texts and "<i>May" in Page(path).texts and name in Page("bill/report.html").texts
    assert "\n'=1+1," in Path("bill/bills.csv").read_text(encoding="utf-8-sig")


def test_cents_are_shown_in_a_large_fund():
    bill = srm.bill(solve(LOSSES * 1e6, buffers=1e7 - 0.25), round_to=0.01)
    assert "your contribution is 60,000,000.25" in read_page(read_statements(bill.save("bill"))["Alder"])


def test_a_failed_save_leaves_nothing_and_a_bill_is_never_overwritten(monkeypatch):
    bill = srm.bill(fund())
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(bill_folder, "write_json", lambda *_: 1 / 0)
        bill.save("bill")
    assert not list(Path("bill").iterdir())
    saved = bill.save("bill") / "bill.json"
    for other in (bill, fund()):
        with pytest.raises(srm.InputError, match="overwrit"):
            other.save("bill")
    saved.write_text(saved.read_text().replace('"Alder": 60', '"Alder": 50'))
    with pytest.raises(srm.InputError, match="edited or damaged"):
        srm.bill(fund(), previous="bill")


def test_the_command_records_what_reproduces_the_bill(command):
    solve(report={"title": "Power fund", "currency": "EUR"}).save("run")
    (-STRESS).to_csv("stress.csv", index_label="Scenario")
    Path("members.csv").write_text("Member,least,group\nAlder,0,\nBirch,0,\nCedar,5,CD\nDogwood,10,CD\n")
    flags = "--stress stress.csv --stress.values pnl --members members.csv --minimum least --affiliates group"
    code, output, errors = command(
        "bill", "run", *flags.split(), "--round_to=1", "--report.as_of=2026.10", "--output_dir=1"
    )
    assert code == 0 and "the default of CD and Alder" in " ".join(output.split()), errors
    saved = json.loads(Path("1/bill.json").read_text())
    assert saved["contributions"] == {"Alder": 108, "Birch": 54, "Cedar": 18, "Dogwood": 10}
    assert saved["report"] == {"title": "Power fund", "currency": "EUR", "as_of": "2026.10"}
    inputs = saved["inputs"]
    assert inputs["run"]["digest"] == json.loads(Path("run/result.json").read_text())["digests"]["result.json"]
    for name in ("stress", "members"):
        assert inputs[name]["digest"] == hashlib.sha256(Path(f"{name}.csv").read_bytes()).hexdigest()
    stress = {"path": inputs["stress"]["path"], **inputs["stress"]["read_as"]}
    again = srm.bill(inputs["run"]["path"], stress, previous="1", **saved["rules"])
    assert not again.table["call"].any()

    for wrong, message in {
        "--minimun 5": "Did you mean 'minimum'",
        "--stress.values pnl": "needs --stress FILE",
        "--stress a.csv --stress b.csv": "takes one file",
        "--output_dir 1": "never overwritten",
    }.items():
        code, output, errors = command("bill", "run", *wrong.split())
        assert (code, output) == (2, "") and message in errors
