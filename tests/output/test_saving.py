"""A save that fails can be repeated in the same folder."""

import errno
import os
from pathlib import Path

import pytest
from helpers import exact, history, table

import srm_lightning as srm

pytestmark = pytest.mark.usefixtures("blank_figures")

RESULTS = {
    "result.json": lambda: exact(table()),
    "comparison.json": lambda: srm.compare(table()),
    "rolling.json": lambda: srm.rolling(history(33), window=30),
    "report.html": lambda: srm.explain(exact(table()), exact(table(seed=1))),
}


@pytest.mark.parametrize("last_file", RESULTS)
def test_a_full_disk_leaves_only_the_users_own_files(monkeypatch, last_file):
    result = RESULTS[last_file]()
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    replace = os.replace

    def replace_unless_last(source, target):
        if Path(target).name == last_file:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace_unless_last)
        with pytest.raises(srm.InputError, match="No space left"):
            result.save("out")
    assert [path.name for path in Path("out").iterdir()] == ["notes.txt"]
    assert (result.save("out") / last_file).exists()
