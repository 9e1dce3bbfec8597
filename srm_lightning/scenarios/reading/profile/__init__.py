"""Heuristics that describe what the rows and columns of a table look like.

Nothing in this package refuses a table or leaves out a cell. The rules use these descriptions to make their decisions.
"""
