"""A what-if is a new solve, and an explanation's steps are the effects of their own changes."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from books import BOOK, FUND, GROUPS, MARGINS, assert_same, long_form, moves
from helpers import ROOT, exact, table

import srm_lightning as srm

TRADE = pd.DataFrame({"Gold": [1.5]}, ["Alder"])
SHEET = pd.DataFrame(
    {"margin": [*MARGINS, 2.0], "region": [*"NSNS", "N"]}, pd.Index([*BOOK.index, "Elm"], name="member")
)
PROBLEMS = [
    FUND | {"groups": GROUPS},
    {"buffers": MARGINS, "level": 0.8, "floor": 0},
    {
        "utility": srm.CoupledExponential(beta=[0.1, 0, 0.2, 0.1]),
        "buffers": MARGINS,
        "volatility_decay": 0.9,
        "holdout": 0.2,
    },
]


def own(z):
    return (1 - (-0.2 * z).exp()).sum(1)


@pytest.fixture
def from_files():
    moves().to_csv("moves.csv")
    long_form(BOOK).to_csv("book.csv", index=False)
    SHEET.to_csv("members.csv")
    posed = FUND | {"buffers": "margin", "groups": "region", "institution_table": "members.csv"}
    return exact("moves.csv", positions="book.csv", **posed, output_dir="run")


@pytest.mark.parametrize(
    "kept",
    [
        lambda result: result,
        lambda result: srm.load(result.save("run")),
        lambda result: pickle.loads(pickle.dumps(result)),
    ],
)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_it_is_a_new_solve(problem, kept):
    def solved(book=BOOK, **changes):
        return exact(moves(), positions=book, **problem | changes)

    result = kept(solved())
    assert_same(result.what_if(trades=TRADE), solved(BOOK.add(TRADE, fill_value=0).loc[BOOK.index]))
    assert_same(
        result.what_if(buffers={"Birch": 1}, level=0.7),
        solved(buffers=MARGINS.mask(BOOK.index == "Birch", 1), level=0.7),
    )
    assert_same(result.what_if(groups="none", threshold=-2), solved(groups="none", threshold=-2))
    assert_same(result.what_if(utility=srm.Quadratic()), solved(utility=srm.Quadratic()))
    assert_same(result.what_if(trades=TRADE).what_if(trades=-TRADE), result)


def test_a_member_leaves_and_the_saved_config_repeats_it(train):
    table().to_csv("t.csv", index=False)
    law = {"kind": "beta", "institutions": 3, "n_train": 9, "n_test": 50}
    for number, (scenarios, leaver) in enumerate([(table(), "B"), ("t.csv", "B"), (law, "X2")]):
        result = srm.load(exact(scenarios, floor=-1, level=0.5).save(f"run{number}"))
        after = result.what_if(without=leaver, output_dir=f"after{number}")
        assert_same(after, exact(result.pnl.drop(columns=leaver), floor=-1, level=0.5))
        assert train(f"--config=after{number}/config.yaml", f"--output_dir=again{number}")[0] == 0
        assert_same(srm.load(f"again{number}"), after)


def test_a_trade_may_be_in_an_instrument_that_no_one_held():
    result = srm.load(exact(moves(), positions=BOOK.drop(columns="Gold"), **FUND).save("run"))
    assert_same(result.what_if(trades=TRADE), exact(moves(), positions=BOOK.assign(Gold=[1.5, 0, 0, 0]), **FUND))


def test_a_newcomers_values_come_from_the_table_or_are_asked_for(from_files):
    joining = pd.DataFrame({"Oil": [3.0]}, ["Elm"])
    whole = exact(
        moves(), positions=pd.concat([BOOK, joining]), **FUND | {"buffers": SHEET["margin"], "groups": SHEET["region"]}
    )
    assert_same(srm.load("run").what_if(trades=joining), whole)
    result = exact(moves(), positions=BOOK, **FUND, groups=GROUPS)
    with pytest.raises(srm.InputError, match="Elm"):
        result.what_if(trades=joining)
    assert_same(result.what_if(trades=joining, buffers={"Elm": 2}, groups={"north": ["Elm"]}), whole)


def test_a_new_table_holds_for_all_who_are_not_named(from_files):
    doubled = SHEET.assign(margin=2 * SHEET["margin"])
    expected = from_files.what_if(buffers=doubled["margin"][:4].mask(BOOK.index == "Birch", 1))
    assert_same(from_files.what_if(institution_table=doubled, buffers={"Birch": 1}), expected)
    with pytest.raises(srm.InputError, match="'n' is nearly the group 'N'"):
        from_files.what_if(groups={"Birch": "n"})


def test_a_new_table_changes_the_exposures_too():
    (table() / 100).to_csv("t.csv", index=False)
    sheet = pd.DataFrame({"held": [1.0, 2, 3, 4]}, pd.Index(list("ABCD"), name="member"))
    sheet.to_csv("members.csv")
    before = exact("t.csv", values="returns", exposures="held", institution_table="members.csv")
    after = before.what_if(institution_table=sheet**2)
    assert_same(after, exact("t.csv", values="returns", exposures=[1, 4, 9, 16]))
    assert srm.explain(before, after).within_sampling_error is None


@pytest.mark.parametrize("missing", ["drop", "zero"])
def test_the_only_holder_of_an_instrument_with_gaps_leaves(missing, train):
    moves().assign(Tin=moves(seed=1)["Oil"].mask(lambda each: each > 1)).to_csv("moves.csv")
    before = exact("moves.csv", positions=BOOK.assign(Tin=[1, 0, 0, 0]), missing=missing)
    after = before.what_if(without="Alder", output_dir="after")
    assert len(after.pnl) == len(before.pnl) and train("--config=after/config.yaml", "--output_dir=again")[0] == 0
    assert_same(srm.load("again"), after)
    assert srm.explain(before, "after").totals["positions"] == pytest.approx(after.rho - before.rho)


def test_a_trade_in_an_instrument_with_gaps_follows_the_runs_setting():
    moves().assign(Tin=moves(seed=1)["Oil"].mask(lambda each: each > 1)).to_csv("moves.csv")
    trade = TRADE.rename(columns={"Gold": "Tin"})
    assert_same(
        exact("moves.csv", positions=BOOK, missing="zero").what_if(trades=trade),
        exact("moves.csv", positions=BOOK.assign(Tin=[1.5, 0, 0, 0]), missing="zero"),
    )
    for missing, words in (("error", "column 'Tin': the value is missing"), ("drop", "leave other scenarios")):
        with pytest.raises(srm.InputError, match=words):
            exact("moves.csv", positions=BOOK, missing=missing).what_if(trades=trade)


def test_a_book_that_is_closed_out_needs_an_alpha_of_its_own():
    result = exact(moves(), positions=BOOK)
    with pytest.raises(srm.InputError, match="'Alder' would hold nothing"):
        result.what_if(trades=-BOOK[:1])
    assert result.what_if(trades=-BOOK[:1], utility={"alpha": {"Alder": 1}}).converged


def test_a_member_whose_name_is_a_number_leaves():
    assert list(exact(table().set_axis([7, 8, 9, 10], axis=1)).what_if(without=8).allocations.index) == ["7", "9", "10"]


def test_other_exposures_and_columns():
    (table() / 100).to_csv("t.csv", index=False)
    result = exact("t.csv", values="returns", exposures=[1, 2, 3], columns=list("ABC"))
    after = result.what_if(columns=list("ABCD"), exposures={"B": 5, "D": 1})
    assert_same(after, exact("t.csv", values="returns", exposures=[1, 5, 3, 1]))
    assert after.read_as["exposures"] == {"A": 1, "B": 5, "C": 3, "D": 1}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"without": ["Aldr"]}, "Did you mean 'Alder'"),
        ({"without": list(BOOK.index)}, "no member would be left"),
        ({"buffers": {"Burch": 1}}, "Did you mean 'Birch'"),
        ({"trades": TRADE.rename(columns={"Gold": "Tin"})}, "Tin"),
        ({"trades": TRADE.rename({"Alder": "alder"})}, "nearly the member"),
        ({"trades": TRADE, "without": "Alder"}, "Choose one"),
        ({"seed": 3}, "keeps the scenarios"),
        ({"method": "paper"}, "the reference method"),
        ({"level": 2}, "level must be"),
    ],
)
def test_a_bad_change_is_refused(changes, words):
    with pytest.raises(srm.InputError, match=words):
        exact(moves(), positions=BOOK, **FUND).what_if(**changes)


def test_it_never_answers_for_other_data(from_files, command):
    expected = from_files.what_if(level=0.8)
    long_form(2 * BOOK).to_csv("book.csv", index=False)
    Path("members.csv").unlink()
    after = srm.load("run").what_if(level=0.8)
    assert_same(after, expected)
    assert "book.csv has changed" in after.warnings[0] and "members.csv has changed or gone" in after.warnings[1]
    for spoil in (
        lambda: moves(seed=1).to_csv("moves.csv"),
        lambda: moves().assign(Tin=1.5).to_csv("moves.csv"),
        Path("moves.csv").unlink,
    ):
        spoil()
        code, output, errors = command("what-if", "run", "--level=0.8")
        assert (code, output) == (2, "") and "scenarios have changed" in errors


def test_a_users_utility_is_imported_only_with_trust():
    result = exact(table(), own, output_dir="run")
    with pytest.raises(srm.InputError, match="trust_code"):
        srm.load("run").what_if(threshold=-1)
    for run in (result, srm.load("run", trust_code=True)):
        assert_same(run.what_if(without="D"), exact(table().drop(columns="D"), own))


def test_the_command_puts_the_largest_change_first(from_files, command):
    long_form(TRADE).to_csv("trades.csv", index=False)
    flags = ["--trades=trades.csv", "--without", "Birch", "--buffers.Cedar=1", "--output_dir=then"]
    code, output, _ = command("what-if", "run", *flags)
    after = from_files.what_if(trades=TRADE, without="Birch", buffers={"Cedar": 1})
    assert code == 0 and srm.load("then").rho == pytest.approx(after.rho)
    order = after.allocations.sub(from_files.allocations, fill_value=0).abs().sort_values(ascending=False).index
    assert [line.split()[0] for line in output.split("Share of")[1].splitlines()[1:5]] == list(order)
    assert command("what-if", "run")[0] == command("explain", "run", "then", "--level=0.5")[0] == 2


@pytest.mark.parametrize("problem", PROBLEMS[:2])
def test_each_step_is_the_effect_of_its_own_change(problem):
    path = [exact(moves(), positions=BOOK, **problem), exact(moves(seed=1), positions=BOOK, **problem)]
    path += [
        exact(moves(seed=1), positions=1.2 * BOOK, **problem | changes)
        for changes in ({}, {"buffers": 2}, {"buffers": 2, "level": 0.7})
    ]
    explanation = srm.explain(path[0], path[-1])
    shares = pd.concat([run.allocations for run in path], axis=1).diff(axis=1)
    np.testing.assert_allclose(explanation.table.iloc[:, 1:5], shares.iloc[:, 1:], atol=1e-5)
    np.testing.assert_allclose(explanation.table.iloc[:, :5].sum(axis=1), explanation.table["after"], atol=1e-12)
    np.testing.assert_allclose(explanation.table.sum(), explanation.totals, atol=1e-9)


def test_a_newcomer_counts_under_positions_with_its_own_buffer():
    for scenarios, first, second in (
        (moves(), {"positions": BOOK[1:]}, {"positions": BOOK}),
        (moves() @ BOOK.T, {"exclude": "Alder"}, {}),
    ):
        few, more = exact(scenarios, **FUND | {"buffers": MARGINS[1:]}, **first), exact(scenarios, **FUND, **second)
        for before, after in ((few, more), (more, few)):
            totals = srm.explain(before, after).totals
            assert totals[["scenarios", "positions", "buffers", "settings"]].tolist() == pytest.approx(
                [0, after.rho - before.rho, 0, 0], abs=1e-9
            )


def test_steps_that_cannot_be_told_apart_count_in_the_earlier():
    before = exact(moves(), positions=BOOK, **FUND)
    after = exact(moves(seed=1).drop(columns="Gold"), positions=BOOK.drop(columns="Gold"), **FUND)
    explanation = srm.explain(before, after)
    assert (
        explanation.totals["scenarios"] == pytest.approx(after.rho - before.rho)
        and "no 'Gold'" in explanation.notes[-1]
    )
    assert explanation.within_sampling_error is None and explanation.sampling_errors.isna().all()
    plain = srm.explain(exact(table()), exact(table(seed=1)))
    assert "Without positions" in plain.notes[0] and not plain.table["positions"].any()


def test_it_says_whether_new_scenarios_are_only_another_sample():
    before = exact(moves(2000), positions=BOOK, **FUND)
    calm, stormy = (srm.explain(before, exact(size * moves(2000, 1), positions=BOOK, **FUND)) for size in (1, 2))
    assert calm.within_sampling_error and "which is within sampling error" in " ".join(calm.summary().split())
    assert (
        stormy.within_sampling_error is False
        and "more than sampling" in (stormy.save("why") / "report.html").read_text()
    )
    with pytest.raises(srm.InputError, match="overwritten"):
        calm.save("why")


def test_a_rescaling_is_a_setting_and_no_sampling_error():
    before = exact(moves(), positions=BOOK)
    after = before.what_if(volatility_decay=0.9)
    assert srm.explain(before, after).totals[["scenarios", "settings"]].tolist() == pytest.approx(
        [0, after.rho - before.rho]
    )


def test_one_members_alpha_changes_alone():
    before = exact(table())
    assert_same(
        before.what_if(utility={"alpha": {"B": 1}}),
        exact(table(), srm.Exponential(before.config["utility"]["alpha"] | {"B": 1})),
    )


def test_runs_with_no_member_in_common_are_refused():
    with pytest.raises(srm.InputError, match="no member in common"):
        srm.explain(exact(table()), exact(moves()))


def test_an_older_funds_rule_counts_under_settings():
    old = srm.load(ROOT / "tests/saved_fund_v2")
    explanation = srm.explain(old, old.what_if())
    assert not explanation.table[["scenarios", "positions", "buffers"]].any(axis=None)
    assert explanation.table["settings"].abs().max() > 1e-3 * old.scale and "under settings" in explanation.notes[-1]
