"""The neural networks that the primal and dual stages train, as plain torch modules."""
