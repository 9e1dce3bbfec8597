"""Seeded random tables: honest ones come back unchanged, and every layout gives the same scenarios."""

import numpy as np
import pandas as pd
import pytest
from layouts import LAYOUTS, assert_reads, moves, read, saved

AWKWARD = (
    *("Open Bank", "Close Brothers", "High Street Re", "HIGH", "LOW", "OPEN", "KEY", "T", "C", "M", "D", "W", "P"),
    *("Day Capital", "Year One", "Weight Re", "Price Group", "IDA Life", "Madrid", "Total Energies", "MAR", "MAY"),
    *("NA", "USD", "3M", "3i", "1st Source", "Fund 2040", "Bank 1", "Bank 2", "Rate Street", "Société, S.A.", "三菱"),
    *("Volume Ltd", "Index Re", 'The "A" Fund', "Event Horizon", "Time Inc", "A_x", "A_y", "Return Trust", "DOW"),
)


def honest_column(rng, rows):
    values = (rng.normal(size=rows), rng.standard_t(4, rows), rng.lognormal(size=rows), rng.random(rows))[
        rng.integers(4)
    ]
    power = int(rng.integers(-4, 10))
    values = values * 10.0**power * rng.choice([1, 1, -1])
    if rng.random() < 0.15:
        values *= rng.random(rows) < 0.4
    if rng.random() < 0.15:
        values.sort()
    return values.round(0 if power > 1 and rng.random() < 0.4 else max(2, 3 - power))


def honest_table(rng):
    rows, names = int(rng.choice([4, 12, 40, 150])), rng.choice(AWKWARD, rng.integers(1, 7), replace=False)
    frame = pd.DataFrame({str(name): honest_column(rng, rows) for name in names})
    indexes = (
        frame.index,
        pd.bdate_range("2021-05-03", periods=rows, name="Date"),
        pd.Index(np.arange(rows) + 1, name="Scenario"),
        pd.Index([f"case {row}" for row in range(rows)]),
    )
    return frame.set_axis(indexes[rng.integers(4)])


@pytest.mark.parametrize("seed", range(10))
def test_honest_tables_are_read_unchanged(seed):
    rng = np.random.default_rng(seed)
    for _ in range(20):
        frame = honest_table(rng)
        values, sign = (("pnl", 1), ("losses", -1))[rng.integers(2)]
        index = not isinstance(frame.index, pd.RangeIndex)
        forms = (frame.to_csv(index=index), frame.to_csv(index=index, sep="\t"), saved(frame.to_parquet))
        assert_reads(read(forms[rng.integers(3)], f"--values {values} --decimal ."), sign * frame)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_scenarios(layout):
    rng = np.random.default_rng(1)
    for _ in range(4):
        rows, names = int(rng.integers(15, 60)), rng.choice(AWKWARD, rng.integers(2, 6), replace=False).tolist()
        days = pd.bdate_range(f"{rng.integers(1975, 2030)}-12-10", periods=rows, name="Date")
        levels = np.exp(rng.normal(0, 0.02, (rows, len(names))).cumsum(0)) * 10 ** rng.uniform(0, 4, len(names))
        prices = pd.DataFrame(levels.round(4), days, names)
        found = read(LAYOUTS[layout](prices), "--values prices")
        assert_reads(found, moves(prices))
        assert np.array_equal(found.dates, days[1:])
