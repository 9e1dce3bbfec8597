"""The command line: its arguments, its commands and its exit codes."""

from srm_lightning.cli.arguments import main

__all__ = ["main"]
