"""Every guess that the reader makes about a table.

A rule is a function of a sheet or table and of the settings. It changes neither. It yields a `Decision` where there is
one reasonable reading, and otherwise a `Doubt` (see `plan.py`). In these modules, a rule "asks" when it yields a strong
doubt, which stops the reading unless a setting answers it. A rule "warns" when it yields a weak doubt.

All rules follow these principles:

- A table that makes sense as it stands is read as it stands. A doubt is strong only if it rests on two kinds of
  evidence, such as a column's name and its values.
- Amounts are never dropped, transposed or reordered on weak evidence.
- The user's settings are obeyed.
- The first choice of a doubt is the likeliest reading.

To add a rule, write it in the module for its subject and list it below. The order matters, because each rule sees the
decisions of the rules before it.
"""

from srm_lightning.scenarios.reading.rules import (
    columns,
    events,
    fields,
    gaps,
    header,
    long_form,
    order,
    rows,
    shape,
    value_kinds,
    values,
)

# These rules look at the rows of a sheet, and find where the table is.
SHEET_RULES = (
    rows.detect_multiple_tables,
    rows.detect_footer,
    rows.detect_hidden_errors,
    shape.detect_transposed_layout,
    header.detect_header,
)
# These rules look at the named columns, and find what a row and a column stand for.
SHAPE_RULES = (
    rows.detect_summary_rows,
    rows.detect_odd_row_labels,
    events.detect_means_among_samples,
    fields.detect_field_column,
    long_form.detect_long_form,
    long_form.detect_streamed_long_form,
    shape.detect_side_by_side_layout,
    fields.detect_wide_fields,
)
# These rules look at the wide table, and find which columns are the institutions and what their cells hold.
COLUMN_RULES = (
    columns.detect_uncertain_labels,
    columns.detect_non_amount_columns,
    events.detect_event_table,
    columns.choose_date_column,
    columns.choose_institutions,
    gaps.detect_text_gap_codes,
    values.detect_units,
    values.detect_decimal_mark,
    gaps.detect_numeric_gap_codes,
    value_kinds.check_kind_of_returns,
    value_kinds.detect_price_levels,
    value_kinds.detect_totals,
    order.check_price_order,
    order.detect_swapped_day_and_month,
)
