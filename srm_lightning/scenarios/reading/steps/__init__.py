"""The steps that carry out a plan.

Each step follows the settings, makes no guesses, and records what it did in a `ReadingLog`. They run in this order:

    frame.py    Turns the rows of a source into named columns.
    reshape.py  Rearranges those into one row per scenario and one column per institution.
    amounts.py  Converts the institutions' cells to numbers.
    dating.py   Finds the rows' dates and labels, and their order in time.
    pnl.py      Converts prices to returns, deals with gaps and weights, and adds up events by period.
"""
