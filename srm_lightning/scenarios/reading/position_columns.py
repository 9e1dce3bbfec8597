"""Find which columns of a table of positions hold the members, the instruments and the quantities.

A wide table has one row per member and one column per instrument. A long table has one row per position or trade.

The user's settings decide first. The other evidence is a few common headings, and the names of the scenarios' columns,
which show where the instruments are. If these leave a role open, the reader asks and does not guess.
"""

import re
from collections.abc import Sequence
from itertools import product, zip_longest
from typing import Any, NamedTuple

import numpy as np

from srm_lightning.config.table_settings import PositionsSettings
from srm_lightning.errors import MAX_SUGGESTIONS, InputError, format_names
from srm_lightning.scenarios.positions import SINGLE_BOOK, Instruments
from srm_lightning.scenarios.reading.cells import words
from srm_lightning.scenarios.reading.cells.column import Column, find_repeated_rows, normalise_name
from srm_lightning.scenarios.reading.cells.numbers import CURRENCY_CODES
from srm_lightning.scenarios.reading.cells.table import Table
from srm_lightning.scenarios.table import is_total_of_others

# The words that head each kind of column, separated by spaces. If two columns have such a heading, the word that comes
# first here wins.
MEMBER_WORDS = "member participant institution firm bank counterparty client account portfolio book"
_INSTRUMENT_WORDS = "instrument ticker symbol contract security product underlying asset isin cusip ric"
_QUANTITY_WORDS = "quantity qty position lots shares units contracts holding net amount exposure notional"
# The heading of a column that says whether each row is a purchase or a sale.
SIDE_HEADING = re.compile(
    r"(?i)side|direction|action|b(uy)?\W?s(ell)?|l(ong)?\W?s(hort)?|is.?(buy|sell|long|short)|pay.?rec\w*|pbs"
)
# The heading of a column that only describes its row.
REMARK_HEADING = re.compile(r"(?i)(remark|comment|note|description|region|country|group|type|desk|currency|status)s?")
# Parts of a heading which suggest a number of units, an amount of money, and money that is all in one currency.
COUNT_HINT = re.compile(r"(?i)quantit|qty|shares|lots|units|contracts|volume|position(?!.*val)")
MONEY_HINT = re.compile(r"(?i)val(ue)?(?![a-z])|amount|exposure|notional|(?<![a-z])mv(?![a-z])")
CONVERTED_HINT = re.compile(rf"(?i:base|book|report)|{CURRENCY_CODES}")
# Parts of a heading which suggest a number that is not today's position.
_OTHER_NUMBER_HINT = re.compile(
    r"(?i)price|px|spot|strike|cost|rate|weight|%|p\W?n?l\b|gain|profit|margin|multipl|factor|"
    r"opening|start|prev|prior|brought|acquisition|\bday\b"
)
# The market value of a future or a swap is far from the money at risk, so these words are preferred to it.
_EXPOSURE_HINT = re.compile(r"(?i)notional|exposure")
# A heading such as "Member mnemonic", but not one such as "Member type".
_MEMBER_HINT = re.compile(r"(?i)(member|participant|\bcm\b)(?!.*(type|class|categ|tier|group|region|country|status))")
_CURRENCY_HEADING = re.compile(r"(?i)currency|ccy")


class PositionColumns(NamedTuple):
    """The columns of a table of positions, by role.

    Attributes:
        members: The members' names.
        instruments: The instruments' names in a long table, and None in a wide one.
        quantities: In a wide table, one column per instrument. In a long table, either one column, or one for long
            positions followed by one for short positions.
        others: The table's columns that have none of these roles.
    """

    members: Column
    instruments: Column | None
    quantities: Sequence[Column]
    others: Sequence[Column]


class _Options(NamedTuple):
    """The ways to fill one role, each a list of columns, with the likeliest first. A certain role takes the first."""

    choices: Sequence[list[Column]]
    is_certain: bool = True

    @property
    def best(self) -> list[Column]:
        """The likeliest columns, or none if there is no way to fill the role."""
        return self.choices[0] if self.choices else []


