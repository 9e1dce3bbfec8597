"""Run `srm-lightning train` from a checkout of the repository."""

import sys

from srm_lightning.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
