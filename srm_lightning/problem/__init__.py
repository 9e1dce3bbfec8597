"""Utilities, sharing rules and expectations: the problem, in plain torch."""
