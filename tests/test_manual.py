"""The manual's examples run and print what it says, its links lead somewhere, and its reference is complete."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, numbers

import srm_lightning as srm
from srm_lightning.config import settings
from srm_lightning.config.parts import SchedulerPart
from srm_lightning.results.store import _FIELDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
    assert {*keys, *result, *result["benchmark"], *result["diagnostics"]} <= quoted("docs/reference.md")
    assert {*_FIELDS, *srm.load(ROOT / "tests/saved_run_v1").yardsticks} <= quoted("docs/reference.md")
    assert set(srm.__all__) <= quoted("docs/python.md") | quoted("docs/extending.md")


@pytest.mark.parametrize("name", srm.__all__)
def test_every_exported_name_has_an_example(name):
    assert ">>>" in getattr(srm, name).__doc__
