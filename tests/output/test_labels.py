"""The title, the currency and the date on every page."""

from datetime import date

import pytest
from books import moves
from pages import Page

import srm_lightning as srm
from srm_lightning.config.overrides import load_config

pytestmark = pytest.mark.usefixtures("blank_figures")

LABELS = {"title": "<b>Power & gas", "currency": "EUR millions", "as_of": date(2026, 1, 30)}


def assert_labelled(folder, title=LABELS["title"]):
    text = " ".join(" ".join(Page(folder / "report.html").texts).split())
    assert f"{title} As of 2026-01-30. Amounts are in EUR millions." in text and "units of the profit" not in text


def test_every_page_has_the_labels(command, tmp_path):
    pnl = moves(30)
    run = srm.solve(pnl, method="reference", report=LABELS)
    assert_labelled(run.save("run"))
    assert load_config([tmp_path / "run/config.yaml"], {}).report.as_of == "2026-01-30"
    assert_labelled(srm.compare(pnl, report=LABELS).save("compare"))
    assert_labelled(srm.rolling(pnl, window=29, report=LABELS).save("rolling"))
    assert_labelled(srm.study(pnl, seeds=1, method="reference", report=LABELS).save("study"))
    assert command("what-if", "run", "--threshold", -1, "--report.title", "Looser", "--output_dir", "after")[0] == 0
    assert_labelled(tmp_path / "after", "Looser")
    assert command("explain", "run", "after", "--report.title", "Why", "--output_dir", "why")[0] == 0
    assert_labelled(tmp_path / "why", "Why")


def test_labels_for_a_what_if_without_a_page_are_refused(command):
    code, _, errors = command("what-if", "run", "--threshold", -1, "--report.title", "Looser")
    assert code == 2 and "--output_dir" in errors
