"""Detection of tables that have several columns, called fields, for each institution.

A data vendor typically gives the fields Open, High, Low, Close and Volume, of which the reader must take one. The
institution and the field may be in separate rows of the header, or together in a name such as "AIG.Close". A field is
recognised by its name or by how its values behave. The values matter because a name such as LOW or OPEN may also be a
ticker.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from srm_lightning.scenarios.reading.cells.column import Column
from srm_lightning.scenarios.reading.cells.numbers import CURRENCY_CODES
from srm_lightning.scenarios.reading.cells.table import is_name_in
from srm_lightning.scenarios.table import Array

# An institution has at most this many fields.
MAX_FIELDS = 12

_WORD_BREAK = r"[ _.]?"
# The names of the known fields, by kind.
_FIELD_PATTERNS = {
    # "Adj Close", "adjusted_price", "Total Return Index".
    "adjusted": rf"adj(?:usted)?\.?{_WORD_BREAK}(?:close|price|prc)\**|adjusted|close{_WORD_BREAK}adj|"
    rf"tot(?:al)?{_WORD_BREAK}return{_WORD_BREAK}index",
    # "Close", "PX_LAST", "Close/Last", "Price", "NAV".
    "close": rf"(?:px_)?(?:close|last)(?:/last|{_WORD_BREAK}price)?\**|closing{_WORD_BREAK}price|price|prc|settle|nav",
    # The other prices of a day: "Open", "PX_HIGH", "Bid Price", "VWAP".
    "quote": rf"(?:px_|adj\.?{_WORD_BREAK})?(?:open|high|low|bid|ask|mid)(?:{_WORD_BREAK}price)?|vwap",
    # "Return", "log_ret", "RETX".
    "returns": rf"(?:(?:log|total|daily|simple){_WORD_BREAK})?ret(?:urns?|x)?",
    "pnl": r"pnl|p&l|p/l|profit",
    "losses": r"loss(?:es)?",
    # Quantities that are neither a price nor a result: "Volume", "Market Cap", "Exposure", "VaR".
    "size": rf"(?:px_|adj\.?{_WORD_BREAK})?vol(?:ume)?\.?|shrout|shares|(?:market|mkt){_WORD_BREAK}cap|turnover|"
    rf"dividends?|stock{_WORD_BREAK}splits|exposure|notional|c?var",
}
_ANY_FIELD = "|".join(_FIELD_PATTERNS.values())
_PRICE_KINDS = ("adjusted", "close", "quote")
# Words that suggest a kind when they occur within a name, as "Incurred" does in "Net Incurred". They prove nothing, and
# are used to put the likeliest field first among the suggestions.
_HINT_PATTERNS = {
    "size": r"c?var|es|premiums?|payroll|exposure|notional|limit|base|volume|reserves?|count|std",
    "pnl": r"p&l|p/l|pn?l|profit|difference|diff|change|delta|impact|gain|result",
    "losses": r"loss(es)?|incurred|claims?|paid|ultimate",
    "returns": r"returns?",
    "close": r"c|p|prc\w*|close|schluss\w*|letzter|cl[oô]ture|dernier|cierre|[uú]ltimo|chiusura",
    "value": r"value|amount|mean",
}

# The pieces of a name that combines an institution with a known field. The name may be a printed tuple, as in
# "('Close', 'AIG')", or may have brackets around its second part, as in "AIG (Close)".
_NAME_START = r"(?i)(?:\(')?"
_NAME_SEPARATOR = r"', '|_+| *[ .:/|(\[-] *"
_NAME_END = r"(?:'?\)|\])?"
_CAMEL_CASE_BOUNDARY = r"(?-i:(?<=[A-Za-z\d])(?=[A-Z][a-z]))"
# "AIG.Close", "AIG (Close)", "AIGClose".
_OWNER_THEN_FIELD = re.compile(
    rf"{_NAME_START}(?P<owner>.+?)(?:{_NAME_SEPARATOR}|{_CAMEL_CASE_BOUNDARY})(?P<field>{_ANY_FIELD}){_NAME_END}"
)
# "Close_AIG", "('Close', 'AIG')".
_FIELD_THEN_OWNER = re.compile(rf"{_NAME_START}(?P<field>{_ANY_FIELD})(?:{_NAME_SEPARATOR})(?P<owner>.+?){_NAME_END}")
# Ways to split a name whose field is not a known one.
_UNKNOWN_FIELD_PATTERNS = (
    r"(?P<owner>.+)[ _.:/|(-](?P<field>\w+)\)?",  # The field is the last word: "AIG Schluss".
    r"(?P<field>[^\W_]+)[ _.:/|-]+(?P<owner>.+)",  # The field is the first word: "Schluss AIG".
    r"(?P<owner>)(?P<field>.+)",  # The field is the whole name, and there is only one institution: "Schluss".
)


class FieldName(NamedTuple):
    """The two parts of a column's name.

    Attributes:
        owner: The institution, or "" if the table is about one institution and does not name it.
        field: The field, such as "Close".
    """

    owner: str
    field: str


FieldNames = dict[Column, FieldName]


def identify_fields(columns: Sequence[Column], requested_field: str | None, is_typed: bool) -> FieldNames:
    """Work out to which institution and which field each column belongs.

    Args:
        columns: The columns that may be fields.
        requested_field: The field that the settings ask for, if any. Less evidence is needed if there is one.
        is_typed: Whether the table has a schema, as a DataFrame does. A header with several rows then needs more
            evidence to count as fields.

    Returns:
        The institution and the field of each column that has them. The result is empty if the columns are not fields.
    """
    if columns and all(column.header_cells for column in columns):
        return _split_by_header_rows(columns, requested_field, is_typed) or _split_known_names(columns, requested_field)
    return _split_known_names(columns, requested_field) or _split_unknown_names(columns, requested_field)


def find_close_field(field_names: FieldNames) -> str | None:
    """Find the field that is the closing price, judging only by the values.

    Returns:
        The field, or None unless the columns of every institution behave like the quotes of a trading day.
    """
    columns_by_owner: dict[str, list[Column]] = defaultdict(list)
    for column, name in field_names.items():
        columns_by_owner[name.owner].append(column)
    is_only_owner = len(columns_by_owner) == 1
    close_field = None
    for columns in columns_by_owner.values():
        if len(columns) > MAX_FIELDS:
            return None
        position = _find_close_position([column.head.values for column in columns], is_only_owner)
        if position is None:
            return None
        close_field = field_names[columns[position]].field
    return close_field


def join_header_rows(columns: Sequence[Column]) -> list[str]:
    """Make one name for each column from a header that has several rows.

    The names come from the first row that tells all the columns apart, unless that row holds only currencies. If there
    is no such row, the cells of the rows that vary are joined with spaces.
    """
    header_rows = _get_header_rows(columns)
    for row in header_rows:
        has_unique_names = all(row) and len(set(row)) == len(row)
        if has_unique_names and not all(re.fullmatch(CURRENCY_CODES, name) for name in row):
            return row
    if not header_rows:
        return [""] * len(columns)
    varying_rows = [row for row in map(_fill_merged_cells, header_rows) if len(set(row)) > 1]
    rows_to_join = varying_rows or header_rows
    return [" ".join(cell for cell in cells if cell) for cells in zip(*rows_to_join, strict=True)]


# Judging a field by its name.


def is_field(name: str) -> bool:
    """Return whether a name is that of a known field, such as "Close" or "Volume"."""
    return _get_field_kind(name) is not None


def guess_field_kind(field: str) -> str | None:
    """Return the kind of a known field, or else the kind that a word in its name suggests, or else None.

    Examples:
        >>> guess_field_kind("Adj Close"), guess_field_kind("NetIncurred2024"), guess_field_kind("Code")
        ('adjusted', 'losses', None)
    """
    kind = _get_field_kind(field)
    if kind is not None:
        return kind
    # Put spaces between the words, so that "NetIncurred2024" and "Net_Incurred" both contain the word "Incurred".
    spaced_name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=\D)(?=\d)|_", " ", field)
    for kind, pattern in _HINT_PATTERNS.items():
        if re.search(rf"(?i)(^|[ (])({pattern})($|[ )])", spaced_name):
            return kind
    return None


def rank_fields(fields: Sequence[str], value_kind: str) -> tuple[list[str], bool]:
    """Sort fields by how likely each is to hold the values that the user wants.

    Args:
        fields: The names of the fields.
        value_kind: The setting `scenarios.values`, such as "prices" or "log_returns".

    Returns:
        The fields, likeliest first, and whether the first is the only reasonable choice.

    Examples:
        >>> rank_fields(["Premium", "Code", "Incurred"], "losses")
        (['Incurred', 'Code', 'Premium'], False)
    """
    # The last word of the setting is a kind of field: "log_returns" gives "returns".
    wanted_kinds = ("adjusted", "close") if value_kind == "prices" else (value_kind.rpartition("_")[2],)
    preference = [*wanted_kinds, "pnl", "losses", "value", "adjusted", "close", "returns", None, "quote", "size"]
    ranked_fields = sorted(fields, key=lambda field: (preference.index(guess_field_kind(field)), not is_field(field)))
    wanted_count = sum(_get_field_kind(field) in wanted_kinds for field in fields)
    is_certain = wanted_count == 1 and _get_field_kind(ranked_fields[0]) in wanted_kinds
    return ranked_fields, is_certain


def _get_field_kind(field: str) -> str | None:
    """Return the kind of a known field, as a key of `_FIELD_PATTERNS`, or None for any other name."""
    name = re.sub(r"^\d+\. |^<|>$", "", field)  # Some vendors write "4. close" or "<CLOSE>".
    for kind, pattern in _FIELD_PATTERNS.items():
        if re.fullmatch(pattern, name, re.IGNORECASE):
            return kind
    return None


# Judging fields by their values.


def _is_price(values: Array) -> bool:
    """Return whether values could be prices: none is negative, and the median step is under 20% of the median value."""
    present = values[~np.isnan(values)]
    if not len(present) or (present < 0).any():
        return False
    return len(present) < 3 or bool(np.median(np.abs(np.diff(present))) < 0.2 * np.median(present))


def _is_volume(values: Array) -> bool:
    """Return whether values could be trading volumes: none is negative, and none has a fractional part."""
    return not ((values < 0) | (values % 1 > 0)).any()


def _is_one_institution(columns_by_field: Mapping[str, Column], is_only_owner: bool) -> bool:
    """Return whether columns that are named like fields also behave like the fields of one institution.

    Args:
        columns_by_field: The columns, under the names of their fields.
        is_only_owner: Whether no other institution has several fields. The names are then weaker evidence.
    """
    values = {field: column.head.values for field, column in columns_by_field.items()}
    kinds = {field: _get_field_kind(field) for field in values}
    if len(values) < 2:
        return False
    for field, kind in kinds.items():
        if kind in (*_PRICE_KINDS, "size") and (values[field] < 0).any() and (values[field] > 0).any():
            return False  # A price or a size does not change sign.
    distinct_kinds = set(kinds.values())
    if not is_only_owner and len(distinct_kinds) > 1 and distinct_kinds - set(_PRICE_KINDS):
        return True  # Fields such as PnL and Exposure are of different kinds, and several institutions have them.

    prices = [values[field] for field, kind in kinds.items() if kind in _PRICE_KINDS]
    if not prices or not all(map(_is_price, prices)):
        return False
    if "adjusted" in distinct_kinds or "returns" in distinct_kinds:
        return True
    if any(kind == "size" and _is_volume(values[field]) for field, kind in kinds.items()):
        return True
    # On most days, two quotes of one institution lie within 10% of each other.
    return len(prices) > 1 and bool((np.abs(prices[1] - prices[0]) < 0.1 * prices[0]).mean() > 0.6)


def _find_close_position(series: Sequence[Array], is_only_owner: bool) -> int | None:
    """Find which of one institution's columns is the closing price, judging only by the values.

    The columns are the quotes of a trading day if a high and a low enclose two other prices, and either those two keep
    changing places or there is also a volume. If several institutions have the same fields, a price beside a volume is
    enough.

    Args:
        series: The values of each column.
        is_only_owner: Whether the table has only this institution.

    Returns:
        The position of the closing price in `series`, or None if the columns are not quotes.
    """
    if len(series) < 2 or len(series[0]) < 10:
        return None
    price_positions = [i for i, values in enumerate(series) if _is_price(values) and not np.isnan(values).all()]
    has_volume = any(_is_volume(values) and not _is_price(values) and values.max() > 999 for values in series)
    for high_position in price_positions:
        # Suppose that this is the high. The day's quotes never exceed it, and are usually within 15% of it.
        high = series[high_position]
        quote_positions = [
            i for i in price_positions if not (series[i] > high).any() and (series[i] > 0.85 * high).mean() > 0.6
        ]
        low_to_high = sorted(quote_positions, key=lambda i: np.nansum(series[i]))
        inner_positions = sorted(low_to_high[1:-1])
        if len(inner_positions) < 2:
            continue
        first, second = inner_positions[:2]
        if has_volume or np.diff(series[first] > series[second]).mean() > 0.2:
            # Vendors put the open before the close, except in the order close, open, high, low.
            is_close_first = first == min(quote_positions) and second == first + 1
            return first if is_close_first else second
    if price_positions and has_volume and not is_only_owner:
        return price_positions[-1]
    return None


# Fields in a header with several rows.


def _get_header_rows(columns: Sequence[Column]) -> list[list[str]]:
    """Return the non-empty rows of a header that has several rows, each with one cell per column."""
    return [list(row) for row in zip(*(column.header_cells for column in columns), strict=True) if any(row)]


def _fill_merged_cells(row: list[str]) -> list[str]:
    """Fill each empty cell of a header row with the text to its left, because a merged cell is saved only once."""
    filled_row = list(row)
    for position in range(1, len(filled_row)):
        filled_row[position] = filled_row[position] or filled_row[position - 1]
    return filled_row


def _split_by_header_rows(columns: Sequence[Column], requested_field: str | None, is_typed: bool) -> FieldNames:
    """Find one header row that names the fields and another that names the institutions.

    A pair of rows is accepted if it has the requested field, if its fields are known ones, or if it forms a grid whose
    values behave like quotes. In a grid, every institution has every field. As a last resort, the first grid is taken
    whatever its values, unless the table is typed or a field was requested.
    """
    header_rows = [_fill_merged_cells(row) for row in _get_header_rows(columns)]
    fallback: FieldNames = {}
    # The likeliest row of fields has the most known fields, and then the fewest distinct names.
    for fields in sorted(header_rows, key=lambda row: (-sum(map(is_field, row)), len(set(row)))):
        for owners in header_rows:
            if owners is fields or not all(owners):
                continue
            field_names = dict(zip(columns, map(FieldName, owners, fields), strict=True))
            if len(set(field_names.values())) < len(field_names):
                continue
            owner_count = len(set(owners))
            is_grid = 1 < owner_count < len(field_names) and len(field_names) == owner_count * len(set(fields))
            has_requested_field = any(is_name_in(field, [requested_field]) for field in fields)
            if has_requested_field or _has_known_fields(field_names, is_typed):
                return field_names
            if is_grid and find_close_field(field_names):
                return field_names
            if is_grid and not fallback and not is_typed and requested_field is None:
                fallback = field_names
    return fallback


def _has_known_fields(field_names: FieldNames, is_typed: bool) -> bool:
    """Return whether at least half of the fields are known ones, and are unlikely to be names of institutions."""
    owners, fields = zip(*field_names.values(), strict=True)
    if 2 * sum(map(is_field, fields)) < len(fields):
        return False
    if len(set(owners)) == len(owners):
        # Each institution has one column, so they must all have the same field.
        return len(set(fields)) == 1 and not is_typed
    if len(set(owners)) > 1:
        return True
    # Under a single heading, names such as LOW and OPEN may be tickers, so the values must decide.
    return _is_one_institution(dict(zip(fields, field_names, strict=True)), is_only_owner=True)


# Fields in a header with one row.


def _split_known_names(columns: Sequence[Column], requested_field: str | None) -> FieldNames:
    """Split names that contain a known field, such as "AIG.Close", "Close_AIG", or just "Close" for one institution.

    The other columns of the institutions that are found are split too, even if their fields are not known ones.

    Args:
        columns: The columns whose names to split.
        requested_field: The field that the user asked for, if any. It selects nothing here, but it shows that the
            names do contain fields, so the check that the split is plausible is skipped.

    Returns:
        The institution and the field of each column that could be split, or nothing if the split is not plausible.
    """
    groups: dict[str, dict[str, Column]] = defaultdict(dict)  # The columns by institution and then by field.
    for column in columns:
        if is_field(column.name):
            groups[""][column.name] = column
            continue
        match = _OWNER_THEN_FIELD.fullmatch(column.name) or _FIELD_THEN_OWNER.fullmatch(column.name)
        if match:
            groups[match["owner"]][match["field"]] = column
    # Fields without an institution count only if they are most of the columns.
    if 2 * len(groups.get("", ())) <= len(columns):
        groups.pop("", None)
    if not groups or (requested_field is None and not _has_convincing_group(groups, len(columns))):
        return {}

    field_names = {}
    for owner, columns_by_field in groups.items():
        for field, column in columns_by_field.items():
            field_names[column] = FieldName(owner, field)
    # These institutions may have other fields too, whose names are not known ones.
    owners = sorted(groups, key=len, reverse=True)
    for column in columns:
        if column not in field_names:
            field_name = _split_off_owner(column.name, owners)
            if field_name is not None:
                field_names[column] = field_name
    return field_names


def _split_off_owner(name: str, owners: Sequence[str]) -> FieldName | None:
    """Split a name such as "AIG.Beta" by the first institution that starts or ends it. The institution "" takes any."""
    for owner in owners:
        if not owner:
            return FieldName(owner, name)
        field = re.sub(rf"^{re.escape(owner)}[ _.:/|-]+|[ _.:/|-]+{re.escape(owner)}$", "", name)
        if field != name:
            return FieldName(owner, field)
    return None


def _has_convincing_group(groups: dict[str, dict[str, Column]], column_count: int) -> bool:
    """Return whether any institution has several columns that behave like its fields.

    Args:
        groups: The columns by institution and then by field.
        column_count: The number of columns, including those in no group.
    """
    large_groups = [group for group in groups.values() if len(group) > 1]
    is_only_owner = len(large_groups) == 1
    # Among other columns, "High Yield" and "Low Yield" are two books, and not two quotes of a firm called Yield.
    has_other_columns = len(groups) > 1 or column_count > 2
    if is_only_owner and has_other_columns and all(re.match("(?i)high|low|mid", field) for field in large_groups[0]):
        return False
    return any(_is_one_institution(group, is_only_owner) for group in large_groups)


def _split_unknown_names(columns: Sequence[Column], requested_field: str | None) -> FieldNames:
    """Split names whose fields are not known ones, such as "AIG Schluss".

    Every institution must have every field. In addition, one of the fields must be the requested one, or the values
    must behave like quotes.
    """
    for pattern in _UNKNOWN_FIELD_PATTERNS:
        field_names = {}
        for column in columns:
            match = re.fullmatch(pattern, column.name)
            if match:
                field_names[column] = FieldName(match["owner"].strip(), match["field"])
        owners = {name.owner for name in field_names.values()}
        fields = {name.field for name in field_names.values()}
        has_unique_names = len(set(field_names.values())) == len(columns)
        is_grid = has_unique_names and len(columns) > 1 and len(columns) == len(owners) * len(fields)
        if is_grid and (any(is_name_in(field, [requested_field]) for field in fields) or find_close_field(field_names)):
            return field_names
    return {}
