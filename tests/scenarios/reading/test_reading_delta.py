"""Delta Lake tables, whose log decides which files are data."""

import json
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import pytest
from helpers import exact, table

from srm_lightning.errors import InputError

OLD, KEPT, NEW = table(seed=1) * 50, table(seed=2), table(seed=3)


def commit(version, *actions):
    Path(f"lake/t/_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def add(name, **more):
    return {"add": {"path": quote(name), **more}}


def remove(name):
    return {"remove": {"path": quote(name)}}


@pytest.fixture(autouse=True)
def delta_table(in_scratch_folder):
    for folder in ("_delta_log", "desk one"):
        Path("lake/t", folder).mkdir(parents=True)
    for name, frame in {"old": OLD, "kept": KEPT, "new": NEW, "uncommitted": OLD}.items():
        frame.to_parquet(f"lake/t/desk one/{name}.parquet", index=False)
    commit(0, {"metaData": {"configuration": {}}}, add("desk one/old.parquet"), add("desk one/kept.parquet"))
    commit(1, add("desk one/new.parquet"), remove("desk one/old.parquet"))


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("path", ["lake/t", "lake", "lake/t/desk one", "lake/../lake/t/"])
def test_only_the_latest_version_is_read(path, stream):
    assert exact(path, stream=stream).rho == pytest.approx(exact(pd.concat([KEPT, NEW], ignore_index=True)).rho)


def test_a_file_that_is_added_again_counts():
    commit(2, add("desk one/old.parquet"), remove("desk one/old.parquet"), remove("desk one/new.parquet"))
    assert exact("lake/t").rho == pytest.approx(exact(pd.concat([KEPT, OLD], ignore_index=True)).rho)


@pytest.mark.parametrize(
    ("version", "action", "cause"),
    [
        (3, {"commitInfo": {}}, "commits are missing"),
        (2, add("gone.parquet"), "gone.parquet is missing"),
        (2, add("desk one/new.parquet", deletionVector={"cardinality": 3}), "deletion vectors"),
        (2, add("s3://bucket/other.parquet"), "outside its folder"),
        (2, {"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        (2, {"add": {}}, "is damaged"),
    ],
)
def test_a_log_that_cannot_be_followed_is_refused(version, action, cause):
    commit(version, action)
    with pytest.raises(InputError, match=f"Delta table .*{cause}"):
        exact("lake/t")
