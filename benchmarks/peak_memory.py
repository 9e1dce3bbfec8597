"""Run the command in the arguments, then print its peak resident memory in bytes as the last line.

The operating system starts a process's peak memory at that of its parent. A benchmark that has built large tables would
therefore inflate the peak of every process that it starts. This small program runs between the two to prevent that.
"""

import resource
import subprocess
import sys

# macOS reports the peak in bytes, and Linux in kibibytes.
BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024

if __name__ == "__main__":
    exit_code = subprocess.call(sys.argv[1:])
    print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * BYTES_PER_UNIT)
    sys.exit(exit_code)
