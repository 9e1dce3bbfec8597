"""Values and groups from a table with a row an institution."""

import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import exact, numbers, table

import srm_lightning as srm
from srm_lightning.config import yaml_files
from srm_lightning.config.overrides import load_config

pytestmark = pytest.mark.usefixtures("blank_figures")

MEMBERS = "name,country,equity,aversion\nD,NO,1200.5,0.4\nB,NA,2,0.2\nA,NO,0.25,0.1\nC,NA,3,0.3\n"
EQUITY = {"A": 0.25, "B": 2.0, "C": 3.0, "D": 1200.5}
GROUPS = {"NO": ["A", "D"], "NA": ["B", "C"]}
ALPHA = {"A": 0.1, "B": 0.2, "C": 0.3, "D": 0.4}
FLAGS = ["--method", "reference", "--scenarios.path", "pnl.csv", "--sharing.floor", "0", "--output_dir", "run"]
USING = ["--institution_table", "members.csv", "--buffers", "equity", "--sharing.groups", "country"]


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    table().to_csv("pnl.csv", index=False)
    Path("members.csv").write_text(MEMBERS)


def frame():
    return pd.read_csv("members.csv", keep_default_na=False)


def read(members, pnl=None):
    pnl = table() if pnl is None else pnl
    return exact(pnl, institution_table=members, buffers="equity", groups="country", floor=0)


def test_columns_give_the_answer_that_typed_values_give():
    typed = exact(table(), srm.Exponential(ALPHA), buffers=EQUITY, groups=GROUPS, floor=ALPHA)
    for utility in ({"alpha": "aversion"}, srm.Exponential("aversion")):
        columns = {"buffers": "equity", "groups": "country", "floor": "aversion"}
        result = exact(table(), utility, institution_table="members.csv", **columns)
        assert result.rho == typed.rho and result.allocations.equals(typed.allocations)
    coupled = exact(table(), srm.CoupledExponential(beta="aversion", p=3), institution_table=frame())
    assert coupled.config["utility"]["beta"] == ALPHA and coupled.config["utility"]["p"] == 3


@pytest.mark.parametrize(
    "content",
    [
        MEMBERS.encode("utf-16"),
        ("equity\nAs of,2024\n\n" + MEMBERS + "\nSource: made up, entirely\n").encode(),
        MEMBERS.replace(",", ";").replace(".", ",").replace("1200", "€ 1.200").encode("cp1252"),
        MEMBERS.replace(",", "\t").replace("\n", " \r\n").encode("utf-8-sig"),
        (MEMBERS + "E,,unknown,\nTotal,,1205.75,\n").encode(),
        b",name,country,equity\n0,D,NO,1200.5\n1,B,NA,2\n2,A,NO,0.25\n3,C,NA,3\n",
        b"country,equity,name\nNO,1200.5,D\nNA,2,B\nNO,0.25,A\nNA,3,C\n",
    ],
    ids=["utf-16", "title", "european", "tabs", "spare", "counter", "names last"],
)
def test_text_as_people_save_it(content):
    Path("saved.csv").write_bytes(content)
    result = read("saved.csv")
    assert (result.buffers, result.groups) == (EQUITY, GROUPS)


def test_workbooks_parquet_and_frames():
    with pd.ExcelWriter("book.xlsx") as book:
        table().to_excel(book, sheet_name="P&L", index=False)
        frame().to_excel(book, sheet_name="Members", index=False, startrow=2, startcol=1)
    frame().set_index("name").to_parquet("members.parquet")
    shuffled = frame().sort_values("equity")
    for members in ("book.xlsx", Path("members.parquet"), frame(), shuffled, shuffled.set_index("name")):
        result = read(members)
        assert (result.buffers, result.groups) == (EQUITY, GROUPS)