def find_position_columns(table: Table, settings: PositionsSettings, known: Instruments) -> PositionColumns:
    """Find the roles of the columns of a long or a wide table.

    A transposed table is treated as a wide one, so that its `members` are the instruments' names.

    Args:
        table: The table of positions.
        settings: They may name the column for any role.
        known: What the scenarios say about the instruments.

    Raises:
        InputError: If a role can't be filled, or can be filled in several ways. Its advice lists those ways.
    """
    members = _find_named_columns(table, settings.member_column, "member_column")
    instruments = _find_named_columns(table, settings.instrument_column, "instrument_column")
    quantities = _find_named_columns(table, settings.quantity_column, "quantity_column")
    if settings.transposed:
        return _find_wide_columns(table, instruments or [table.columns[0]], known)

    named_columns = [*(members or ()), *(instruments or ()), *(quantities or ())]
    free_columns = [column for column in table.columns if column not in named_columns]
    if instruments is not None:
        instrument_options = _Options([instruments])
    else:
        instrument_options = _find_instruments(table, free_columns, known, is_long=quantities is not None)
    if not instrument_options.choices:
        return _find_wide_columns(table, members, known)

    free_columns = [column for column in free_columns if column not in instrument_options.best]
    instrument_column = _join_columns(table, instrument_options.best)
    if quantities is not None:
        quantity_options = _Options([quantities])
    else:
        quantity_options = _find_quantities(table, free_columns, instrument_column, known)
    free_columns = [column for column in free_columns if column not in quantity_options.best]
    member_options = _find_members(table, free_columns, instrument_column) if members is None else _Options([members])

    roles = {"member": member_options, "instrument": instrument_options, "quantity": quantity_options}
    if not all(options.is_certain for options in roles.values()):
        raise _build_question(table, roles, known)
    used_columns = [column for options in roles.values() for column in options.best]
    others = [column for column in table.columns if column not in used_columns]
    return PositionColumns(_join_columns(table, member_options.best), instrument_column, quantity_options.best, others)


def find_heading(columns: Sequence[Column], nouns: str, ending: str = r"name|id|code|no\.?|number") -> Column | None:
    """Find a column whose heading is one of some words, alone or in a phrase such as "Clearing member ID".

    Args:
        columns: The columns to search.
        nouns: The words, separated by spaces, in order of preference.
        ending: A regular expression for what may follow the word.
    """
    for noun in nouns.split():
        pattern = rf"(?i)(clearing|net)?[ _-]?{noun}s?[ _-]?({ending})?"
        for column in columns:
            if re.fullmatch(pattern, column.name):
                return column
    return None


def holds_dates(column: Column) -> bool:
    """Return whether a column holds dates. Numbers such as 20240131 count only under a heading such as Date."""
    if column.is_number.any():
        return bool(
            (words.DATE.fullmatch(column.name) or column.name.lower().endswith("date")) and column.parse_dates(None)
        )
    return bool(words.DATE.fullmatch(column.name) or column.is_date.mean() > 0.5)


def list_currencies(columns: Sequence[Column]) -> set[str]:
    """Return the currencies in any of these columns that has a heading such as Currency, and names more than one."""
    currencies = [
        set(column.strings[~column.is_missing]) for column in columns if _CURRENCY_HEADING.search(column.name)
    ]
    return {name for names in currencies if len(names) > 1 for name in names}


def _find_named_columns(table: Table, names: Sequence[str] | None, key: str) -> list[Column] | None:
    """Return the columns that a setting names, or None if it is not set."""
    return None if names is None else [table.find(name, key) for name in names]


def _join_columns(table: Table, columns: Sequence[Column]) -> Column:
    """Join the cells of some columns with "/", leaving out the blank ones. No columns at all mean a single book.

    A row whose first cell is blank stays blank, so that a missing name is still noticed.
    """
    if not columns:
        return Column.from_cells([SINGLE_BOOK] * len(table), "Member", is_named=False)
    if len(columns) == 1:
        return columns[0]
    rows = zip(*(map(normalise_name, column.strings) for column in columns), strict=True)
    cells = ["/".join(filter(None, row)) if row[0] else "" for row in rows]
    return Column.from_cells(cells, "/".join(column.name for column in columns))


