"""Fit the Lightning modules with your own Trainer, using a logger, early stopping and checkpoints.

The logs and checkpoints are written to runs/own_trainer.
"""

import pytorch_lightning as pl
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

import srm_lightning as srm

if __name__ == "__main__":
    pl.seed_everything(7)
    data = srm.ScenarioDataModule(kind="beta", institutions=3, n_train=2000, n_test=2000)
    utility = srm.CoupledExponential(alpha=[1, 2, 3], beta=[0.6, 0.9, 0.1])
    problem = srm.Problem(data.evaluation, utility, threshold=-1)
    logger = CSVLogger("runs/own_trainer")
    errors = srm.BenchmarkErrors()

    primal = srm.PrimalModule(problem)
    best = ModelCheckpoint(monitor="primal/rho")
    callbacks = [errors, best, EarlyStopping("primal/rho", min_delta=1e-7, patience=5)]
    pl.Trainer(max_epochs=31, logger=logger, callbacks=callbacks).fit(primal, data)

    dual = srm.DualModule(problem, primal=primal)
    trainer = pl.Trainer(max_epochs=31, logger=logger, callbacks=[errors, srm.StopOnGap()], enable_checkpointing=False)
    trainer.fit(dual, data)
    print(srm.collect(primal, dual).summary())

    loaded = srm.PrimalModule.load_from_checkpoint(best.best_model_path)
    print("Cash for a new scenario:", loaded([[0.2, 0.5, 0.4]]))
