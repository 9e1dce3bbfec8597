"""The terminal summary, the figures and the page. They read a finished result and nothing else."""
