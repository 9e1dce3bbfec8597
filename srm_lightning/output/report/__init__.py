"""The figures and the HTML pages. They are made from a finished result and nothing else."""
