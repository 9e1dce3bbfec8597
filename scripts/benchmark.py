"""Time srm-lightning and its alternatives. The code is in benchmarks/comparisons.py."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).absolute().parents[1]))
    from benchmarks.comparisons import main

    sys.exit(main())
