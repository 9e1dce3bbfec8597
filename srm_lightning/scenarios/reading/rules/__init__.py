"""Every guess that the reader makes.

A rule is a function of a view and the settings. It changes neither, and yields `findings`: a `Decision` where there is
one reasonable reading, and else a `Doubt`. To add one, write it in the module for its subject and list it below.

- A table that makes sense as it stands is read as it stands. A doubt is strong only on two kinds of evidence, such as
  a name and the values under it.
- Amounts are never dropped, turned or reordered on weak evidence.
- What the user has set is obeyed.
- The first choice of a doubt is the likeliest reading.
"""

from srm_lightning.scenarios.reading.rules import (
    columns,
    events,
    gaps,
    header,
    long_form,
    order,
    rows,
    shape,
    values,
)

# On the rows of a sheet: where is the table?
SHEET_RULES = (rows.several_tables, rows.footer, rows.hidden_errors, shape.on_its_side, header.header)
# On the named columns: what is a row, and what is a column?
SHAPE_RULES = (
    rows.summary_rows,
    rows.odd_rows,
    events.means_and_samples,
    long_form.a_row_for_each_field,
    long_form.long_form,
    long_form.sorted_by_institution,
    shape.side_by_side,
    shape.fields,
)
# On the wide table: which columns are the institutions, and what do their cells hold?
COLUMN_RULES = (
    columns.unsure_labels,
    columns.other_than_amounts,
    events.uncounted_periods,
    columns.row_labels,
    columns.institutions,
    gaps.words_for_gaps,
    values.units,
    values.decimal_mark,
    gaps.numbers_for_gaps,
    values.form_of_returns,
    values.price_levels,
    values.totals,
    order.order_of_prices,
    order.swapped_days,
)
