"""The built-in schedules: the learning rate at each step, and the epochs that end with an evaluation."""

import math

from srm_lightning.config.training_settings import StageSettings

LONGEST_CYCLE = 64
# The share of a cycle over which the rate rises from zero.
WARM_UP = 0.1
# Evaluating this many rows costs more than an epoch, so a large table trains for longer before it is evaluated.
ROWS_AN_EPOCH = 100_000


def cycle(settings: StageSettings, epoch: int) -> range:
    """The epochs between the two restarts of the rate that lie around `epoch`. Cycles last 1, 2, 4, ... epochs.

    >>> cycle(StageSettings(), 4)
    range(3, 7)
    """
    start, length = 0, 1
    while start + length <= epoch:
        start, length = start + length, min(2 * length, LONGEST_CYCLE)
    return range(start, start + length if epoch >= settings.epochs else min(start + length, settings.epochs))


def cycle_ends(settings: StageSettings, epochs: int) -> list[int]:
    """How many epochs had passed at the start, and at the end of each cycle that is over after `epochs`.

    >>> cycle_ends(StageSettings(), 10)
    [0, 1, 3, 7]
    """
    ends = [0]
    while (end := cycle(settings, ends[-1]).stop) <= epochs:
        ends.append(end)
    return ends


def rate_factor(settings: StageSettings, step: int, steps_an_epoch: int) -> float:
    """The share of the peak rate to use in this step. `restarts` is cosine annealing with warm restarts."""
    epoch, within = divmod(step, steps_an_epoch)
    factor = 0.5 ** (epoch // settings.halve_every) if settings.halve_every else 1.0
    if settings.schedule == "step":
        return factor
    span = cycle(settings, epoch) if settings.schedule == "restarts" else range(settings.epochs)
    done = min((epoch - span.start + (within + 0.5) / steps_an_epoch) / len(span), 1)
    if settings.schedule == "restarts":
        # A scheduler sets a cycle's first rate before the evaluation that decides its peak, so that rate is zero.
        factor *= min(done / WARM_UP, 1) if (epoch, within) != (span.start, 0) else 0
    return factor * (1 + math.cos(math.pi * done)) / 2


def ends_a_cycle(settings: StageSettings, epoch: int, rows: int) -> bool:
    """Whether a cycle's rate has run down after `epoch`, and it is worth evaluating `rows` scenarios.

    >>> [[e + 1 for e in range(32) if ends_a_cycle(StageSettings(), e, rows)] for rows in (50_000, 1_000_000)]
    [[1, 3, 7, 15, 31], [15, 31]]
    """
    return epoch == cycle(settings, epoch)[-1] and epoch + 1 >= rows // ROWS_AN_EPOCH
