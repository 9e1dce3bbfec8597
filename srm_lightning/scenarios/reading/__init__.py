"""The reader, which turns a user's file or in-memory table into a `ScenarioTable`.

The reader profiles the table, makes a plan, and carries the plan out. A plan is the user's settings together with a
decision for every setting that the user left open. Start reading at `scenarios.py`, which has the entry points.

    files/      Opens a source as cells. It knows file formats, but not what the cells mean.
    cells/      Defines the immutable columns, sheets and tables, and parses numbers, dates and units.
    profile/    Works out once what each row and each column looks like.
    rules/      Turns those profiles into findings. Every guess about a table of scenarios belongs here.
    plan.py     Combines the findings into a plan.
    apply.py    Carries out a plan by calling the steps in order.
    steps/      Transforms the table as the plan says, without guessing, and writes the notes for the user.

`streamed.py` applies a plan to a Parquet table one block at a time, after `streamed_labels.py` has checked its labels.
`instruments.py` reads scenarios that go with positions. Two other kinds of table have their own readers:
`institutions.py` reads the institution table, and `positions.py` reads positions and trades.
"""
