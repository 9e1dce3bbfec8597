"""The solvers for any concave utility, by primal decomposition."""
