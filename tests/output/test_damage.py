"""A what-if or an explanation never silently uses files that have changed since the run."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, exact, table

import srm_lightning as srm

pytestmark = pytest.mark.usefixtures("blank_figures")

BOOK = pd.DataFrame({"A": [1.0, 2], "B": [2.0, -1]}, ["Alder", "Birch"])
TRADE = pd.DataFrame({"C": [3.0]}, ["Alder"])


def double(path):
    (2 * pd.read_parquet(path)).to_parquet(path)


def replace_text(old, new):
    return lambda path: path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("scenarios.parquet", double),
        ("input.parquet", double),
        ("positions.parquet", double),
        ("config.yaml", replace_text("level: 0.5", "level: 0.6")),
        ("result.json", replace_text('"rho": ', '"rho": 1')),
        ("policy.json", Path.unlink),
    ],
)
def test_an_edited_run_opens_with_a_warning_and_is_not_solved_again(name, edit):
    result = exact(table() - 5, positions=BOOK, level=0.5)
    edit(result.save("run") / name)
    loaded = srm.load("run")
    for run in (loaded, srm.load(loaded.save("copy"))):
        assert sum(name in warning for warning in run.warnings) == 1
        with pytest.raises(srm.InputError, match=f"edited or damaged.*{name}"):
            run.what_if(level=0.9)
        with pytest.raises(srm.InputError, match="edited or damaged"):
            srm.explain(result, run)


def test_apply_warns_of_an_edited_run(command):
    table().to_csv("new.csv", index=False)
    double(exact(table(), positions=BOOK).save("run") / "positions.parquet")
    code, output, _ = command("apply", "run", "new.csv")
    assert code == 0 and "damaged since it was saved, in positions.parquet" in output


def test_a_truncated_config_is_refused_even_without_digests():
    config = shutil.copytree(ROOT / "tests/saved_run_v3", Path("run")) / "config.yaml"
    config.write_text(config.read_text().partition("\nsharing:")[0])
    with pytest.raises(srm.InputError, match="cut short"):
        srm.load("run")


def test_comments_line_endings_and_a_corrected_path_are_not_damage():
    table().to_csv("old.csv", index=False)
    config = exact("old.csv", columns=["A", "B"]).save("run") / "config.yaml"
    Path("old.csv").rename("new.csv")
    config.write_text("# Monday\n" + config.read_text().replace("old.csv", "new.csv"), newline="\r\n")
    Path("run/allocations.csv").write_text("sorted in a spreadsheet")
    after = srm.load("run").what_if(columns=["A", "B", "C"])
    assert after.rho == pytest.approx(exact(table()[["A", "B", "C"]]).rho) and not after.warnings


@pytest.mark.parametrize("path", ["moves", "moves/0.parquet"])
@pytest.mark.parametrize("stream", [False, True])
def test_a_change_in_an_instrument_that_no_one_held_is_noticed(path, stream):
    moves = table()
    Path("moves").mkdir()
    moves.to_parquet("moves/0.parquet")
    run = srm.load(exact(path, positions=BOOK, stream=stream).save("run"))
    expected = exact(moves, positions=BOOK.assign(C=[3.0, 0])).rho
    assert run.what_if(trades=TRADE).rho == pytest.approx(expected)

    # Reversing a column keeps the file's size, and the statistics in its footer.
    moves.assign(C=moves["C"].to_numpy()[::-1]).to_parquet("moves/0.parquet")
    with pytest.raises(srm.InputError, match="changed since"):
        run.what_if(level=0.5).what_if(trades=TRADE)


def test_a_change_in_a_column_that_was_left_out_is_noticed():
    table().to_csv("t.csv", index=False)
    run = exact("t.csv", columns=["A", "B"])
    table().assign(C=10 * table()["C"]).to_csv("t.csv", index=False)
    assert run.what_if(level=0.5).rho == pytest.approx(exact(table()[["A", "B"]], level=0.5).rho)
    with pytest.raises(srm.InputError, match="changed since"):
        run.what_if(level=0.5).what_if(columns=["A", "B", "C"])


def test_a_run_without_digests_says_what_it_could_not_check():
    table().to_parquet("moves.parquet")
    file = exact("moves.parquet", positions=BOOK, stream=True).save("run") / "result.json"
    content = json.loads(file.read_text())
    del content["digests"], content["file_digest"]
    file.write_text(json.dumps(content))
    assert any("no record of the scenarios of 'C'" in text for text in srm.load("run").what_if(trades=TRADE).warnings)
