"""From a file or a table in memory to `Scenarios`, in five stages that `scenarios.py` puts together.

1. Bytes to rows: `containers`, then `formats` with `text` and `workbook`.
2. Rows to columns of cells: `layout`, with `stacked`, `transposed` and `header_rows`.
3. Columns to labels and amounts: `date_parts`, `labels` with `dates` and `numeric_dates`, and `odd_rows`.
4. To a row a scenario and a column an institution: `long_form` with `long_keys`, `aligning`, `fields` with
   `field_names`, and then `roles`.
5. Cells to P&L: `gaps`, `units`, `numbers`, `prices`, `returns` and `events`. `plausibility` has the last doubts.

A stage reads what has one reasonable meaning, and leaves a note. It refuses what has several, with advice.
"""
