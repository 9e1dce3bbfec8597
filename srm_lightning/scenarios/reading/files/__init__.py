"""Readers that turn a file, or a table in memory, into cells. They know about formats, not about what the cells mean.

`opening.open_file` is the entry point for files, and `frames.Frame` for tables in memory.
"""
