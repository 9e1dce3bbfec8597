"""The piecewise linear problem, which sizes a default fund. It is a linear programme, and is solved exactly.

Each group has a pot. With the gain weight w, a scenario's deficit under the best sharing of the pots is

    deficit = offset - w sum_g spare_g + (1 - w) sum_g max(need_g - spare_g, 0).

There are M scenarios and G pots. The words used throughout:

    need      What it takes to bring a pot's members from their floors up to a position of zero, (M, G). With no floor
              it is the pot's net loss, and may be negative.
    spare     What a pot holds above its members' floors, (G,). These are the unknowns.
    offset    The part of the deficit that the pots don't touch, (M,).
    dry       A pot runs dry in a scenario if its need exceeds its spare.
    weights   The tail's probabilities, (M,). They sum to one, and none exceeds its `cap`, p / (1 - level).
    edge      The deficit at which the tail begins.

In the order of the work: `needs` reduces the scenarios to that table; `filling` solves the problem under given weights;
`search` finds the right weights; `ties` chooses among equally good answers; `stress` is the density; and `pots` puts
those together. They work in NumPy, and `programmes` calls the libraries. `errors` gives the standard errors, and
`solver` is what the rest of the package sees.
"""
