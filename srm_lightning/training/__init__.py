"""The Lightning side: data, modules, formulations, callbacks and checkpoints."""