def test_a_sheet_and_a_decimal_mark_can_be_named(train):
    with pd.ExcelWriter("book.xlsx") as book:
        frame().to_excel(book, sheet_name="2023", index=False)
        frame().assign(equity="1,234").to_excel(book, sheet_name="2024", index=False)
    flags = [*FLAGS, *USING, "--institution_table", "book.xlsx"]
    assert "institution_table.sheet" in train(*flags)[2]
    assert "institution_table.decimal" in train(*flags, "--institution_table.sheet", "2024")[2]
    assert train(*flags, "--institution_table.sheet", "2024", "--institution_table.decimal", ",")[0] == 0
    assert train("--config", "run/config.yaml", "--output_dir", "again")[0] == 0
    assert set(numbers("again")["buffers"].values()) == {1.234}


def test_numbers_as_names_and_labels_and_text_alone():
    pnl = table().set_axis([1, 2, 3, 4], axis=1)
    members = pd.DataFrame({"id": [4, 3, 2, 1], "country": [10, 20, 10, 20], "equity": [1, 2, 3, 4]})
    members.to_csv("ids.csv", index=False)
    members.to_excel("ids.xlsx", index=False)
    by_range = members[::-1].drop(columns="id").set_axis(pd.RangeIndex(1, 5))
    for given in ("ids.csv", "ids.xlsx", members, members.set_index("id"), by_range):
        result = read(given, pnl)
        assert result.groups == {"20": ["1", "3"], "10": ["2", "4"]} and list(result.buffers.values()) == [4, 3, 2, 1]
    with pytest.raises(srm.InputError, match="they disagree"):
        read(members.set_axis([1, 2, 3, 4]), pnl)
    Path("text.csv").write_text("Our members\nname;country\nA;NO\nB;NA\nC;NA\nD;NO\nE;SE\n")
    result = exact(table(), institution_table="text.csv", groups="country")
    assert result.groups == GROUPS and "Left out 1 spare row of that table: 'E'." in result.notes


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("B,NA", "b,NA", ["institution_table", "no row for 'B'", "'b', in row 3"]),
        ("C,NA,3,0.3", "C,NA,3,0.3\nC,NA,4,0.3", ["row 6, column 'name'", "'C' is in row 5 too"]),
        ("NA,2,", "NA,,", ["buffers", "row 3, column 'equity'", "'B' is missing"]),
        ("NA,2,", "NA,lots,", ["buffers", "row 3, column 'equity'", "'lots' is not a number"]),
        ("NA,2,", "NA,inf,", ["buffers", "row 3, column 'equity'"]),
        ("NA,2,", "NA,2,5,", ["row 3 has 5 cells"]),
        ("B,NA", "B,", ["sharing.groups", "row 3, column 'country'"]),
        ("B,NA", "B,#N/A", ["sharing.groups", "row 3, column 'country'"]),
        ("C,NA", "C,na.", ["sharing.groups", "row 5, column 'country'", "nearly 'NA', in row 3"]),
        (MEMBERS, "id,country,equity,aversion\nx,NO,1,1\nx,NO,1,1\n", ["no row for 'A'", "first column"]),
        ("2,0.2", "2,0", ["utility.alpha", "row 3, column 'aversion'", "positive"]),
        ("equity", "Equities", ["buffers", "Did you mean 'Equities'?"]),
        ("aversion", "equity", ["no column 'aversion'"]),
        (MEMBERS, "", ["institution_table", "is empty"]),
    ],
)
def test_a_fault_is_named(train, old, new, words):
    Path("members.csv").write_text(MEMBERS.replace(old, new))
    code, _, errors = train(*FLAGS, *USING, "--utility.alpha", "aversion")
    assert code == 2 and all(each in errors for each in [*words, "members.csv"]), errors
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--buffers", "equity"], "buffers should be a number, a list, a mapping by name or a column"),
        (["--sharing.groups", "country"], "institution_table, which isn't set; got 'country'"),
        (["--sharing.groups", "[A, B]"], "sharing.groups should be 'all', 'none', a mapping"),
        (["--institution_table", "members.csv"], "no setting uses"),
        ([*USING, "--institution_table", "nowhere.csv"], "institution_table: there is no file"),
        (["--institution_table.sheet", "one"], "institution_table: give the file's path"),
    ],
)
def test_columns_and_the_table_go_together(train, flags, words):
    code, _, errors = train(*FLAGS, *flags)
    assert code == 2 and words in errors, errors


