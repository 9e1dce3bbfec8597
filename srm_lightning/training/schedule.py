"""Learning rates as functions of the epoch and the batch, so that a checkpoint needs no scheduler state."""

import math

from srm_lightning.config.settings import StageSettings

LONGEST_CYCLE = 64
WARM_UP = 0.1
# Evaluating this many rows costs more than an epoch, so a large table trains for longer before it is judged.
ROWS_AN_EPOCH = 100_000


def cycle(settings: StageSettings, epoch: int) -> range:
    """The epochs of the restart that holds `epoch`. They last 1, 2, 4, ... epochs.

    >>> cycle(StageSettings(), 4)
    range(3, 7)
    """
    start, length = 0, 1
    while start + length <= epoch:
        start, length = start + length, min(2 * length, LONGEST_CYCLE)
    return range(start, start + length if epoch >= settings.epochs else min(start + length, settings.epochs))


def rate_factor(settings: StageSettings, epoch: int, batch: int) -> float:
    """The share of the peak rate to use in this step."""
    factor = 0.5 ** (epoch // settings.halve_every) if settings.halve_every else 1.0
    if settings.schedule == "step":
        return factor
    span = cycle(settings, epoch) if settings.schedule == "restarts" else range(settings.epochs)
    done = min((epoch - span.start + (batch + 0.5) / settings.batches_per_epoch) / len(span), 1)
    warm = min(done / WARM_UP, 1) if settings.schedule == "restarts" else 1
    return factor * warm * (1 + math.cos(math.pi * done)) / 2


def evaluation_due(settings: StageSettings, epoch: int, rows: int) -> bool:
    """Whether to evaluate `rows` scenarios after `epoch`. By default that is where a restart's rate has run down.

    >>> [[e + 1 for e in range(32) if evaluation_due(StageSettings(), e, rows)] for rows in (50_000, 1_000_000)]
    [[1, 3, 7, 15, 31], [15, 31]]
    """
    if settings.evaluate_every:
        return (epoch + 1) % settings.evaluate_every == 0
    return epoch == cycle(settings, epoch)[-1] and epoch + 1 >= rows // ROWS_AN_EPOCH
