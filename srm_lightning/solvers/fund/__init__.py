"""The exact solver for the piecewise linear utility, which is used to size a default fund.

Under this utility the problem is a linear programme whose only important unknowns are the groups' totals. With M
scenarios, G groups and the gain weight w, the deficit (minus the utility) of a scenario under the best sharing is

    deficit = offset - w sum_g spare_g + (1 - w) sum_g max(need_g - spare_g, 0).

The programme minimises sum_g spare_g, such that the mean deficit over the tail is at most minus the threshold B.

The modules use these terms:

    pot         The fund of one group.
    need        The cash that brings a pot's members from their floors up to a position of zero, with shape (M, G).
                Without a floor it is the group's net loss, which may be negative.
    spare       The cash that a pot holds above its members' floors, with shape (G,). The spares are the unknowns.
    offset      The part of the deficit that does not depend on the pots, with shape (M,).
    exhausted   A pot is exhausted in a scenario if its need exceeds its spare. It is "used up" if the two are equal,
                and the scenario is "covered" if the need is smaller.
    price       The amount by which one more unit of spare lowers a scenario's deficit: 1 if the pot is exhausted, and
                w otherwise.
    tail        The scenarios with the largest deficits, whose probabilities sum to 1 - level.
    weights     The probabilities of the scenarios within the tail, with shape (M,). They sum to one.
    cap         The largest weight that a scenario can have, which is its probability divided by 1 - level.
    edge        The deficit at which the tail begins, which is the value at risk of the deficit.
    acceptable  Spares are acceptable if they satisfy the constraint on the tail's mean deficit.

The rest of the package uses `solver`. The other modules follow the order of the work:

    needs             Reduces the scenarios to a table of needs.
    filling           Solves the problem for fixed weights, by water-filling.
    search            Finds the optimal weights.
    stress            Builds the rule that gives the dual density of any scenario.
    pots              Combines those steps, and chooses one answer if several are optimal.
    standard_errors   Estimates the standard errors of the answer.
    programmes        Calls the libraries that solve linear and quadratic programmes.
"""
