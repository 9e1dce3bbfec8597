"""Immutable containers for the cells of a user's table, and parsers for the numbers and dates in those cells.

`column.py` and `table.py` define the containers. `numbers.py` and `dates.py` parse text, and `words.py` has the
patterns for common headings and labels.
"""
