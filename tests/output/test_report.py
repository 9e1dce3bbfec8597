import base64
import csv
import math
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from helpers import exact, table
from pages import NAMES, Page

import srm_lightning as srm
from srm_lightning.results.tables import allocation_table, find_heaviest_scenarios


@pytest.mark.filterwarnings("error")
def test_names_stay_text(command):
    pnl = table(columns=7).set_axis(NAMES, axis=1).rename("=<i>{}".format)
    result = exact(pnl, groups="none")
    page = Page(result.save("run") / "report.html")
    assert set(NAMES) <= set(page.texts) and any(text.startswith("=<i>") for text in page.texts)
    drawn = ElementTree.fromstring(base64.b64decode(page.links[0].partition(",")[2]))
    assert set(NAMES[:-1]) <= set(drawn.itertext())
    assert all(name in result.summary() for name in NAMES[:-1]) and "\x1b" not in result.summary()
    pnl.to_parquet("new.parquet")
    assert command("apply", "run", "new.parquet")[0] == 0
    for path in ("run/allocations.csv", "cash.csv"):
        cells = [cell for row in csv.reader(Path(path).read_text("utf-8-sig").splitlines()) for cell in row]
        assert "'=1+1" in cells and not any(cell.startswith("=") for cell in cells)
    assert list(srm.load("run").allocations.index) == NAMES


@pytest.mark.parametrize(("shift", "words"), [(0, "needs"), (5, "could release")])
@pytest.mark.slow
def test_the_page_is_self_contained_and_leads_with_the_answer(shift, words):
    result = srm.solve(table(columns=2) + shift)
    page = Page(result.save("run") / "report.html")
    text = " ".join("".join(page.texts).split())
    assert 0.1 < result.rho_stderr < 1
    assert f"This system of 2 institutions {words} {abs(math.ceil(100 * result.rho) / 100):.2f} of capital" in text
    lower, upper = map(float, re.search(r"Proven bracket (\S+) to ([-\d.]+)", text).groups())
    assert lower <= result.lower <= result.upper <= upper
    assert len(page.links) == len(result.figures()) == 3 and all(link.startswith("data:") for link in page.links)


def test_expected_shortfall_and_the_heaviest_scenarios():
    pnl = table(200).set_axis(pd.date_range("2020-01-01", periods=200))
    result, worst = exact(pnl), pnl.sum(axis=1).nsmallest(5).index
    assert allocation_table(result)["es_contribution"].tolist() == pytest.approx((-pnl.loc[worst].mean()).tolist())
    assert find_heaviest_scenarios(result)["label"][:5].tolist() == [str(day.date()) for day in worst]


def test_a_zero_sum_system_gets_each_members_own_shortfall():
    pnl = table(200).sub(table(200).mean(axis=1), axis=0)
    own = allocation_table(exact(pnl, groups="none"))["es_standalone"]
    assert own.to_numpy() == pytest.approx(-np.sort(pnl, axis=0)[:5].mean(0))
