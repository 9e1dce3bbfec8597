"""The manual's examples run and print what it says, its links lead somewhere, and its reference is complete."""

import math
import re
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, numbers

import srm_lightning as srm
from srm_lightning.config import settings
from srm_lightning.config.parts import SchedulerPart
from srm_lightning.output.store import _FIELDS

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"-?\d+\.\d+"


def blocks(page):
    return re.findall(r"^```(python|yaml|console)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def assert_printed(line, output):
    """The same words, and the same numbers but for a last digit that another machine may round otherwise."""
    pattern = f"({NUMBER})".join(r"\s+".join(map(re.escape, re.split(" +", part))) for part in re.split(NUMBER, line))
    found = re.search(pattern, output)
    assert found, f"{line!r} is not in:\n{output}"
    for shown, printed in zip(re.findall(NUMBER, line), found.groups(), strict=True):
        assert float(printed) == pytest.approx(float(shown), abs=1.5 * 10 ** -len(shown.split(".")[1]))


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples(page, command, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", "configs")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("WANDB_MODE", "disabled")
    namespace = {"__name__": "manual"}
    for language, text in blocks(page):
        if name := re.match(r"# (\w+\.\w+)\n", text):
            Path(name[1]).write_text(text)
        elif language == "python":
            exec(text, namespace)
        else:
            # `make run` is slow, and has its own test. This config has the same problem, and so the same answer.
            first, *lines = text.replace("$ make run", "$ srm-lightning train --config configs/beta.yaml").splitlines()
            code, output, errors = command(*shlex.split(first.removeprefix("$ srm-lightning ")))
            assert code == 0, errors
            for line in filter(lambda line: line.strip(" ."), lines):
                assert_printed(line, output)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_key_field_and_name_is_documented():
    def quoted(name):
        return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", (ROOT / name).read_text("utf-8")))))

    sections = [
        each for each in vars(settings).values() if isinstance(each, type) and issubclass(each, settings.Section)
    ]
    keys = {key for section in [*sections, SchedulerPart] for key in section.model_fields}
    result = numbers(ROOT / "tests/saved_run_v1")
    assert {*keys, *result, *result["benchmark"], *result["diagnostics"]} <= quoted("docs/reference.md") | quoted(
        "docs/files.md"
    )
    assert {*_FIELDS, *srm.load(ROOT / "tests/saved_run_v1").yardsticks} <= quoted("docs/reference.md")
    assert set(srm.__all__) <= quoted("docs/python.md") | quoted("docs/extending.md")
    assert set(srm.__all__) == set(re.findall(r"::: srm_lightning\.(\w+)", (ROOT / "docs/api.md").read_text()))
    assert all(path.name in (ROOT / "docs/examples.md").read_text() for path in ROOT.glob("examples/*.py"))


@pytest.mark.parametrize("name", srm.__all__)
def test_every_exported_name_has_an_example(name):
    assert ">>>" in getattr(srm, name).__doc__


@pytest.mark.parametrize("method", ["certified", "reference"])
def test_the_tables_of_the_example_by_hand(method):
    lines = re.findall(r"^\| ([A-Z][^|]*) \| (.*) \|$", (ROOT / "docs/by_hand.md").read_text("utf-8"), re.MULTILINE)
    shown = {label: [float(cell) for cell in cells.split("|")] for label, cells in lines}
    result = srm.solve({name: shown[f"P&L of {name}"] for name in "AB"}, srm.Exponential(math.log(2)), method=method)
    assert result.pnl.sum(axis=1).tolist() == shown["S"]
    assert result.density["all"].tolist() == pytest.approx(shown["Density"], abs=1e-5)
    for name, share in (("A", 1.25), ("B", 0.75)):
        assert result.cash[name].tolist() == pytest.approx(shown[f"Cash for {name}"], abs=1e-5)
        assert (result.pnl + result.cash)[name].tolist() == pytest.approx(shown["Position of each"], abs=1e-5)
        assert result.allocations[name] == pytest.approx(share, abs=1e-5)
