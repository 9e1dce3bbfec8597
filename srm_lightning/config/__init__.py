"""Typed settings, from YAML, flags or Python. Nothing here imports torch, so a typo is answered at once."""
