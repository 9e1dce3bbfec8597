"""Repeat the paper's experiments. The code is in benchmarks/reproduction.py."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).absolute().parents[1]))
    from benchmarks.reproduction import main

    sys.exit(main())
