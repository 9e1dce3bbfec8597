"""Sources, opened as cells."""
