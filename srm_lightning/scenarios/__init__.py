"""Scenarios of P&L: tables, laws, streams, and the reading of files. This package uses NumPy and not torch.

Start with `source.py`, which defines the `ScenarioSource` that the solvers work on, and `loading.py`, which builds one
from the settings.
"""
