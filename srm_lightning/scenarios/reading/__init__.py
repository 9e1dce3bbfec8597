"""From a file or a table in memory to `ScenarioTable`: profile, plan, apply.

    files/      Open a source as cells. They know formats, and nothing of what the cells mean.
    cells/      Columns, sheets and tables, which never change; and the spellings of numbers, dates and units.
    profile/    What each row and column looks like, worked out once.
    rules/      Pure functions from those profiles to findings. Every guess is here, and a new one goes here.
    plan.py     Weighs the findings into a plan, which is the settings with every decision spelled out.
    apply.py    Carries a plan out, by the `steps/`. They guess nothing, and write the notes.

`scenarios.py` puts these together, and `institutions.py` reads tables with a row an institution.
"""
