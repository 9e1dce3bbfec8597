"""Closed forms, Newton solvers and the certificate, in float64 and without Lightning."""
