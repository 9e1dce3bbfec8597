"""A stream gives the answer that the same table gives in memory. Blocks and stand-ins are few here, so that it must."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from books import BOOK, FUND, GROUPS, MARGINS, moves
from helpers import TRAIN, exact, finish, fit, launch

import srm_lightning as srm
from srm_lightning.scenarios import blocks, stream, table
from srm_lightning.scenarios.reading.streamed import ParquetBlockReader

pytestmark = [pytest.mark.filterwarnings("ignore:::pytorch_lightning"), pytest.mark.usefixtures("blank_figures")]
MOVES = moves(3000).reset_index(drop=True)
COUPLED = {"utility": srm.CoupledExponential(beta=0.05), "threshold": 0.3}
LAW = {
    "kind": "student_t",
    "df": 8,
    "std": dict.fromkeys(BOOK, 1.5),
    "correlation": 0.3,
    "n_train": 200,
    "n_test": 3000,
}


def soft(z):
    return z.sum(1) - 2 * (-z).logaddexp(z * 0).sum(1)


def kinked(z):
    return -z.neg().relu().sum(1) - z.sum(1).neg().relu()


PROBLEMS = {
    "default": {},
    "no sharing": {"groups": "none"},
    "coupled": COUPLED,
    "coupled in groups": COUPLED | {"groups": GROUPS, "floor": 0},
    "coupled at a level": COUPLED | {"level": 0.9},
    "level and groups": {"level": 0.95, "groups": GROUPS, "floor": 0},
    "the floor is enough": {"floor": 0, "buffers": 30},
    "quadratic": {"utility": srm.Quadratic(0.5), "groups": GROUPS, "floor": 0},
    "own": {"utility": soft, "threshold": -3},
    "fund": FUND,
    "fund in groups": FUND | {"groups": GROUPS},
    "fund alone": FUND | {"groups": "none"},
    "fund with no level": FUND | {"level": 0, "threshold": -0.05},
    "fund that is often dry": FUND | {"level": 0, "buffers": 0, "threshold": -3},
    "everything covered": FUND | {"threshold": 0, "groups": GROUPS},
    "an empty fund": FUND | {"buffers": 100},
    "gains count": {"utility": srm.PiecewiseLinear(), "groups": GROUPS, "floor": 0},
    "gains count at a level": {"utility": srm.PiecewiseLinear(), "groups": GROUPS, "level": 0.9},
}
TABLES = {
    "plain": MOVES,
    "sorted and weighted": MOVES.sort_values("Oil").assign(p=np.linspace(0, 2.5, 3000)),
    "ties": MOVES.round(),
}


@pytest.fixture(autouse=True)
def in_small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "STREAM_CELLS", 2**11)
    monkeypatch.setattr(stream, "SUBSAMPLE_ROWS", 300)
    monkeypatch.setattr("srm_lightning.scenarios.reading.streamed.HEAD_ROWS", 1000)
    monkeypatch.setattr(stream, "WORST_ROWS", 30)


def folder_of(frame, name="parts"):
    Path(name).mkdir()
    for part, rows in enumerate((slice(5), slice(5, 5), slice(5, 1700), slice(1700, None))):
        frame.iloc[rows, :: -1 if part == 2 else 1].to_parquet(
            f"{name}/part-{part}.parquet", index=False, row_group_size=700
        )
    Path(name, "_SUCCESS").touch()
    return name


def assert_alike(streamed, whole, within=1e-5):
    slack = within * whole.scale
    assert streamed.converged and streamed.scale == pytest.approx(whole.scale, rel=1e-12)
    assert streamed.lower - 1e-10 <= whole.upper and whole.lower - 1e-10 <= streamed.upper
    assert streamed.rho == pytest.approx(whole.rho, abs=slack)
    assert streamed.expected_utility >= streamed.threshold - 1e-12
    np.testing.assert_allclose(streamed.allocations, whole.allocations, atol=30 * slack)
    np.testing.assert_allclose(streamed.sensitivities, whole.sensitivities, atol=100 * slack)
    assert streamed.yardsticks == pytest.approx(whole.yardsticks, rel=1e-9, abs=100 * within)


@pytest.mark.slow
@pytest.mark.parametrize("rows", TABLES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_the_answer_in_memory(name, rows):
    frame = TABLES[rows]
    settings = PROBLEMS[name] | {"positions": BOOK} | ({"weight_column": "p"} if "p" in frame else {})
    streamed, whole = exact(folder_of(frame), stream=True, **settings), exact(frame.reset_index(drop=True), **settings)
    assert_alike(streamed, whole)
    np.testing.assert_allclose(streamed.position_sensitivities, whole.position_sensitivities, atol=1e-2)
    assert (streamed.rho_stderr or -1) == pytest.approx(whole.rho_stderr or -1, rel=0.2, abs=1e-12)
    assert streamed.effective_scenarios == pytest.approx(whole.effective_scenarios, rel=0.02)
    np.testing.assert_allclose(streamed.pnl, (frame[BOOK.columns] @ BOOK.T).iloc[streamed.pnl.index], atol=1e-12)
    assert streamed.probabilities.sum() == pytest.approx(1) and streamed.scenario_count == len(whole.pnl)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["coupled", "coupled in groups", "coupled at a level", "fund"])
def test_training_is_proven_on_every_row(name):
    trained = srm.solve(folder_of(MOVES), stream=True, positions=BOOK, **PROBLEMS[name])
    assert_alike(trained, exact(MOVES, positions=BOOK, **PROBLEMS[name]), 1e-4)
    if name == "coupled":
        cash = trained.policy(MOVES).to_numpy()
        utility = srm.Problem(srm.ScenarioDataModule(MOVES @ BOOK.T).evaluation, COUPLED["utility"]).utility
        assert utility(torch.tensor(cash + (MOVES @ BOOK.T).to_numpy())).mean() >= 0.3


def test_under_ones_own_trainer():
    data = srm.ScenarioDataModule(folder_of(MOVES), stream=True)
    primal = fit(srm.PrimalModule(srm.Problem(data.evaluation), srm.Certified(primal={"batches_per_epoch": 2})), data)
    assert_alike(srm.collect(primal), exact(MOVES))


def test_a_users_kinks_need_a_level():
    posed = {"utility": kinked, "groups": "none", "threshold": -2}
    with pytest.raises(srm.InputError, match="only with a level"):
        exact(folder_of(MOVES), stream=True, **posed)
    streamed, whole = exact("parts", stream=True, level=0.9, **posed), exact(MOVES, level=0.9, **posed)
    assert streamed.converged and streamed.lower <= whole.upper and whole.lower <= streamed.upper


@pytest.mark.parametrize(
    "settings",
    [
        {"values": "losses"},
        {"values": "log_returns", "exposures": [1, 2, 3, 4]},
        {"values": "percent_returns"},
        {"missing": "drop"},
        {"missing": "zero", "exclude": ["Gas"]},
    ],
)
def test_values_and_gaps_are_read_as_in_memory(settings):
    frame = MOVES / (100 if settings.get("values") == "log_returns" else 1)
    folder = folder_of(frame.mask(frame > 5) if "missing" in settings else frame)
    assert_alike(exact(folder, stream=True, **settings), exact(folder, stream=False, **settings))


def test_a_laws_blocks_are_the_same_wherever_they_are_cut():
    law = blocks.LawBlockReader(srm.ScenarioDataModule(LAW).source.law, 3000, seed=1)
    whole = blocks.concatenate_rows(list(law.read(0, 3000)))
    pieces = blocks.concatenate_rows([*law.read(0, 777), *law.read(777, 3000)])
    assert np.array_equal(whole.values, pieces.values) and len(np.unique(whole.values)) == 12_000
    assert_alike(
        exact(LAW, stream=True, seed=1, **FUND | {"positions": BOOK}),
        exact(pd.DataFrame(whole.values, columns=BOOK.columns), **FUND, positions=BOOK),
    )


def test_it_streams_by_itself_over_the_limit(monkeypatch, command):
    monkeypatch.setattr(table, "MAX_CELLS", 10_000)
    for scenarios in (folder_of(MOVES), LAW):
        result = exact(scenarios)
        assert result.config["scenarios"]["stream"] is True and "every row" in result.notes[-1]
        with pytest.raises(srm.InputError, match="Parquet file or folder, can be larger"):
            exact(scenarios, stream=False)
    assert "would stream all 3,000 rows" in command("inspect", "parts")[1]


def test_the_other_commands(command):
    posed = FUND | {"positions": BOOK, "groups": GROUPS}
    streamed = srm.load(exact(folder_of(MOVES), stream=True, **posed).save("run"))
    whole, changes = exact(MOVES, **posed), {"trades": BOOK[:1] / 2, "without": "Cedar", "buffers": {"Birch": 2}}
    assert_alike(streamed.what_if(**changes), whole.what_if(**changes))
    np.testing.assert_allclose(
        srm.compare("parts", stream=True, **posed).allocations, srm.compare(MOVES, **posed).allocations, atol=1e-8
    )
    later = posed | {"positions": 2 * BOOK, "buffers": 2 * MARGINS}
    other = moves(3000, 1).reset_index(drop=True)
    explained = srm.explain(streamed, exact(folder_of(other, "later"), stream=True, **later))
    np.testing.assert_allclose(explained.table, srm.explain(whole, exact(other, **later)).table, atol=1e-8)
    assert command("apply", "run", "parts", "--output=cash.parquet")[0] == 0
    np.testing.assert_allclose(pd.read_parquet("cash.parquet")[BOOK.index], whole.cash, atol=1e-8)
    (MOVES[1700:] + 1e-3).to_parquet("parts/part-3.parquet", index=False)
    with pytest.raises(srm.InputError, match="have changed since"):
        streamed.what_if(level=0.95)


def test_a_member_leaves_a_streamed_law():
    result = exact(LAW, stream=True, level=0.9)
    drawn = blocks.concatenate_rows(
        list(blocks.LawBlockReader(srm.ScenarioDataModule(LAW).source.law, 3000, 0).read(0, 3000))
    ).values
    assert_alike(
        result.what_if(without="Gas"), exact(pd.DataFrame(drawn, columns=BOOK.columns).drop(columns="Gas"), level=0.9)
    )


@pytest.mark.parametrize("change", [lambda rows: -rows, lambda rows: rows.assign(Gas=rows["Gas"].to_numpy()[::-1])])
def test_a_change_of_sign_or_of_order_is_a_change(change):
    MOVES.to_parquet("t.parquet")
    result = exact("t.parquet", stream=True)
    change(MOVES).to_parquet("t.parquet")
    with pytest.raises(srm.InputError, match="have changed since"):
        result.what_if(level=0.5)


def test_the_first_rows_may_have_no_weight():
    folder = folder_of(MOVES.assign(p=np.r_[np.nan, np.zeros(1100), np.linspace(0.1, 1, 1899)]))
    settings = {"weight_column": "p", "missing": "drop", "columns": list(BOOK), "exclude": ["Gas"]}
    assert_alike(exact(folder, stream=True, **settings), exact(folder, **settings))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"holdout": 0.1}, "scenarios.holdout can't be streamed"),
        ({"values": "prices"}, "values: prices can't be streamed"),
        ({"error_lag": 3}, "error_lag can't be streamed"),
        ({"method": "paper"}, "method paper can't be streamed"),
    ],
)
def test_what_needs_the_whole_table_is_refused_by_name(settings, words):
    with pytest.raises(srm.InputError, match=words):
        srm.solve(folder_of(MOVES), stream=True, **{"method": "reference"} | settings)


@pytest.mark.parametrize(("cell", "words"), [(np.nan, "is missing"), (np.inf, "not a finite")])
def test_a_bad_cell_is_named(cell, words):
    frame = MOVES.copy()
    frame.loc[2499, "Gas"] = cell
    with pytest.raises(srm.InputError, match=f"part-3.parquet, row 800, column 'Gas': the value .*{words}"):
        exact(folder_of(frame), stream=True)


@pytest.mark.parametrize("name", ["trial", "sim", "n", "Zeile"])
def test_row_numbers_in_any_order_are_no_member(name):
    frame = MOVES.rename_axis(name).reset_index().sort_values("Oil")
    assert_alike(exact(folder_of(frame), stream=True), exact(MOVES))


@pytest.mark.parametrize("heading", ["member", "lob", "Bereich"])
def test_long_form_sorted_by_member_is_not_taken_for_one_member(heading):
    lines = MOVES.rename_axis("scenario").reset_index().melt("scenario", var_name=heading, value_name="pnl")
    with pytest.raises(srm.InputError, match="Long form can't be streamed"):
        exact(folder_of(lines), stream=True)


def test_the_keys_in_folders_names_label_the_rows():
    lines = MOVES.rename_axis("scenario").reset_index().melt("scenario", var_name="member", value_name="pnl")
    lines.to_parquet("long", partition_cols=["member"], index=False)
    assert exact("long").allocations.to_dict() == pytest.approx(exact(MOVES).allocations.to_dict())
    with pytest.raises(srm.InputError, match="Long form can't be streamed"):
        exact("long", stream=True)
    for key, values in (("batch", [0, 1, 2]), ("year", [2022, 2023, 2024]), ("day", ["2024-01-02"] * 3)):
        MOVES.assign(**{key: np.repeat(values, 1000)}).to_parquet(key, partition_cols=[key], index=False)
        for streams in (True, False):
            result = exact(key, stream=streams)
            assert (
                result.rho == pytest.approx(exact(MOVES).rho) and f"Took {key!r}, from the folders" in result.notes[1]
            )


def test_an_index_may_be_stored_in_only_some_parts():
    Path("parts").mkdir()
    MOVES[:1500].rename_axis("scenario").to_parquet("parts/0.parquet")
    MOVES[1500:].sort_values("Oil").rename_axis("scenario").to_parquet("parts/1.parquet")
    assert_alike(exact("parts", stream=True), exact(MOVES))


@pytest.mark.parametrize(
    ("code", "rows", "settings"),
    [(-9999, slice(2499, None, 20), {}), (1e30, [2499], {}), (-99.99, [2499], {"values": "returns"})],
)
def test_a_code_for_a_gap_beyond_the_first_rows_is_a_question(code, rows, settings):
    frame = MOVES / (100 if settings else 1)
    frame.loc[rows, "Gas"] = code
    with pytest.raises(srm.InputError, match=r"part-3\.parquet") as asked:
        exact(folder_of(frame), stream=True, **settings)
    answered = exact("parts", stream=True, **settings, **asked.value.choices[0])
    assert_alike(answered, exact(frame[frame["Gas"] != code].reset_index(drop=True), **settings))


@pytest.mark.parametrize("mark", ".,")
def test_text_and_a_late_joiner_are_read_as_in_memory(mark):
    frame = (1000 * MOVES).round(2)
    frame.loc[:1500, "Gas"] = np.nan
    text = frame.map(lambda cell: f"{cell:,.2f}".translate(str.maketrans(",.", ",." if mark == "." else ".,")))
    text = text.mask(frame.isna(), "n/a").assign(Gas=frame["Gas"])
    text.loc[2000, "Oil"], frame.loc[2000, "Oil"] = "n/a", np.nan
    assert_alike(exact(folder_of(text), stream=True, missing="zero"), exact(frame.fillna(0)))
    text.loc[2499, "Oil"] = "5 bn"
    with pytest.raises(srm.InputError, match="row 800, column 'Oil': '5 bn' is not a number"):
        exact(folder_of(text, "bad"), stream=True, missing="zero")


def test_the_years_of_the_whole_table_count():
    losses, settings = MOVES.abs(), {"stream": True, "values": "losses"}
    with pytest.raises(srm.InputError, match="'Year' repeats between 1 and 1500"):
        exact(folder_of(losses.assign(Year=np.tile(np.arange(1, 1501), 2)), "perils"), **settings)
    with pytest.raises(srm.InputError, match="'Year' skips values between 1 and 4000"):
        exact(folder_of(losses.assign(Year=np.r_[1:2001, 2002:4001:2]), "quiet"), **settings)
    ranked = losses.assign(Year=np.arange(1, 3001)).sort_values("Oil")
    assert_alike(exact(folder_of(ranked), **settings), exact(-losses))


def test_what_a_start_of_zeros_hides_is_still_a_question():
    frame = MOVES.abs().round(3).mask(MOVES.index.to_series() < 1500, 0, axis=0)
    with pytest.raises(srm.InputError, match="'Total' looks like the total"):
        exact(folder_of(frame.assign(Total=frame.sum(axis=1))), stream=True)
    text = folder_of(frame.map(lambda cell: f"{cell:.3f}".replace(".", ",") if cell else "0"), "text")
    with pytest.raises(srm.InputError, match=r"scenarios\.decimal"):
        exact(text, stream=True)
    assert_alike(exact(text, stream=True, decimal=","), exact(frame))


def test_a_column_is_known_by_its_later_cells_if_its_first_say_nothing():
    is_late = MOVES.index >= 1500
    frame = MOVES.assign(Gas=MOVES["Gas"].astype(str).where(is_late, "C"), Remark=np.where(is_late, "checked", None))
    frame.to_parquet("t.parquet")
    expected = exact(MOVES.assign(Gas=MOVES["Gas"] * is_late))
    assert_alike(exact("t.parquet", stream=True, gap_codes=["C"], missing="zero"), expected)
    with pytest.raises(srm.InputError, match="'C' is not a number"):
        exact("t.parquet", stream=True)


def test_one_unit_throughout_is_dropped():
    assert_alike(exact(folder_of(MOVES.map("{:.3f} mln".format)), stream=True), exact(MOVES.round(3)))


def test_heavy_rows_count_in_the_standard_errors():
    frame = MOVES.assign(p=np.r_[np.full(2990, 0.8 / 2990), np.full(10, 0.02)])
    streamed, whole = (exact(folder_of(frame, str(each)), stream=each, weight_column="p") for each in (True, False))
    assert streamed.rho_stderr == pytest.approx(whole.rho_stderr, rel=0.05)
    np.testing.assert_allclose(streamed.allocation_stderr, whole.allocation_stderr, rtol=0.05)


def test_a_streams_columns_may_change_in_a_what_if():
    result = exact(folder_of(MOVES), stream=True, columns=["Oil", "Gas"])
    assert_alike(result.what_if(columns=["Gas", "Gold"]), exact(MOVES[["Gas", "Gold"]]))


def after_the_first_pass(monkeypatch, act):
    read, passes = ParquetBlockReader.read, []

    def counted(self, start, stop):
        passes.append([])
        for rows in read(self, start, stop):
            passes[-1].append(len(rows.numbers))
            yield rows
            if len(passes) == 3 and len(passes[-1]) == 1:  # the first only looks at the head
                act()

    monkeypatch.setattr(ParquetBlockReader, "read", counted)
    return passes


def test_a_file_that_changes_between_passes_is_an_error(monkeypatch):
    after_the_first_pass(monkeypatch, lambda: (2 * MOVES[1700:]).to_parquet("parts/part-3.parquet", index=False))
    with pytest.raises(srm.InputError, match=r"part-3\.parquet changed"):
        exact(folder_of(MOVES), stream=True)


@pytest.mark.parametrize("method", ["reference", "certified"])
def test_a_signal_stops_a_pass_within_a_block(monkeypatch, train, method):
    passes = after_the_first_pass(monkeypatch, lambda: signal.raise_signal(signal.SIGTERM))
    flags = [
        f"--scenarios.path={folder_of(MOVES)}",
        "--scenarios.stream=true",
        f"--method={method}",
        "--output_dir=run",
    ]
    assert train(*flags)[0] == 143 and len(passes[-1]) <= 2
    assert train("--resume=run")[0] == 0
    assert_alike(srm.load("run"), exact(MOVES))


@pytest.mark.process
def test_two_ranks_share_the_rows_and_one_reports_a_fault():
    frame = pd.concat([MOVES] * 10, ignore_index=True) + np.linspace(0, 1, 30_000)[:, None]
    flags = [f"--scenarios.path={folder_of(frame)}", "--method=reference", "--level=0.9", "--wandb.mode=disabled"]
    flags += ["--trainer.devices=2", "--trainer.accelerator=cpu"]
    for streams in ("true", "false"):
        code, output, errors = finish(
            launch([*TRAIN, *flags, f"--scenarios.stream={streams}", f"--output_dir={streams}"])
        )
        assert (code, errors, output.count("Capital (rho)")) == (0, "", 1)
        assert_alike(srm.load(streams), exact(frame, level=0.9))
    frame.loc[29_000, "Gas"] = np.nan
    frame[1700:].to_parquet("parts/part-3.parquet", index=False)
    code, _, errors = finish(launch([*TRAIN, *flags, "--scenarios.stream=true"]))
    assert code == 2 and errors.count("\n") == 1 and "part-3.parquet, row 27301" in errors
    frame.loc[14_000:, "Gas"] = np.nan  # so the second rank is left with no row
    frame[1700:].to_parquet("parts/part-3.parquet", index=False)
    flags += ["--scenarios.stream=true", "--scenarios.missing=drop"]
    assert finish(launch([*TRAIN, *flags, "--level=0", "--output_dir=half"]))[0] == 0
    assert_alike(srm.load("half"), exact(frame.dropna()))
    code, _, errors = finish(launch([*TRAIN, *flags, "--buffers.Gaz=1"]))
    assert code == 2 and errors.count("\n") == 1 and "Did you mean 'Gas'" in errors
