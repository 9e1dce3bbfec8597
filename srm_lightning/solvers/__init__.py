"""The solvers, which work in float64 and don't use Lightning.

They minimise sum_g c_g, where the cash Y of each group g sums to c_g in every scenario, Y >= floor, and
E[U(X + Y)] >= B. There are M scenarios, N institutions and G groups. These terms are used throughout:

    pnl, cash        X and Y, with shape (M, N). The `positions` are X + Y.
    totals           The groups' totals c, with shape (G,).
    deficit          sup U - U, or -U if U is unbounded. The constraint reads E[deficit] <= `max_deficit`.
    gradient         The gradient of U, that is, the marginal utilities. It is non-negative.
    hessian          The Hessian of the deficit, which is minus that of U. It is positive semi-definite.
    prices           The utility of one more unit of each group's total in each scenario, with shape (M, G).
    density          theta_g = dQ_g/dP, with shape (M, G). At the optimum it is kappa times the prices.
    kappa            The Lagrange multiplier of the constraint on E[U].
    risk_tolerance   An amount of money for each institution, such as 1 / alpha_n. Steps are measured in it.
    free             Above the floor, and so able to move in both directions.
    equalise         To share a group's total so that its free members' positions are proportional to their risk
                     tolerances.
    sketch           A weighted subsample of at most 2,048 scenarios, on which starting points are found.
    severity         How bad a scenario is once the cash is shared. It is usually the scenario's deficit.
    working set      The weighted rows of a stream that are held in memory: its worst rows and a sample of the others.

Start with `base.py`, which defines the interface `Solver`, and `choice.py`, which picks a solver for a problem. The
package `fund` solves the piecewise linear problem, and the package `decomposition` solves all the others. Then
`finalise.py` extends a solution to every scenario and computes its statistics.
"""
