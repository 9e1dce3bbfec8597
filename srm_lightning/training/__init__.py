"""Training with PyTorch Lightning.

Start with `modules.py`, which has the two LightningModules. Their networks and losses are in `methods/`, their batches
come from `data.py`, and `fit.py` fits one after the other.
"""
