"""The outputs that are made from a result: its folder, its report, the terminal summary and the W&B run."""