# Long tables.


def _find_instruments(table: Table, columns: list[Column], known: Instruments, is_long: bool) -> _Options:
    """Find the instruments' names among these columns. There are no options if the table is wide.

    Args:
        table: The table of positions.
        columns: Its columns that no setting names.
        known: What the scenarios say about the instruments.
        is_long: Whether a setting says that the table is long.
    """
    quantities = _find_quantities_by_heading(columns)
    expected = find_heading([column for column in columns if column not in quantities], _INSTRUMENT_WORDS)
    has_long_headings = expected is not None and bool(quantities)
    has_wide_headings = any(known.find(column.name) and not _is_mostly_text(column) for column in columns)
    if has_wide_headings and not (has_long_headings or is_long):
        return _Options([])
    if expected is not None and not (has_long_headings or _is_mostly_text(expected)):
        expected = None
    if expected is None and _has_three_plain_columns(table) and table.columns[1] in columns:
        expected = table.columns[1]

    # The choices are ranked by how many of their names the scenarios have. This order breaks the ties.
    choices = _find_parts_of_names(columns, known.names)
    choices += [[column] for column in sorted(columns, key=lambda column: column is not expected)]
    scores = [_measure_known_names(_join_columns(table, choice), known.names) for choice in choices]
    ranking = [choices[index] for index in np.argsort(-np.array(scores), kind="stable") if scores[index] > 0]
    if expected is not None:
        return _Options(ranking or [[expected]], is_certain=ranking[:1] in ([], [[expected]]))
    if not ranking and is_long:
        raise InputError(f"No column of {table.source_name} has the scenarios' names. Set instrument_column.")
    return _Options(ranking, is_certain=len(ranking) == 1)


def _has_three_plain_columns(table: Table) -> bool:
    """Return whether a table has two columns of names and then one of numbers, which need no particular headings.

    Raises:
        InputError: If it has, but its first row is a position and not a header.
    """
    if len(table.columns) != 3:
        return False
    _, second, third = table.columns
    if not _is_mostly_text(second) or REMARK_HEADING.fullmatch(second.name) or _is_mostly_text(third):
        return False
    if Column.from_cells([third.name]).is_number[0] and not table.origin.is_typed:
        raise InputError(f"{table.source_name} has no header. Put Member, Instrument and Quantity above its columns.")
    return True


def _measure_known_names(column: Column, names: Sequence[str]) -> float:
    """Return the fraction of a column's distinct cells that are among the names, ignoring case."""
    cells = {normalise_name(text).casefold() for text in set(column.strings)} - {""}
    return len(cells & {name.casefold() for name in names}) / max(len(cells), 1)


def _find_parts_of_names(columns: list[Column], names: Sequence[str]) -> list[list[Column]]:
    """If the scenarios have names such as "Oil/Jan", return the one choice that has a column for each part of them."""
    parts_by_place = list(zip_longest(*(name.split("/") for name in names), fillvalue=""))
    if not 1 < len(parts_by_place) <= len(columns):
        return []
    chosen: list[Column] = []
    for parts in parts_by_place:
        scores = {column: _measure_known_names(column, parts) for column in columns if column not in chosen}
        best = max(scores, key=lambda column: scores[column])
        if not scores[best]:
            return []
        chosen.append(best)
    return [chosen]


def _find_quantities_by_heading(columns: list[Column]) -> list[Column]:
    """Return the column with a heading such as Quantity, or else those called Long and Short, or else none."""
    numeric_columns = [column for column in columns if column.without_units.is_number.any()]
    column = find_heading(numeric_columns, _QUANTITY_WORDS, ending=r"held|size|\(.*\)")
    if column is not None:
        return [column]
    any_quantity_word = _QUANTITY_WORDS.replace(" ", "|")
    long_column = find_heading(columns, "long", ending=any_quantity_word)
    short_column = find_heading(columns, "short", ending=any_quantity_word)
    return [] if long_column is None or short_column is None else [long_column, short_column]


