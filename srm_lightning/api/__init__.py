"""The public functions. They only put the other parts together."""
