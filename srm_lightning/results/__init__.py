"""Frozen records of answers, with their errors, warnings, tables and words. They draw and write nothing."""
