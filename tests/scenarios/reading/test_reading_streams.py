"""A streamed table gives the rows, or the refusal, that it gives in memory, wherever its odd cell lies."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from helpers import exact

import srm_lightning as srm
from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios import blocks
from srm_lightning.scenarios.reading.scenarios import read_scenarios
from srm_lightning.scenarios.reading.streamed import ParquetBlockReader

ROWS = 600
NAMES = ["Elm", "Fir", "Oak"]
PNL = pd.DataFrame(np.random.default_rng(0).normal(-1, 10, (ROWS, 3)).round(3), columns=NAMES)
LABELS = {
    "name": [f"s{row}" for row in range(ROWS)],
    "date": pd.bdate_range("2020-01-01", periods=ROWS).strftime("%Y-%m-%d"),
    "day": pd.bdate_range("2020-01-01", periods=ROWS).date,
    "scenario": range(ROWS),
}


@pytest.fixture(autouse=True)
def in_small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "STREAM_CELLS", 2**8)
    monkeypatch.setattr("srm_lightning.scenarios.reading.streamed.HEAD_ROWS", 100)


def write_parts(frame, cuts):
    """Write each part with the types that its own cells suggest, as a job that appends files does."""
    Path("parts").mkdir()
    for number, rows in enumerate(np.split(np.arange(len(frame)), cuts)):
        columns = {}
        for name, cells in frame.iloc[rows].items():
            has_text = any(isinstance(cell, str) for cell in cells)
            columns[name] = pa.array([str(cell) if has_text and cell is not None else cell for cell in cells])
        pq.write_table(pa.table(columns), f"parts/part.{number}.parquet", row_group_size=70)


def read_in_memory(settings):
    table = read_scenarios(settings)
    return table.names, table.pnl


def read_streamed(settings):
    reader = ParquetBlockReader(settings, None, None)
    return reader.names, np.concatenate([rows.values for rows in reader.read(0, reader.count)])


def set_cell(column, value):
    def change(frame, row, cuts):
        frame.iloc[row, column] = value

    return change


def add_summary(label, statistic):
    def change(frame, row, cuts):
        row = row if label == "Subtotal" else ROWS - 1
        frame.iloc[row] = [label, *statistic(PNL[:row])]

    return change


def change_part(column, convert):
    def change(frame, row, cuts):
        rows = next(rows for rows in np.split(np.arange(ROWS), cuts) if row in rows)
        frame.iloc[rows, column] = [convert(value) for value in PNL["Fir"].iloc[rows].tolist()]

    return change


ODDITIES = {
    "nothing": lambda frame, row, cuts: None,
    "total": add_summary("Total", pd.DataFrame.sum),
    "unlabelled total": add_summary(None, pd.DataFrame.sum),
    "subtotal": add_summary("Subtotal", pd.DataFrame.sum),
    "mean": add_summary("Mean", pd.DataFrame.mean),
    "scenario called total": set_cell(0, "Total loss of a member"),
    "blank label": set_cell(0, None),
    "gap": set_cell(2, None),
    "word": set_cell(2, "closed"),
    "gap word": set_cell(2, "N/A"),
    "infinity": set_cell(1, np.inf),
    "gap code": set_cell(3, -9999.0),
    "boolean part": change_part(2, lambda value: value > 0),
    "integer part": change_part(2, round),
    "text part": change_part(2, str),
    "empty part": change_part(2, lambda value: None),
}


@pytest.mark.parametrize("oddity", ODDITIES)
@pytest.mark.parametrize("seed", range(8))
def test_a_stream_reads_what_memory_reads(oddity, seed):
    rng = np.random.default_rng([seed, len(oddity)])
    label = list(LABELS)[seed % 4]
    frame = PNL.assign(**{label: LABELS[label]})[[label, *NAMES]].astype(object)
    cuts = np.sort(rng.choice(np.arange(20, ROWS, 20), 3, replace=False))
    ODDITIES[oddity](frame, int(rng.integers(5, 100 if seed == 7 else ROWS)), cuts)
    write_parts(frame, cuts)

    settings = TableSettings(path="parts", missing="drop" if seed in (1, 4) else "error")
    try:
        names, values = read_in_memory(settings)
    except srm.InputError as refusal:
        with pytest.raises(srm.InputError) as streamed_refusal:
            read_streamed(settings)
        if refusal.choices and "skip_rows" in refusal.choices[0]:
            assert streamed_refusal.value.choices == refusal.choices
            answered = settings.model_copy(update=refusal.choices[0])
            np.testing.assert_array_equal(read_streamed(answered)[1], read_in_memory(answered)[1])
    else:
        streamed_names, streamed_values = read_streamed(settings)
        assert streamed_names == names == tuple(NAMES)
        np.testing.assert_array_equal(streamed_values, values)


@pytest.mark.parametrize("read", [read_in_memory, read_streamed])
class TestInBothWays:
    def test_repeated_names_are_refused(self, read):
        pq.write_table(pa.Table.from_pandas(PNL).rename_columns(["Elm", "Elm", "Oak"]), "t.parquet")
        with pytest.raises(srm.InputError, match="more than one column called 'Elm'"):
            read(TableSettings(path="t.parquet"))

    @pytest.mark.parametrize(("never", "kind"), [(2**31 - 1, pa.date32()), (2**63 - 1, pa.timestamp("us"))])
    def test_a_date_that_never_comes_is_a_label(self, read, never, kind):
        dates = pa.array([10_000] * (ROWS - 1) + [never], kind)
        pq.write_table(pa.Table.from_pandas(PNL).append_column("valid_to", dates), "t.parquet")
        np.testing.assert_array_equal(read(TableSettings(path="t.parquet"))[1], PNL)

    @pytest.mark.parametrize("name", ["__index_level_0__", "__null_dask_index__"])
    def test_a_saved_index_is_no_institution(self, read, name):
        pq.write_table(pa.table({**PNL, name: PNL["Oak"].to_numpy()[::-1]}), "t.parquet")
        assert read(TableSettings(path="t.parquet"))[0] == tuple(NAMES)

    @pytest.mark.parametrize(("path", "rows"), [("t", slice(None)), ("t/shard=11", slice(550, None))])
    def test_a_stored_partition_key_is_no_institution(self, read, path, rows):
        for shard in range(12):
            Path(f"t/shard={shard}").mkdir(parents=True)
            PNL[50 * shard : 50 * shard + 50].assign(shard=shard).to_parquet(f"t/shard={shard}/0.parquet", index=False)
        np.testing.assert_array_equal(read(TableSettings(path=path))[1], PNL[rows])


@pytest.mark.parametrize("stream", [False, True])
def test_a_run_that_sorted_its_files_as_text_still_serves_a_what_if(stream):
    write_parts(PNL, np.arange(50, ROWS, 50))
    run = exact("parts", file_order="text", stream=stream)
    file = run.save("run") / "config.yaml"
    config = yaml.safe_load(file.read_text())
    del config["scenarios"]["file_order"]
    file.write_text(yaml.safe_dump(config))
    content = json.loads(Path("run/result.json").read_text())
    del content["digests"], content["file_digest"]  # The release that lacked file_order lacked these too.
    Path("run/result.json").write_text(json.dumps(content))
    assert srm.load("run").what_if(level=0.9).rho == pytest.approx(exact(PNL, level=0.9).rho)


@pytest.mark.parametrize("stream", [False, True])
def test_a_total_without_a_label_gets_a_warning_in_a_long_table(stream):
    pnl = pd.concat([PNL] * 10, ignore_index=True)
    pnl.loc[len(pnl)] = pnl.sum()
    pnl.to_parquet("t.parquet", index=False)
    assert exact("t.parquet", stream=stream).warnings[0].startswith("The last row is the total of the others.")
