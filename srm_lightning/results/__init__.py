"""Immutable records of results, with their warnings, tables and wording.

Nothing in this package draws a figure or writes a file. The `output` package does that.
"""
