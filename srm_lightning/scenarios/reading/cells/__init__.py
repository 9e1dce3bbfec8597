"""Cells as they were found, and what each may spell."""
