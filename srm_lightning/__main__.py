"""The entry point for `python -m srm_lightning`, which does the same as the command `srm-lightning`."""

import sys

from srm_lightning.cli import main

if __name__ == "__main__":
    sys.exit(main())
