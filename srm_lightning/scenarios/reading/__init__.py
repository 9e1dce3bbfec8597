"""From a file or a table in memory to `Scenarios`, in five stages that `scenarios.py` puts together.

1. Bytes to rows: `containers`, then `formats` with `text` and `workbook`.
2. Rows to columns of cells: `layout`, with `stacked`, `transposed` and `header_rows`.
3. Columns to a row a scenario and a column an institution: `date_parts`, `aligning`, `long_form` and `fields`.
4. Columns to roles: `roles`, with `labels`.
5. Cells to P&L: `gaps`, `units`, `numbers`, `prices`, `returns` and `events`. `plausibility` adds warnings.

A stage reads what has one reasonable meaning, and leaves a note. It refuses what has several, with advice.
"""
