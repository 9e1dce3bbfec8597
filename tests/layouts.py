"""One table written in each layout that is read, and a reader that follows advice as a user would."""

import gzip
import io
import shlex
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from srm_lightning.config import yaml_files
from srm_lightning.config.overrides import load_config, parse_overrides
from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.scenarios.reading.plan import Plan
from srm_lightning.scenarios.reading.scenarios import read_table

ROWS, NAMES = 36, ["Elm", "Fir", "Oak"]
DAYS = pd.bdate_range("2023-03-06", periods=ROWS, name="Date")
MONTHS = pd.date_range("1998-06-30", periods=ROWS, freq="ME", name="Date")
_rng = np.random.default_rng(5)
PNL = pd.DataFrame(_rng.normal(0, 10, (ROWS, 3)).round(2), DAYS, NAMES)
RETURNS = pd.DataFrame(_rng.normal(0, 0.04, (ROWS, 3)).round(4), MONTHS, NAMES)
PRICES = pd.DataFrame((np.exp(_rng.normal(0, 0.015, (ROWS, 3)).cumsum(0)) * [40, 150, 15]).round(2), DAYS, NAMES)
LOSSES = pd.DataFrame(_rng.lognormal(4, 1, (ROWS, 3)).round(1), columns=NAMES)
WHOLE = pd.DataFrame(_rng.integers(1000, 900_000, (ROWS, 3)), columns=NAMES)


def moves(prices):
    return (prices / prices.shift() - 1).dropna()


def read(content, flags="", name="t.csv"):
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=not isinstance(content.index, pd.RangeIndex))
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    given = [each.replace("--", "--scenarios.", 1) if each.startswith("--") else each for each in shlex.split(flags)]
    settings = load_config([], parse_overrides(["--scenarios.path", name, *given])).scenarios
    reading = read_table(settings)
    assert_repeats(settings, reading)
    return reading.scenarios


def assert_repeats(settings, reading):
    """The plan, as a run records it, gives the same scenarios and notes with no rule at all."""
    recorded = TableSettings(
        **yaml_files.parse(yaml_files.dump(settings.model_dump() | reading.plan.collect_decisions()), "")
    )
    with mock.patch.object(Plan, "apply_rules"):
        unguessed = read_table(recorded).scenarios
    for again in (unguessed, read_table(recorded).scenarios):
        assert (again.names, again.notes) == (reading.scenarios.names, reading.scenarios.notes)
        for part in ("pnl", "weights", "labels", "dates"):
            assert np.array_equal(getattr(again, part), getattr(reading.scenarios, part))


def follow(content, flags=""):
    """What is read after taking the first advice, at most three times. There must be a question to begin with."""
    with pytest.raises(InputError):
        read(content, flags)
    for _ in range(3):
        try:
            return read(content, flags)
        except InputError as error:
            assert error.advice, error
            flags += error.advice[0].removeprefix("Try:").replace("--scenarios.", "--")
    return read(content, flags)


def assert_reads(found, expected):
    assert found.names == tuple(expected.columns)
    np.testing.assert_allclose(found.pnl, expected.to_numpy(float), rtol=1e-10, atol=1e-13)
    if isinstance(expected.index, pd.DatetimeIndex):
        assert np.array_equal(found.dates, expected.index)


def labelled(frame, **labels):
    """The table with these columns first, in place of its index."""
    first = pd.DataFrame({name: np.broadcast_to(values, len(frame)) for name, values in labels.items()})
    return pd.concat([first, frame.reset_index(drop=True)], axis=1)


def long(frame, key="Date", name="Ticker", value="Value"):
    return frame.stack().dropna().rename(value).rename_axis([key, name]).reset_index()


def side_by_side(frame):
    return pd.concat([frame[name].dropna().reset_index() for name in frame], axis=1).to_csv(index=False)


def with_fields(prices, names=("Open", "High", "Low", "Close", "Volume")):
    volume = pd.DataFrame(np.random.default_rng(0).integers(10**4, 10**7, prices.shape), prices.index, prices.columns)
    return pd.concat([prices * 1.002, prices * 1.01, prices * 0.99, prices, volume], axis=1, keys=list(names))


def flat(frame, spelling):
    return frame.set_axis([spelling.format(field=field, firm=firm) for field, firm in frame.columns], axis=1)


def under_names(frame, *rows):
    header, *body = frame.to_csv().splitlines()
    return "\n".join([header, *rows, *body])


def as_r_writes(frame):
    return frame.set_axis(frame.index.astype(str)).to_csv(sep=" ", index_label=False, quoting=2)


def zipped(**files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


# Each takes dated prices. None of them has more than one meaning.
LAYOUTS = {
    "wide": lambda p: p,
    "newest first": lambda p: p[::-1],
    "date in parts": lambda p: labelled(p, Day=p.index.day, Month=p.index.month, Year=p.index.year),
    "date as a number": lambda p: labelled(p, COB=p.index.strftime("%Y%m%d"))[::-1].to_csv(index=False),
    "two-digit years": lambda p: p.to_csv(date_format="%d-%b-%y"),
    "long": lambda p: long(p, value="Close"),
    "long with fields": lambda p: with_fields(p).stack().rename_axis(["Date", "Symbol"]).reset_index(),
    "a row a field": lambda p: with_fields(p).melt(var_name=["Field", "Symbol"], ignore_index=False),
    "field over firm": with_fields,
    "firm over field": lambda p: with_fields(p).swaplevel(axis=1),
    "fields in names": lambda p: flat(with_fields(p), "{firm}.{field}"),
    "fields in Parquet": lambda p: with_fields(p).to_parquet(),
    "codes under names": lambda p: under_names(p, "Code" + ",901234" * p.shape[1], "Currency" + ",EUR" * p.shape[1]),
    "dates for each": side_by_side,
    "transposed": lambda p: p.T,
    "transposed workbook": lambda p: saved(p.T.to_excel),
    "units": lambda p: p.astype(str) + " pts",
    "R": as_r_writes,
    "gzip": lambda p: gzip.compress(p.to_csv().encode()),
    "zip": lambda p: zipped(prices=p.to_csv(), README="Made up."),
    "Feather": lambda p: saved(p.reset_index().to_feather),
}
