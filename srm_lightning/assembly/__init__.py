"""From what a method found to the finished record: standard errors, comparisons and warnings."""