def _find_quantities(table: Table, columns: list[Column], instruments: Column, known: Instruments) -> _Options:
    """Find the quantities among these columns.

    A clear heading is doubted only if it gives counts beside a column of money although positions are money, or if it
    gives several currencies beside a column that has converted them.
    """
    member_column = find_heading(columns, MEMBER_WORDS)
    expected = _find_quantities_by_heading(columns)
    candidates = [
        column
        for column in columns
        if column.without_units.is_number.any() and column is not member_column and not holds_dates(column)
    ]
    candidates = [column for column in candidates if not _is_mostly_text(column.without_units)] or candidates
    if not candidates:
        raise InputError(f"{table.source_name} has no column of quantities.")
    has_money_heading = bool(expected and MONEY_HINT.search(expected[0].name))
    wants_money = known.are_money or has_money_heading

    def rank(column: Column) -> tuple[bool, ...]:
        name = column.name
        return (
            bool(_OTHER_NUMBER_HINT.search(name) or words.ID.fullmatch(name)),
            not (MONEY_HINT if wants_money else COUNT_HINT).search(name),
            wants_money and not CONVERTED_HINT.search(name),
            wants_money and not _EXPOSURE_HINT.search(name),
            not (column.values < 0).any(),
            not _splits(column, instruments),
        )

    candidates.sort(key=rank)
    best = candidates[0]
    if has_money_heading:
        has_rival = best is not expected[0] and bool(CONVERTED_HINT.search(best.name) and list_currencies(columns))
    else:
        has_rival = known.are_money and bool(MONEY_HINT.search(best.name))
    if expected and not has_rival:
        return _Options([expected])
    is_only_choice = len(candidates) == 1 and (len(table.columns) <= 3 or not _OTHER_NUMBER_HINT.search(best.name))
    return _Options(_pair_long_with_short(candidates), is_certain=is_only_choice)


def _pair_long_with_short(columns: list[Column]) -> list[list[Column]]:
    """Make a choice of each column, but only one of two columns whose headings differ as Long and Short do."""
    choices: dict[str, list[Column]] = {}
    for column in columns:
        choices.setdefault(re.sub("long|short", "", column.name.lower()), []).append(column)
    return [sorted(choice, key=lambda column: "short" in column.name.lower())[:2] for choice in choices.values()]


def _find_members(table: Table, columns: list[Column], instruments: Column) -> _Options:
    """Find the members' names among these columns. The option that has no columns means a single book."""
    expected = find_heading(columns, MEMBER_WORDS)
    if expected is not None:
        # An account may belong to a member whose own heading is not one of the usual words.
        owners = [column for column in columns if _MEMBER_HINT.search(column.name) and _splits(column, expected)]
        is_certain = not owners or bool(_MEMBER_HINT.search(expected.name))
        return _Options([[expected]] if is_certain else [owners[:1], [owners[0], expected], [expected]], is_certain)

    def has_owner_heading(column: Column) -> bool:
        is_owner = words.INSTITUTION.fullmatch(column.name) or words.BOOK.fullmatch(column.name)
        is_owner = is_owner or re.search(MEMBER_WORDS.replace(" ", "|"), column.name, re.IGNORECASE)
        return bool(is_owner and not find_heading([column], _INSTRUMENT_WORDS))

    totals = _find_total_columns([column for column in table.columns if column.is_number.any()])

    def may_hold_names(column: Column) -> bool:
        if (
            column.name in totals
            or holds_dates(column)
            or SIDE_HEADING.fullmatch(column.name)
            or column.is_missing.all()
        ):
            return False
        has_number_heading = any(hint.search(column.name) for hint in (COUNT_HINT, MONEY_HINT, _OTHER_NUMBER_HINT))
        is_code = (
            column.is_whole and not has_number_heading and (has_owner_heading(column) or _splits(column, instruments))
        )
        return is_code or not column.without_units.is_number.any() or _is_mostly_text(column.without_units)

    def rank(column: Column) -> tuple[int, ...]:
        is_different_in_every_row = column.distinct_count == len(column) > instruments.distinct_count > 1
        repeat_count = int(find_repeated_rows(column.codes, instruments.codes).sum())
        return column.distinct_count == 1, not has_owner_heading(column), is_different_in_every_row, repeat_count

    candidates = sorted(filter(may_hold_names, columns), key=rank)
    if len(table.columns) == 3 and table.columns[0] in columns and not holds_dates(table.columns[0]):
        candidates = candidates or [table.columns[0]]
    if not candidates:
        return _Options([[]])
    # A column that never tells two rows of an instrument apart may only describe the instruments.
    best = candidates[0]
    are_members_likely = has_owner_heading(best) or _splits(best, instruments)
    if len(table.columns) == 3 and (are_members_likely or best is table.columns[0]):
        return _Options([[best]])
    choices = [[column] for column in candidates]
    choices.insert(MAX_SUGGESTIONS - 1 if are_members_likely else 0, [])
    return _Options(choices, is_certain=False)


