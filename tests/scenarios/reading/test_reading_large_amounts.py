"""Large tables and large amounts."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios.reading.files import parquet
from srm_lightning.scenarios.reading.scenarios import read_scenarios


@pytest.mark.parametrize("index", [None, "dates", "years"])
@pytest.mark.parametrize("others", [{}, {"note": "text", "count": 7, "narrow": np.float32(0.5)}])
def test_parquet_comes_back_whole_from_many_batches(monkeypatch, index, others):
    monkeypatch.setattr(parquet, "BATCH_CELLS", 50)
    indexes = {
        None: pd.RangeIndex(101),
        "dates": pd.date_range("2020", periods=101),
        "years": pd.RangeIndex(1900, 2001),
    }
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(101, 3)), indexes[index], list("ABC")).assign(**others)
    frame.iloc[60, 1] = np.nan
    frame.to_parquet("table.parquet", row_group_size=40)
    read, matrix = parquet.read_frame(pq.ParquetFile("table.parquet"))
    pd.testing.assert_frame_equal(read, frame, check_freq=False, check_dtype=False)
    assert np.shares_memory(read["B"].to_numpy(), matrix)
    settings = TableSettings(path="table.parquet", values="losses", missing="zero", exclude=list(others))
    assert read_scenarios(settings).pnl.tolist() == (-frame[list("ABC")].fillna(0)).to_numpy().tolist()


@pytest.mark.parametrize("power", range(2, 12))
def test_a_round_loss_is_no_code_for_a_gap(power):
    amounts = 10.0**power * np.array([-1, -1, -1, -1, 0, 0.02, 0.03, -0.01, 0.04])
    assert read_scenarios(TableSettings(), {"A": amounts}).pnl[:, 0].tolist() == amounts.tolist()
