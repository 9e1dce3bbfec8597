"""A Parquet file as a DataFrame, read a few rows at a time so that a large table is held only once."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from srm_lightning.scenarios.reading.files.frames import from_arrow
from srm_lightning.scenarios.table import Array

BATCH_CELLS = 2**21
BUFFER_BYTES = 2**16


def read_frame(file: pq.ParquetFile) -> tuple[pd.DataFrame, Array]:
    """The frame, and the matrix, (rows, K), of which its K columns of floats are views."""
    schema, rows = file.schema_arrow, file.metadata.num_rows
    in_index = (schema.pandas_metadata or {}).get("index_columns", [])
    data = [at for at, field in enumerate(schema) if field.name not in in_index]
    floats = [at for at in data if pa.types.is_floating(schema.types[at])]
    # The other columns go through pandas, which restores the index. One of the floats keeps their table's length.
    others = [at for at in range(len(schema)) if at not in floats[1:]]
    matrix, batches, start = np.empty((rows, len(floats))), [], 0
    for batch in file.iter_batches(max(BATCH_CELLS // max(len(schema), 1), 1), use_threads=False):
        columns = np.array([batch.column(at).to_numpy(zero_copy_only=False) for at in floats])
        matrix[start : (start := start + batch.num_rows)] = columns.reshape(len(floats), batch.num_rows).T
        batches.append(batch.select(others))
    kept = pa.schema([schema.field(at) for at in others], schema.metadata)
    rest = from_arrow(pa.Table.from_batches(batches, kept), "The table")
    values = {at: rest.iloc[:, place].array for place, at in enumerate(at for at in data if at in others)}
    values |= dict(zip(floats, matrix.T, strict=True))
    frame = pd.DataFrame({at: values[at] for at in data}, rest.index, copy=False)
    frame.columns = from_arrow(schema.empty_table(), "The table").columns
    return frame, matrix
