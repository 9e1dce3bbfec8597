"""`python -m srm_lightning`."""

import sys

from srm_lightning.cli import main

if __name__ == "__main__":
    sys.exit(main())