def _splits(column: Column, key: Column) -> bool:
    """Return whether rows with the same key differ in a column, as an instrument's do in holder but not in price."""
    return bool((find_repeated_rows(key.codes) & ~find_repeated_rows(key.codes, column.codes)).any())


def _build_question(table: Table, roles: dict[str, _Options], known: Instruments) -> InputError:
    """Build the error that asks which column has each uncertain role, with the likeliest combination first."""
    open_roles = {role: options.choices[:MAX_SUGGESTIONS] for role, options in roles.items() if not options.is_certain}
    advice: list[dict[str, Any]] = []
    for ranks in sorted(product(*(range(len(choices)) for choices in open_roles.values())), key=sum):
        chosen = {role: choices[rank] for (role, choices), rank in zip(open_roles.items(), ranks, strict=True)}
        columns = [column for choice in chosen.values() for column in choice]
        if len(set(columns)) == len(columns):
            advice.append({f"{role}_column": _get_setting_value(choice) for role, choice in chosen.items()})

    sentences = [f"{table.source_name} has a row for each position, but its columns are ambiguous."]
    for role, choices in open_roles.items():
        names = ["/".join(column.name for column in choice) for choice in choices if choice]
        sentences.append(f"The {role} could be in {format_names(names)}.")
    if "member" in open_roles:
        sentences.append("A member_column of [] reads all the rows as a single book.")
    if "instrument" in open_roles:
        sentences.append("Choose a column only if the scenarios give the P&L of what it names.")
    if "quantity" in open_roles and known.are_money:
        sentences.append("With returns or prices, the quantity must be an amount of money.")

    quantity_headings = [choice[0].name for choice in open_roles.get("quantity", [])]
    hints = (COUNT_HINT, MONEY_HINT, _OTHER_NUMBER_HINT)
    has_hint = any(hint.search(heading) for hint in hints for heading in quantity_headings)
    if len(quantity_headings) > 1 and not has_hint and not roles["member"].best:
        sentences.append("If each of those columns is a member, the table is transposed.")
        transposed = {"transposed": True, "instrument_column": _get_setting_value(roles["instrument"].best)}
        totals = _find_total_columns([choice[0] for choice in roles["quantity"].choices])
        if totals:
            sentences.append(f"{format_names(totals)} is the sum of the others.")
        advice.insert(0, transposed | ({"exclude": totals} if totals else {}))
    return InputError(" ".join(sentences), *advice)


def _find_total_columns(columns: list[Column]) -> list[str]:
    """Return the name of any column that is the sum of at least two others, which are all the others."""
    values = np.nan_to_num([column.values for column in columns])
    is_total = [len(columns) > 2 and is_total_of_others(row, values.sum(0)) for row in values]
    return [column.name for column, flag in zip(columns, is_total, strict=True) if flag]


