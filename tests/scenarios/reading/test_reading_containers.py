"""Compressed files, other programs' formats, and tables of other libraries."""

import bz2
import gzip
import lzma

import polars as pl
import pyarrow as pa
import pytest
import scipy.io
from layouts import PNL, assert_reads, follow, long, read, saved, zipped

import srm_lightning as srm
from srm_lightning.scenarios import table as limits
from srm_lightning.scenarios.reading.files import containers

TEXT = PNL.to_csv().encode()
POLARS = pl.from_pandas(PNL.reset_index())


@pytest.mark.parametrize(
    "content",
    [
        *(pack(TEXT) for pack in (gzip.compress, bz2.compress, lzma.compress)),
        gzip.compress(PNL.to_parquet()),
        zipped(book=saved(PNL.to_excel)),
        saved(POLARS.write_ipc),
        saved(POLARS.write_ipc_stream),
    ],
    ids=range(7),
)
def test_containers(content):
    assert_reads(read(content), PNL)


def test_a_zip_with_two_tables_is_a_question():
    assert_reads(follow(zipped(first=TEXT, second=(2 * PNL).to_csv())), PNL)


def test_the_limits_hold_once_unpacked(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 50)
    for content in (gzip.compress(TEXT), zipped(a=TEXT), saved(POLARS.write_ipc), saved(POLARS.write_ipc_stream)):
        with pytest.raises(srm.InputError, match="the limit is 50 cells"):
            read(content)
    monkeypatch.setattr(containers, "MAX_UNPACKED_BYTES", 100)
    for content in (gzip.compress(TEXT), zipped(a=TEXT)):
        with pytest.raises(srm.InputError, match="unpacks to over"):
            read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(lambda file: scipy.io.savemat(file, {"pnl": PNL.to_numpy()})), "MATLAB.*writetable"),
        (saved(lambda file: scipy.io.savemat(file, {"pnl": PNL.to_numpy()}, format="4")), "MATLAB"),
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), r"R data file.*write\.csv"),
        (lzma.compress(b"RDX3\nX\n"), "R data file"),
        (gzip.compress(TEXT)[:100], "as an archive"),
        (gzip.compress(gzip.compress(TEXT)), "itself compressed"),
    ],
    ids=range(6),
)
def test_what_is_refused_by_name(content, message):
    with pytest.raises(srm.InputError, match=message):
        read(content)


def test_polars_and_arrow_tables_keep_their_names():
    by_firm = pl.from_pandas(long(PNL)).with_columns(
        pl.col("Ticker").cast(pl.Categorical), pl.col("Date").cast(pl.Date)
    )
    for source in (POLARS, pa.table(PNL), pa.record_batch(PNL), by_firm):
        assert_reads(srm.ScenarioDataModule(source).evaluation, PNL)
    assert_reads(srm.ScenarioDataModule(POLARS["Elm"]).evaluation, PNL[["Elm"]].reset_index(drop=True))
    result = srm.solve(POLARS, method="reference")
    assert result.rho == srm.solve(PNL, method="reference").rho
