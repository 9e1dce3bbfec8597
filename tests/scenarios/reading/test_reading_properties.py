"""Seeded random tables: honest ones come back unchanged, and every layout gives the same scenarios."""

import numpy as np
import pandas as pd
import pytest
from honest_tables import FIRMS, TICKERS, honest_table, write
from layouts import LAYOUTS, assert_reads, moves, read

from srm_lightning.config.table_settings import TableSettings
from srm_lightning.scenarios.reading.scenarios import read_scenarios


@pytest.mark.parametrize("seeds", [range(start, start + 40) for start in range(0, 400, 40)], ids=str)
@pytest.mark.slow
def test_honest_tables_are_read_as_they_stand(seeds):
    for seed in seeds:
        frame = honest_table(seed)
        values, sign = (("pnl", 1), ("losses", -1))[seed % 3 == 0]
        for found in (
            read_scenarios(TableSettings(path=write(frame, seed), values=values)),
            read_scenarios(TableSettings(values=values), frame),
        ):
            assert found.names == tuple(frame), seed
            np.testing.assert_allclose(found.pnl, sign * frame, rtol=1e-12, atol=1e-8, err_msg=str(seed))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.slow
def test_every_layout_gives_the_same_scenarios(layout):
    rng = np.random.default_rng(1)
    for _ in range(4):
        rows, names = int(rng.integers(15, 60)), rng.choice(FIRMS + TICKERS, rng.integers(2, 6), replace=False).tolist()
        days = pd.bdate_range(f"{rng.integers(1975, 2030)}-12-10", periods=rows, name="Date")
        levels = np.exp(rng.normal(0, 0.02, (rows, len(names))).cumsum(0)) * 10 ** rng.uniform(0, 4, len(names))
        prices = pd.DataFrame(levels.round(4), days, names)
        found = read(LAYOUTS[layout](prices), "--values prices")
        assert_reads(found, moves(prices))
        assert np.array_equal(found.dates, days[1:])
