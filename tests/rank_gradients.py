"""First-step gradients of each module under each method. As a script: on two ranks, each saving its own."""

import pytorch_lightning as pl
import torch
from helpers import GROUPS, coupled, fit, table

import srm_lightning as srm


class Capture(pl.Callback):
    def on_after_backward(self, trainer, module):
        self.gradient = torch.cat([each.grad.flatten() for each in module.parameters() if each.requires_grad])

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.rows = len(batch)


def gradients(devices):
    data, found = srm.ScenarioDataModule(table(101).assign(w=range(1, 102)), weight_column="w"), {}
    for method, rule in ((srm.Paper, {}), (srm.Certified, {"groups": GROUPS, "floor": -1})):
        # E[U] starts far under this threshold, so the hinge is active.
        problem = srm.Problem(data.evaluation, coupled(), threshold=3, **rule)
        for kind in (srm.PrimalModule, srm.DualModule):
            for size in (None, 33):
                stage = {"batches_per_epoch": 1, "batch_size": size, "hidden": [6]}
                module, capture = kind(problem, method(primal=stage, dual=stage)).double(), Capture()
                generator = torch.Generator().manual_seed(0)
                for parameter in module.parameters():
                    parameter.data += 0.05 * torch.randn(parameter.shape, generator=generator)
                fit(module, data, callbacks=[capture], devices=devices)
                found[f"{method.name} {module.stage} {size}"] = capture.gradient, capture.rows, len(module.sample)
    return found


if __name__ == "__main__":
    result = gradients(devices=2)
    torch.save(result, f"rank{torch.distributed.get_rank()}.pt")