def _get_setting_value(columns: list[Column]) -> str | list[str]:
    """Return the value of a setting that names these columns."""
    return columns[0].name if len(columns) == 1 else [column.name for column in columns]


# Wide tables.


def _find_wide_columns(table: Table, members: list[Column] | None, known: Instruments) -> PositionColumns:
    """Find the roles of the columns of a wide table, given the columns of the members' names if a setting has them.

    Raises:
        InputError: If the members' names can't be found, or if the other columns are not named columns of quantities.
    """
    if members is None:
        members = _find_wide_members(table, known)
    others = [column for column in table.columns if column not in members and _is_descriptive(column, known)]
    excluded = {*members, *others}
    quantities = [column for column in table.columns if column not in excluded]
    if not quantities:
        raise InputError(f"{table.source_name} has no column of quantities.")
    side_headings = [column.name for column in others if SIDE_HEADING.fullmatch(column.name)]
    if side_headings:
        raise InputError(
            f"{table.source_name} has words, and no quantities, under {format_names(side_headings)}. A wide table has "
            "a column of signed quantities for each instrument. Only a long one may have a column of sides."
        )
    unnamed_columns = [column.name for column in quantities if not column.is_named]
    if unnamed_columns:
        raise InputError(f"{table.source_name} has no instrument's name above {format_names(unnamed_columns)}.")
    return PositionColumns(_join_columns(table, members), None, quantities, others)


def _find_wide_members(table: Table, known: Instruments) -> list[Column]:
    """Return the column of the members' names in a wide table, or no column if the table is a single book.

    Raises:
        InputError: If several columns could hold the names, or none does although there are several books.
    """
    columns = [column for column in table.columns if not holds_dates(column)] or table.columns
    first = columns[0]
    by_heading = find_heading(columns, MEMBER_WORDS)
    if by_heading is not None and first.is_named and (first.is_number.any() or _is_descriptive(first, known)):
        return [by_heading]

    has_name_heading = not first.is_named or find_heading([first], f"{MEMBER_WORDS} name id code") is not None
    if not has_name_heading and (first.is_number.all() or (known.find(first.name) and not _is_mostly_text(first))):
        text_columns = [column for column in columns if _is_mostly_text(column)]
        if not text_columns and known.find(first.name) and (len(table) == 1 or first is not table.columns[0]):
            return []
        candidates = text_columns if known.find(first.name) else [first, *text_columns]
        problem = f"the first column should hold the members' names, but {first.name!r} has numbers."
        raise InputError(f"{table.source_name}: {problem}", *({"member_column": column.name} for column in candidates))

    rivals = [column for column in columns[1:] if _is_mostly_text(column) and not _has_descriptive_heading(column)]
    rivals = [column for column in rivals if _is_descriptive(column, known)]
    if rivals and not has_name_heading:
        candidates = sorted([first, *rivals], key=lambda column: -column.distinct_count)
        problem = f"each of {format_names(column.name for column in candidates)} could name the members."
        raise InputError(f"{table.source_name}: {problem}", *({"member_column": column.name} for column in candidates))
    return [first]


def _is_mostly_text(column: Column) -> bool:
    """Return whether more than half of the cells are neither numbers nor gaps."""
    is_text = ~column.is_number & ~column.is_missing
    return bool(is_text.mean() > 0.5)


def _has_descriptive_heading(column: Column) -> bool:
    """Return whether a heading is one for names or remarks."""
    return bool(find_heading([column], f"{MEMBER_WORDS} name") or REMARK_HEADING.fullmatch(column.name))


def _is_descriptive(column: Column, known: Instruments) -> bool:
    """Return whether a wide table's column holds names, dates or remarks, judging by its heading and its cells."""
    if holds_dates(column):
        return True
    if column.without_units.is_number.any():
        # An instrument may be called "Banks", but not "Bank ID".
        return bool(_has_descriptive_heading(column) and re.search(r"(?i)(id|code|no\.?|number)$", column.name))
    return _has_descriptive_heading(column) or (_is_mostly_text(column) and not known.find(column.name))
