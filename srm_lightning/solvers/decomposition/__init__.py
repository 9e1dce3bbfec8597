"""The solvers for any concave utility, which work by primal decomposition.

The scenarios are linked only by the G group totals c. Once c is fixed, each scenario can share the cash among its
members without regard to the others. So an outer search moves the totals, and an inner search shares them in every
scenario. Acceptable totals give an upper bound on rho, and their marginal utilities give a lower bound by weak
duality. The package `srm_lightning.solvers` has the notation and a glossary.

Read these files first, in this order:

1. smooth.py has `SmoothSolver`, which puts the other files together.
2. newton.py is the inner search: it finds the best sharing in each scenario.
3. response.py averages over the scenarios, to give the expected deficit D(c) with its gradient and Hessian.
4. totals.py is the outer search: it finds the cheapest totals at which D(c) is acceptable.
5. split.py has the step of that search that moves cash between the groups.
6. certificate.py derives the stress density and proves the lower bound.

Newton's method needs curvature. These files deal with kinks, in the utility or at the edge of a tail:

7. kinked.py has `SmoothingSolver`, for a built-in utility, and `CuttingPlaneSolver`, for a user's utility.
8. continuation.py smooths the kinks, and solves a sequence of problems with less and less smoothing.
9. cutting_planes.py finds the totals where the kinks cannot be smoothed.
10. cuts.py stores the cuts for that method, and proves a lower bound from them.

The remaining files can be read in any order:

- curve.py speeds up the case of one group with no floor, by interpolating the best sharing.
- start.py finds the warm start from which the networks are trained.
- standard_errors.py estimates the Monte Carlo error of rho and of the allocations.
"""
