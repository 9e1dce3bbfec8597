"""`inspect`, advice that can be pasted, and layout settings under the other commands."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import numbers
from layouts import LOSSES, PNL, PRICES, ROWS, labelled, long, with_fields

import srm_lightning as srm

pytestmark = pytest.mark.usefixtures("blank_figures")


def test_inspect_shows_what_would_be_read(command):
    with pd.ExcelWriter("book.xlsx") as book:
        PNL.assign(Fir=PNL.Fir.shift(2), Index=1.5).to_excel(book, sheet_name="Daily")
        LOSSES.to_excel(book, sheet_name="Other")
    flags = ("--scenarios.sheet", "Daily", "--scenarios.missing", "zero", "--scenarios.exclude", "Index")
    code, output, _ = command("inspect", "book.xlsx", *flags)
    figures = " ".join(f"{value:.6g}" for value in (PNL.Elm.mean(), PNL.Elm.std(ddof=0), PNL.Elm.min()))
    lines = [" ".join(line.split()) for line in output.splitlines()]
    assert code == 0 and f"Elm {figures} 0" in lines
    assert {"Sheets: 'Daily', 'Other'", "Dates: 2023-03-06 to 2023-04-24", "Gaps: 2"} <= set(lines)
    assert {"Date label dates", "Elm institution holds amounts", "Index set aside scenarios.exclude"} <= set(lines)
    assert [path.name for path in Path().iterdir()] == ["book.xlsx"]
    assert command("inspect", "book.xlsx", "--level", "0.9")[0] == 2


def test_inspect_counts_gaps_that_a_run_would_refuse(command):
    PNL.assign(Fir=PNL.Fir.shift(2)).to_csv("t.csv")
    code, output, errors = command("inspect", "t.csv")
    assert code == 2 and "Gaps: 2" in output and "Try: --scenarios.missing drop" in errors


@pytest.mark.process
def test_inspect_does_not_load_torch():
    PNL.to_csv("t.csv")
    program = "import sys, srm_lightning.cli as c; sys.exit(c.main(['inspect', 't.csv']) or 'torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0


@pytest.mark.parametrize("name", ["it's $(odd), [a]", "--x", "two\nlines", "null", "1e3x" * 40])
def test_advice_can_be_pasted_and_keeps_earlier_exclusions(command, name):
    labelled(LOSSES, **{name: range(500_000, 500_000 + 7 * ROWS, 7)}).to_csv("t.csv", index=False)
    code, _, errors = command(*(words := ("inspect", "t.csv", "--scenarios.exclude", "Oak")))
    advice = re.findall(r"^Try: (.*)$", errors, re.MULTILINE)
    assert code == 2 and len(errors.splitlines()) == 1 + len(advice) <= 5
    for line, count in zip(advice, (2, 3), strict=True):
        assert f"of {count} institutions" in command(*words, *shlex.split(line))[1]


@pytest.mark.slow
def test_layout_settings_under_solve_and_apply(command):
    table = long(PNL, name="Desk").assign(Other=1.5)
    result = srm.solve(table, layout="long", value_column="Value", output_dir="run")
    assert result.pnl.to_numpy() == pytest.approx(PNL.to_numpy())
    assert command("train", "--config", "run/config.yaml", "--output_dir", "again", "--wandb.mode", "disabled")[0] == 0
    assert numbers("again")["rho"] == pytest.approx(result.rho)
    table.to_csv("new.csv", index=False)
    assert command("apply", "run", "new.csv")[0] == 2
    assert command("apply", "run", "new.csv", "--scenarios.value_column", "Value")[0] == 0
    assert pd.read_csv("cash.csv")[list(PNL)].to_numpy() == pytest.approx(result.cash.to_numpy())


@pytest.mark.parametrize(
    "options",
    [
        {"field": "Close"},
        {"member": "a.csv"},
        {"table": 2},
        {"skip_rows": [99]},
        {"layout": "long"},
        {"order": "newest_first"},
        {"periods": 10},
        {"units": "scale"},
        *({key: "Absent"} for key in ("date_column", "name_column", "value_column", "include")),
    ],
    ids=str,
)
def test_a_setting_that_cannot_be_obeyed_is_refused(options):
    PNL.to_csv("t.csv")
    for source in ("t.csv", PNL):
        with pytest.raises(srm.InputError):
            srm.ScenarioDataModule(source, **options)


def test_a_field_can_be_chosen():
    found = srm.ScenarioDataModule(with_fields(PRICES), field="High").evaluation
    assert found.pnl == pytest.approx(PRICES.to_numpy() * 1.01)
