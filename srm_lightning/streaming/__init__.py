"""Solving a table that is never held whole: reduce, solve, and expand.

The ordinary solvers or networks first solve the few rows that stand in for the stream. Passes over every row then make
that answer the stream's own, and prove its bounds. `tail` does so where only the worst rows matter, and `every_row`
where all do. Both share the cash by a `rule`, and measure it by a `scan`. `answer` chooses between them.
"""
