"""The answer that a user gets, with its standard errors and warnings, and its folder. `report` draws it."""
