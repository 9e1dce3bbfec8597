"""Closed forms, Newton solvers and the certificate, in float64 and without Lightning.

They solve: minimise sum_g c_g, where the cash Y of group g sums to c_g in every scenario, Y >= floor, and
E[U(X + Y)] >= B. There are M scenarios, N institutions and G groups. The words used throughout:

    pnl, cash    X and Y, (M, N). `positions` are X + Y.
    totals       c, (G,).
    deficit      sup U - U, or -U if U is unbounded. The constraint reads E[deficit] <= `max_deficit`.
    gradient     Of U, so it is non-negative: the marginal utilities.
    hessian      Of the deficit, so it is positive semi-definite: minus that of U.
    prices       The utility of one more unit of a group's total in a scenario, (M, G).
    density      theta_g = dQ_g/dP, (M, G). At the optimum it is kappa times the prices.
    kappa        The multiplier of the constraint on E[U].
    units        Each institution's risk tolerance, in money: 1 / alpha_n for the exponential utilities.
    free         Above the floor, and so able to move both ways.
    levelling    Sharing a group's total so that its free members' positions are in proportion to their units.
    rounding     Floating-point error. A kink is `smoothed`.

`choice` picks a `Solver` for a problem: `SmoothSolver`, `SmoothingSolver`, `CuttingPlaneSolver`, or the `FundSolver` of the package `fund`.

The first three share their parts. Once c is fixed the scenarios decouple. From the inside out: `newton` shares the cash
in each scenario, `response` takes expectations, `root` and `split` move the totals, `totals` alternates those two,
`continuation` deals with kinks, and `certificate` proves a lower bound.

Beside those: `curve` is a short cut for one pool; `sensitivity` gives the gradient of rho;
`candidates` keeps a tail's search to the worst rows; `cuts`, `cutting_planes` and `cut_certificate` serve
where there is no curvature; `uncertainty` and `dependence` give the standard errors; `policy` gives the cash for new
scenarios; and `benchmark` is the `closed_form`, or else the reference answer, with which a trained one is compared.
"""
