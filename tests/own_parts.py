"""Parts that a user might write. Tests import them, or copy this file beside a config."""

import signal
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn

import srm_lightning as srm


class Gated(nn.Module):
    def __init__(self, inputs, outputs, width=16, dropout=0.0, activation=None):
        super().__init__()
        self.value, self.gate, self.out = nn.Linear(inputs, width), nn.Linear(inputs, width), nn.Linear(width, outputs)
        self.dropout, self.activation = nn.Dropout(dropout), activation or nn.Sigmoid()

    def forward(self, features):
        return self.out(self.dropout(self.value(features) * self.activation(self.gate(features))))


class Normalised(nn.Sequential):
    def __init__(self, inputs, outputs):
        super().__init__(nn.Linear(inputs, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.2), nn.Linear(8, outputs))


class TooWide(nn.Linear):
    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs + 1)


class OldWeightNorm(nn.Sequential):
    def __init__(self, inputs, outputs):
        super().__init__(nn.utils.weight_norm(nn.Linear(inputs, outputs)))


class Noisy(nn.Linear):
    def forward(self, features):
        return super().forward(features + torch.randn_like(features))


class Centred(nn.Linear):
    def forward(self, features):
        return super().forward(features - features.mean(0))


class Uniform(srm.Law):
    names = ("A", "B", "C", "D")

    def __init__(self, width=1.0):
        self.width = width

    def draw(self, rows, rng):
        return self.width * (rng.uniform(-1, 1, (rows, 4)) + rng.uniform(-1, 1, (rows, 1))) * np.arange(1, 5)


class Mark(pl.Callback):
    def __init__(self, path):
        self.path = path

    def on_train_end(self, trainer, module):
        with Path(self.path).open("a") as file:
            print(module.stage, file=file)


class Watch(pl.Callback):
    """Each step's rates and batch, by stage."""

    def __init__(self):
        self.rates, self.batches = {"primal": [], "dual": []}, {"primal": [], "dual": []}

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.rates[module.stage].append([each.param_groups[0]["lr"] for each in trainer.optimizers])
        self.batches[module.stage].append(batch.pnl)


class Scaled(srm.Utility):
    def __init__(self, a=1.0):
        super().__init__()
        self.a = a

    def forward(self, z):
        return (1 - torch.exp(-self.a * z)).sum(1)


class LeastDeficit(srm.Primal):
    def __init__(self, problem, config, weight):
        super().__init__(problem, config)
        self.weight = weight
        self.register_buffer("steps", torch.tensor(0))

    def metrics(self):
        return {"steps": self.steps}

    def loss(self, problem, batch):
        self.steps += 1
        return self.weight * batch.expect(problem.deficit(batch.pnl + self.cash(problem, batch.pnl)))


class Plain(srm.Dual):
    def loss(self, problem, batch):
        cash, density, kappa = self.players(problem, batch)
        cost = batch.expect(density * problem.sharing.sum(cash)).sum()
        return cost + kappa * (batch.expect(problem.deficit(batch.pnl + cash)) - problem.max_deficit)


class Alternating(srm.Method):
    def __init__(self, weight=1.0, **settings):
        super().__init__(**settings)
        self.weight = weight

    def primal(self, problem):
        return LeastDeficit(problem, self.config, self.weight)

    def dual(self, problem, primal):
        return Plain(problem, self.config, primal)


class Count(pl.Callback):
    def on_train_epoch_end(self, trainer, module):
        module.log("counted", float(trainer.current_epoch))


class Interrupt(pl.Callback):
    """Presses Ctrl-C as this epoch of this stage starts."""

    def __init__(self, stage, epoch):
        self.moment = stage, epoch

    def on_train_epoch_start(self, trainer, module):
        if (module.stage, trainer.current_epoch) == self.moment:
            signal.raise_signal(signal.SIGINT)
