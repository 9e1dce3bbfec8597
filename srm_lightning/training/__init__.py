"""The Lightning side: the DataModule, the modules, the methods, callbacks, checkpoints, signals and W&B."""
