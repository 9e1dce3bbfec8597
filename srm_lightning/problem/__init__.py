"""The optimisation problem in plain torch: utilities, sharing rules, expectations and tail means.

Start with `problem.py`. Throughout this package, shapes count M scenarios, N institutions and G groups.
"""
