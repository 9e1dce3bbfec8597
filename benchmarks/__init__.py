"""The comparisons with other solvers, and the reproduction of the paper."""
