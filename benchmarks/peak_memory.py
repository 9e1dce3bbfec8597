"""Run the command in the arguments, then print its peak resident memory in bytes as the last line.

The system starts a process's peak at that of its parent. So this small program stands between a benchmark, which has
made large tables, and the process that it measures.
"""

import resource
import subprocess
import sys

if __name__ == "__main__":
    exit_code = subprocess.call(sys.argv[1:])
    print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
    sys.exit(exit_code)
