"""The Lightning side: the DataModule, the modules, the methods, callbacks and checkpoints."""
