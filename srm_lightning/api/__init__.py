"""The public functions, which put the other layers together.

Each of them describes its problem as a `ProblemSpec` (`spec.py`), picks a `Backend` (`backends.py`), and calls
`run_pipeline` (`pipeline.py`). Start with `solve.py`.
"""