def test_doubtful_columns():
    with pytest.raises(srm.InputError, match="could be a number or the column '2024'"):
        exact(table(), institution_table=frame().rename(columns={"equity": 2024}), buffers=2024, groups="country")
    assert "'-' in column 'country'" in " ".join(read(frame().assign(country=["DE", "DE", "-", "-"])).warnings)
    with pytest.raises(srm.InputError, match="keep_default_na"):
        read(pd.read_csv("members.csv"))


def test_a_column_names_the_institutions_of_a_law():
    Path("members.csv").write_text(MEMBERS + "Total,,,1\n")
    law = {"kind": "gaussian", "std": "aversion", "n_train": 10, "n_test": 4000}
    result = exact(law, institution_table="members.csv", groups="country")
    assert list(result.pnl) == list("DBAC") and result.pnl.std().to_dict() == pytest.approx(ALPHA, rel=0.05)
    assert list(exact(law | {"mean": {"A": 0, "B": 1}}, institution_table="members.csv").pnl) == ["A", "B"]


def test_the_path_is_relative_to_its_config():
    Path("inner").mkdir()
    Path("inner/a.yaml").write_text("institution_table: members.csv\nbuffers: equity\n")
    Path("b.yaml").write_text("institution_table: {sheet: one}\n")
    assert load_config([Path("inner/a.yaml")], {}).institution_table == str(Path("inner/members.csv").absolute())
    merged = load_config([Path("inner/a.yaml"), Path("b.yaml")], {}).institution_table
    assert (merged.path, merged.sheet) == (str(Path("inner/members.csv").absolute()), "one")


@pytest.mark.parametrize("scenarios_in_memory", [False, True])
@pytest.mark.parametrize("members_in_memory", [False, True])
@pytest.mark.slow
def test_a_run_repeats_and_applies(train, command, scenarios_in_memory, members_in_memory):
    pnl, members = table() if scenarios_in_memory else "pnl.csv", frame() if members_in_memory else "members.csv"
    settings = {"values": "returns", "exposures": "aversion", "groups": "none", "check_values": False}
    result = exact(pnl, institution_table=members, output_dir="run", **settings)
    assert result.pnl.to_numpy() == pytest.approx((table() * pd.Series(ALPHA)).to_numpy())
    assert train("--config", "run/config.yaml", "--output_dir", "again")[0] == 0
    assert numbers("again")["allocations"] == numbers("run")["allocations"]
    Path("members.csv").unlink()
    assert command("apply", "run", "pnl.csv")[0] == 0 and numbers("run")["read_as"]["exposures"] == ALPHA


def test_resuming_is_refused_once_a_value_has_changed(train):
    assert train(*FLAGS, *USING, "--utility.alpha", "aversion")[0] == 0
    rho = json.loads(Path("run/result.json").read_text())["rho"]
    Path("run/result.json").unlink()
    assert yaml_files.read(Path("run/config.yaml"))["buffers"] == "equity"
    for old, new in (("1200.5", "1200.6"), ("B,NA", "B,NO"), ("0.4", "0.5")):
        Path("members.csv").write_text(MEMBERS.replace(old, new))
        code, _, errors = train("--resume", "run")
        assert code == 2 and "institution_table changed" in errors
    header, *rows = MEMBERS.splitlines()
    Path("members.csv").write_text("\n".join([header, *rows[::-1], "E,SE,1,1"]))
    assert train("--resume", "run")[0] == 0 and numbers("run")["rho"] == rho


def test_a_series_of_labels_gives_groups():
    labels = frame().set_index("name")["country"]
    assert exact(table(), groups=labels).rho == pytest.approx(exact(table(), groups=GROUPS).rho)
    with pytest.raises(srm.InputError, match="no group for 'D'"):
        exact(table(), groups=labels.mask(labels.index == "D"))


def test_a_heading_may_differ_in_case():
    table = pd.DataFrame({"Member": ["A", "B"], "MARGIN": [1.0, 2.0]})
    pnl = pd.DataFrame({"A": [1.0, -2.0], "B": [0.5, -1.0]})
    result = srm.solve(pnl, institution_table=table, buffers="margin", method="reference")
    assert result.buffers == {"A": 1.0, "B": 2.0}
